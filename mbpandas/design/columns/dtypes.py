"""Convert a column of any pandas dtype to one of three plain forms.

Numbers become a NumPy array with NaN for missing values. It may share the frame's memory, so it
must never be written to. Categories become `Labels`. Dates and durations stay a Series, so that
expressions such as ``x.dt.year`` work.
"""

from __future__ import annotations

import datetime
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array, Rows

# The zero-width space and the byte-order mark, which str.strip() does not remove.
INVISIBLE = "\u200b\ufeff"


@dataclass(frozen=True, eq=False)
class Labels:
    """A categorical column, stored as integer codes and their levels."""

    codes: Array  # positions in levels, or -1 for missing
    levels: tuple[Any, ...]
    declared: bool = False  # made categorical by its dtype or by C(), not merely text
    ordered: bool = False
    wrapped: bool = False  # written as C(x) in the formula
    contrast: Any = None
    listed: bool = False  # C() was given its levels
    totals: Mapping[Any, int] | None = None  # counts per level in a whole Dask frame
    unused: tuple[Any, ...] = ()  # the levels that `used` dropped

    def recoded(self, levels: Sequence[Any]) -> Labels:
        """Recode the rows to the given levels. A row whose level is absent becomes missing."""
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in self.levels), -1])
        return replace(self, codes=lookup[self.codes], levels=tuple(levels))

    def counts(self) -> Array:
        if self.totals is not None:
            return np.array([self.totals.get(level, 0) for level in self.levels])
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def numbers(self) -> Array | None:
        """Return each row's level as a float, if all levels are numbers."""
        if not all(map(_is_number, self.levels)):
            return None
        return np.array([*self.levels, np.nan], dtype=float)[self.codes]

    def used(self) -> Labels:
        """Drop the levels that no row has."""
        kept = [level for level, n in zip(self.levels, self.counts(), strict=True) if n]
        if len(kept) == len(self.levels):
            return self
        present = set(kept)
        unused = tuple(level for level in self.levels if level not in present)
        return replace(self.recoded(kept), unused=unused)


Column: TypeAlias = Array | Labels | pd.Series


def plain(name: str, series: pd.Series) -> Column:
    """Return a Series as numbers, labels or times."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        labels = _labels(series.array.codes, series.array.categories.tolist(), sort=False)
        return replace(labels, declared=True, ordered=bool(dtype.ordered))
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype):
            return series.to_numpy()
        if dtype.kind == "b" and not series.hasnans:
            return series.to_numpy(dtype=bool)
        float_type = f"f{dtype.itemsize}" if is_narrow(dtype) else float
        return series.to_numpy(dtype=float_type, na_value=np.nan)
    if dtype.kind == "c":
        raise BalancingError(f"{name!r} holds complex numbers. Use their real part.")
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return series.reset_index(drop=True)
    codes, values = _factorize(name, series)
    present = [value for value in map(_clean, values) if value is not None]
    if all(map(_is_number, present)):
        lookup = [float(value) if _is_number(value) else np.nan for value in values]
        return np.array([*lookup, np.nan])[codes]
    if all(isinstance(value, datetime.date | datetime.timedelta) for value in present):
        return pd.Series(pd.array([*map(_time, values), None]).take(codes))
    return _labels(codes, values, sort=True)


def is_narrow(dtype: Any) -> bool:
    """Tell whether a dtype holds floats of less than double precision."""
    return dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8


def _factorize(name: str, series: pd.Series) -> tuple[Array, list[Any]]:
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise BalancingError(
            f"{name!r} holds lists or other containers. Give each row one number or label."
        ) from None
    return codes, values.tolist()


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def _time(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        return pd.Timedelta(value)
    return pd.Timestamp(value) if isinstance(value, datetime.date) else None


def decoded(value: Any) -> Any:
    """Decode bytes, as read from SAS files, to text labels. Other values are unchanged."""
    if isinstance(value, list | tuple | set) and any(isinstance(v, bytes) for v in value):
        return [decoded(v) for v in value]
    if not isinstance(value, bytes):
        return value
    try:
        return _clean(value.decode()) or ""
    except UnicodeDecodeError:  # Latin-1 decodes any bytes, and keeps distinct ones distinct.
        return _clean(value.decode("latin-1")) or ""


def _clean(value: Any) -> Any:
    """Return a value as a label: no spaces around it, 1 for 1.0, and None for a blank."""
    if isinstance(value, bytes):
        value = decoded(value)
    if isinstance(value, str):
        # Unicode can store an accented letter in two ways, and both must give one label.
        return unicodedata.normalize("NFC", value).strip().strip(INVISIBLE).strip() or None
    if isinstance(value, float | Decimal) and float(value).is_integer():
        return int(value)
    return None if value is pd.NA or value != value else value


def _labels(codes: Array, values: list[Any], sort: bool) -> Labels:
    cleaned = [_clean(value) for value in values]
    if any(isinstance(value, str) for value in cleaned):
        cleaned = [None if value is None else str(value) for value in cleaned]
    levels = [value for value in dict.fromkeys(cleaned) if value is not None]
    return Labels(codes, tuple(cleaned)).recoded(in_order(levels) if sort else levels)


def in_order(levels: list[Any]) -> list[Any]:
    """Sort numbers by value, and any other labels as text."""
    return sorted(levels, key=None if all(map(_is_number, levels)) else str)


def as_labels(name: str, values: Any) -> Labels:
    """Read any column as categories. Long integer identifiers keep all their digits."""
    if isinstance(values, Labels):
        return values
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        column = plain(name, series)
        if isinstance(column, Labels):
            return column
    codes, distinct = _factorize(name, series)
    return _labels(codes, distinct, sort=True)


def crossed(parts: list[Labels]) -> Labels:
    """Combine columns into one whose levels are tuples. No value may be missing."""
    if len(parts) == 1:
        return parts[0]
    cells, codes = np.unique([part.codes for part in parts], axis=1, return_inverse=True)
    levels = (tuple(p.levels[c] for p, c in zip(parts, cell, strict=True)) for cell in cells.T)
    return Labels(codes.ravel(), tuple(levels))


def as_series(column: Column) -> pd.Series:
    """Return a column as expressions see it: a copy, with every number a float64."""
    if isinstance(column, pd.Series):
        return column.copy()
    if not isinstance(column, Labels):
        return pd.Series(column.astype(float), copy=False)
    levels = pd.Index(column.levels, dtype=object)
    if column.declared:
        return pd.Series(pd.Categorical.from_codes(column.codes, levels, column.ordered))
    return pd.Series(levels.to_numpy()[column.codes], dtype=object)


def take(column: Column, rows: Rows) -> Column:
    """Pick rows by position."""
    if isinstance(column, Labels):
        return replace(column, codes=column.codes[rows])
    if isinstance(column, pd.Series):
        return column.iloc[rows].reset_index(drop=True)
    return column[rows]


def missing_rows(column: Column) -> Array | None:
    """Return a mask of the missing values, or None if there are none."""
    if isinstance(column, Labels):
        mask = column.codes < 0
    elif isinstance(column, pd.Series):
        mask = column.isna().to_numpy()
    elif column.dtype.kind == "f" and _has_nan(column):
        mask = np.isnan(column)
    else:
        return None
    return mask if mask.any() else None


def _has_nan(values: Array) -> bool:
    with np.errstate(all="ignore"):  # A dot product is the fastest way to detect a NaN.
        return bool(np.isnan(values @ values if values.ndim == 1 else values.sum()))


def stacked(first: pd.Series, second: pd.Series) -> pd.Series:
    """Append the target's column to the sample's, preserving a categorical dtype."""
    if isinstance(first.dtype, pd.CategoricalDtype):
        known = first.cat.categories.tolist()
        levels = list(dict.fromkeys([*known, *second.dropna().unique().tolist()]))
        dtype = pd.CategoricalDtype(pd.Index(levels, dtype=object), first.cat.ordered)
        first, second = first.astype(object).astype(dtype), second.astype(object).astype(dtype)
    elif _same_decimals(first, second) or _same_decimals(second, first):
        dtype = first.dtype if is_narrow(first.dtype) else second.dtype
        first, second = first.astype(dtype), second.astype(dtype)
    elif first.dtype != second.dtype:
        first, second = first.astype(object), second.astype(object)
    return pd.concat([first, second], ignore_index=True)


def _same_decimals(narrow: pd.Series, wide: pd.Series) -> bool:
    """Tell whether ``wide`` loses no digit in the dtype of ``narrow``.

    In that dtype a value such as 1.1 is then the same number in both columns.
    """
    if not is_narrow(narrow.dtype) or is_narrow(wide.dtype) or wide.dtype.kind not in "iuf":
        return False
    rounded = np.dtype(f"f{narrow.dtype.itemsize}").type
    with np.errstate(all="ignore"):
        return all(float(str(rounded(value))) == value for value in wide.dropna().unique())
