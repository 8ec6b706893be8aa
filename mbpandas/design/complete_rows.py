"""The rows of an analysis: one mask over all columns in use, applied before any formula.

A target frame's rows go below the sample's, so that both get the same dtypes and levels.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mbpandas.design import text_kinds
from mbpandas.design.column_lookup import Frame, Given, first_rows
from mbpandas.design.formulas.factors import placeholder
from mbpandas.design.plain_columns import (
    Column,
    Labels,
    as_labels,
    missing_rows,
    plain,
    stacked,
    take,
)
from mbpandas.design.roles import Roles
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.sample import Array

MISSING = ("drop", "raise", "indicator")
MISSING_LEVEL = "missing"
AS_LEVELS = f"C({placeholder(0)})"  # the code of a factor that is just C(column)


@dataclass(frozen=True, eq=False)
class RowTable:
    """Complete rows. Covariates, weights and groups go on into the target's rows."""

    index: pd.Index  # of the whole frame
    rows: Array  # the sample's positions in it
    target_index: pd.Index | None  # of the target's rows that are kept
    columns: dict[Hashable, Column]
    weights: Array | None = None
    groups: tuple[Labels | None, Labels | None] = (None, None)  # cluster and by
    flags: dict[Hashable, Array] = field(default_factory=dict)  # the rows that were filled in
    filled: tuple[tuple[str, int], ...] = ()  # each column with its count of missing values

    def name_rows(self, positions: Array) -> str:
        """Name rows of the table for a message."""
        if positions[0] < len(self.rows) or self.target_index is None:
            return first_rows(self.index, self.rows[positions[positions < len(self.rows)]])
        return f"the target's {first_rows(self.target_index, positions - len(self.rows))}"


@dataclass(frozen=True, eq=False)
class Losses:
    """The rows that were left out."""

    zero_weight: Array  # positions in the frame
    incomplete: Array
    by_column: dict[str, int]
    in_target: int
    whole: dict[Hashable, Column]  # the columns before any row was left out


def read_table(
    frame: Frame, roles: Roles, target: Frame | None, missing: str
) -> tuple[RowTable, Losses]:
    """Make the columns plain, and keep the rows that are complete."""
    size, index = len(frame.data), frame.data.index
    total = size + (len(target.data) if target else 0)

    def series(label: Hashable, shared: bool) -> pd.Series:
        own = frame.series(label)
        return stacked(own, target.series(_in_target(label))) if target and shared else own

    covariates = set(roles.covariate_columns)
    labels = dict.fromkeys([*roles.response_columns, *roles.covariate_columns])
    columns = {c: plain(str(c), series(c, c in covariates)) for c in labels}
    clustered_target = bool(target and target.find(_in_target(roles.cluster)) is not None)
    groups = [
        None if label is None else as_labels(str(label), series(label, shared))
        for label, shared in ((roles.cluster, clustered_target), (roles.by, True))
    ]
    weights = _weights(frame, target, roles.weight)
    present = np.ones(total, bool) if weights is None else weights != 0

    fillable = covariates - set(roles.response_columns) if missing == "indicator" else set()
    required = [(c, column) for c, column in columns.items() if c not in fillable]
    required += [(c, g) for c, g in zip((roles.cluster, roles.by), groups, strict=True) if g]
    gaps = {str(c): m for c, column in required if (m := missing_rows(column)) is not None}
    lost = np.zeros(total, bool)
    for mask in gaps.values():
        lost[: len(mask)] |= mask
    if gaps:
        present[_empty_rows(frame.data, np.flatnonzero(lost[:size]))] = False
    lost &= present
    by_column = {
        c: n for c, mask in gaps.items() if (n := int((mask & lost[: len(mask)]).sum()))
    }
    kept = np.flatnonzero(present & ~lost)
    rows = kept[: np.searchsorted(kept, size)]
    target_index = target.data.index[kept[len(rows) :] - size] if target else None
    _check_left(size, len(rows), target_index, by_column, missing == "raise")

    def restrict(column: Column) -> Column:
        length = len(column.codes if isinstance(column, Labels) else column)
        return column if len(kept) == total else take(column, kept if length > size else rows)

    cluster, by = (g and as_labels("", restrict(g)).used() for g in groups)
    table = RowTable(index, rows, target_index, {c: restrict(v) for c, v in columns.items()})
    table = replace(table, groups=(cluster, by))
    if weights is not None:
        table = replace(table, weights=_checked(weights[kept], str(roles.weight), table))
    zero = np.empty(0, int) if weights is None else np.flatnonzero(weights[:size] == 0)
    losses = Losses(
        zero, np.flatnonzero(lost[:size]), by_column, int(lost[size:].sum()), columns
    )
    return _filled(table, roles, [c for c in columns if c in fillable]), losses


def _in_target(label: Hashable) -> Hashable:
    return label.name if isinstance(label, Given) else label


def _empty_rows(data: pd.DataFrame, suspects: Array) -> Array:
    """Return the rows that hold nothing at all. They are not data, so none is lost."""
    for position in range(data.shape[1]):
        if not suspects.size:
            break
        values = data.iloc[suspects, position]
        empty = values.isna().to_numpy()
        if values.dtype.kind in "OU":
            empty = empty | (values.astype(str).str.strip() == "").to_numpy(dtype=bool)
        suspects = suspects[empty]
    return suspects


def _check_left(
    size: int, left: int, target_index: pd.Index | None, by_column: dict[str, int], strict: bool
) -> None:
    counts = listing(
        (f"{name!r} in {counted(n, 'row')}" for name, n in by_column.items()), 8, False
    )
    if by_column and strict:
        raise BalancingError(
            f"Values are missing: {counts}. Use missing='drop' to leave those rows out, or "
            "missing='indicator' to keep rows that lack only covariates."
        )
    cause = f" Values are missing: {counts}. Leave out those columns." if by_column else ""
    if not left:
        raise BalancingError(
            f"No rows are left of the frame's {size:,}."
            + (cause or (" All have a sampling weight of zero, or are empty." if size else ""))
        )
    if target_index is not None and target_index.empty:
        raise BalancingError(f"No rows are left in the target.{cause}")


def _weights(frame: Frame, target: Frame | None, label: Hashable | None) -> Array | None:
    """Return the sampling weights. A target has them if it has a column of that name."""
    if label is None:
        return None
    parts = [numbers_of("The sampling weight", str(label), frame.series(label))]
    if target and target.find(_in_target(label)) is None:
        parts.append(np.ones(len(target.data)))
    elif target:
        parts.append(
            numbers_of("The sampling weight", str(label), target.series(_in_target(label)))
        )
    return np.concatenate(parts, dtype=float)


def numbers_of(role: str, name: str, series: pd.Series) -> Array:
    """Return a Series as floats, or explain why it is not numbers."""
    return require_numbers(role, name, plain(name, series))


def require_numbers(role: str, name: str, column: Column) -> Array:
    """Return a plain column as floats, or explain why it is not numbers."""
    if isinstance(column, Labels):
        if all(isinstance(level, int | float) for level in column.levels):
            return np.array([*column.levels, np.nan], dtype=float)[column.codes]
        raise BalancingError(
            f"{role} must be numbers, but {text_kinds.conversion_advice(name, column.levels)} "
            f"For a yes or no, use an expression such as I({name} == {column.levels[-1]!r})."
        )
    if isinstance(column, pd.Series) or column.ndim != 1:
        raise BalancingError(f"{role} must be one column of numbers, which {name!r} is not.")
    return column.astype(float, copy=False)


def _checked(weights: Array, name: str, table: RowTable) -> Array:
    for fault, bad in (
        ("missing", np.isnan(weights)),
        ("negative", weights < 0),
        ("infinite", np.isinf(weights)),
    ):
        if bad.any():
            raise BalancingError(
                f"The sampling weight {name!r} is {fault} in "
                f"{table.name_rows(np.flatnonzero(bad))}. Correct it, or set it to 0 to leave "
                "those rows out."
            )
    return weights


def _filled(table: RowTable, roles: Roles, labels: list[Hashable]) -> RowTable:
    """Fill numbers with the sample's median and flag them. Labels get a level of their own."""
    columns, flags, filled = dict(table.columns), {}, []
    for label in labels:
        column = columns[label]
        if (mask := missing_rows(column)) is None:
            continue
        seen = np.flatnonzero(~mask[: len(table.rows)])
        if not seen.size:
            raise BalancingError(f"{str(label)!r} is missing in every row. Leave it out.")
        filled.append((str(label), int(mask.sum())))
        alone = {
            term[0].code for term in roles.terms if [f.columns for f in term] == [(label,)]
        }
        if isinstance(column, np.ndarray):
            values = column[seen].astype(float)
            # A median between two levels would be a level that no row has.
            median = (
                np.quantile(values, 0.5, method="lower")
                if alone == {AS_LEVELS}
                else np.median(values)
            )
            columns[label] = np.where(mask, median, column)
        elif isinstance(column, Labels):
            columns[label] = _with_missing_level(column, mask)
            if alone & {None, AS_LEVELS}:
                continue  # That level's dummy is the flag.
        else:
            columns[label] = column.fillna(column.iloc[seen].sort_values().iloc[len(seen) // 2])
        flags[label] = mask
    return replace(table, columns=columns, flags=flags, filled=tuple(filled))


def _with_missing_level(labels: Labels, mask: Array) -> Labels:
    level = MISSING_LEVEL
    while level in labels.levels:
        level = f"({level})"
    codes = np.where(mask, len(labels.levels), labels.codes)
    return replace(labels, codes=codes, levels=(*labels.levels, level))
