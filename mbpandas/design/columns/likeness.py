"""Tell from its values which of the frame's columns a Series stands for.

A name cannot tell, because pandas passes it on: ``df.age // 10`` is named "age" too.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.utils.sample import Array

# This many rows rule out most columns, which saves a pass over all rows.
FIRST_ROWS = 30


def stands_for(role: str, values: pd.Series, column: pd.Series) -> bool:
    """Tell whether values that are given as ``role=`` play the part of a column."""
    if role in ("cluster", "by", "design_strata"):
        return _relabelled(values, column)
    if role.endswith("weight") or role in ("weights", "fpc"):
        return _proportional(values, column)
    return _made_from(values, column)


def same_values(values: pd.Series, column: pd.Series) -> bool:
    """Tell whether two Series are equal row by row, whatever their dtypes."""
    if values.array.equals(column.array):
        return True
    if not all(map(_same_cell, values.iloc[:FIRST_ROWS], column.iloc[:FIRST_ROWS])):
        return False
    if not np.array_equal(values.isna(), column.isna()):
        return False
    values, column = _known_in_both(values, column)
    if values.dtype.kind in "biuf" and column.dtype.kind in "biuf":
        return np.array_equal(values.to_numpy(), column.to_numpy())
    codes = _codes(values)
    if not np.array_equal(codes, _codes(column)):
        return False
    firsts = np.unique(codes, return_index=True)[1]
    return all(map(_same_cell, values.iloc[firsts], column.iloc[firsts]))


def _proportional(values: pd.Series, column: pd.Series) -> bool:
    """Tell whether some weights are a column times a constant."""
    numbers, column_numbers = map(_numbers, _known_in_both(values, column))
    if numbers is None or column_numbers is None:
        return False
    with np.errstate(all="ignore"):
        shares = numbers / numbers.sum(), column_numbers / column_numbers.sum()
        return bool(np.allclose(*shares, rtol=1e-6, atol=0))


def _made_from(values: pd.Series, column: pd.Series) -> bool:
    """Tell whether a column determines the values, as it does its logarithm or its bands."""
    values, column = _known_in_both(values, column)
    if len(values) < 2:
        return False
    codes, column_codes = _codes(values), _codes(column)
    by_level = np.empty(column_codes.max() + 1, codes.dtype)
    by_level[column_codes] = codes
    if codes.any() != column_codes.any() or (by_level[column_codes] != codes).any():
        return False
    # A column that seldom repeats a value determines anything, so its order must agree too.
    numbers, column_numbers = _numbers(values), _numbers(column)
    if 2 * len(by_level) <= len(column) or column_numbers is None:
        return True
    order = np.argsort(column_numbers)
    if numbers is None:  # Each label must cover one stretch of the column.
        return bool(np.count_nonzero(np.diff(codes[order])) == codes.max())
    earlier, later = numbers[order][:-1], numbers[order][1:]
    return bool((earlier <= later).all() or (earlier >= later).all())


def _relabelled(values: pd.Series, column: pd.Series) -> bool:
    """Tell whether some labels group the rows just as a column does."""
    values, column = _known_in_both(values, column)
    return np.array_equal(_codes(values), _codes(column)) and _made_from(values, column)


def copied_column(
    values: pd.Series, data: pd.DataFrame, rows: Array | slice
) -> Hashable | None:
    """Return the first column that has these values in the frame's ``rows``, if any does."""
    first_values = values.iloc[:FIRST_ROWS].tolist()
    first_rows = slice(FIRST_ROWS) if isinstance(rows, slice) else rows[:FIRST_ROWS]
    first_cells = data.iloc[first_rows].to_numpy(dtype=object)
    for position, label in enumerate(data.columns):
        starts_alike = all(map(_same_cell, first_values, first_cells[:, position]))
        if starts_alike and same_values(values, data.iloc[:, position].iloc[rows]):
            return label
    return None


def _same_cell(first: Any, second: Any) -> bool:
    if not (pd.api.types.is_scalar(first) and pd.api.types.is_scalar(second)):
        return str(first) == str(second)
    if pd.isna(first) or pd.isna(second):
        return bool(pd.isna(first) and pd.isna(second))
    return bool(first == second) or str(first) == str(second)


def _known_in_both(first: pd.Series, second: pd.Series) -> tuple[pd.Series, pd.Series]:
    known = first.notna().to_numpy() & second.notna().to_numpy()
    return (first, second) if known.all() else (first[known], second[known])


def _codes(values: pd.Series) -> Array:
    """Number the distinct values in the order in which they first appear."""
    try:
        return np.asarray(pd.factorize(values)[0])
    except TypeError:  # Cells such as lists have no hash.
        return np.asarray(pd.factorize(values.astype(str))[0])


def _numbers(values: pd.Series) -> Array | None:
    """Return complete numbers as floats, and times as their ranks. Labels give None."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float)
    if values.dtype.kind in "mM":
        return values.rank().to_numpy(float)
    if pd.api.types.infer_dtype(values) in ("integer", "floating", "decimal"):
        return values.to_numpy(float)
    return None
