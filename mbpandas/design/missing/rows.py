"""Decide which rows enter the analysis.

A row is dropped if it has a missing value in any column in use: the treatment, the outcome, a
covariate, a cluster or a stratum. This is decided once, before any formula expression is
evaluated. With ``missing="raise"`` such a row is an error. With ``missing="indicator"`` missing
covariates are imputed and flagged instead, and the other columns are still required. With
``attrition=True`` a row that lacks only the outcome is in no arm, but is not dropped.

Rows with a sampling weight of zero, or empty in every column of the frame, are skipped and do
not count as dropped. Any other row that is kept must have a sampling weight.

A target frame's rows are appended to the sample's, so that both share dtypes and levels.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import (
    Column,
    Labels,
    as_labels,
    missing_rows,
    plain,
    stacked,
    take,
)
from mbpandas.design.columns.lookup import Frame, MarkedRows, first_rows
from mbpandas.design.formulas.factors import placeholder
from mbpandas.design.roles import Roles
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.utils.sample import Array

# The choices for missing=, and the level that "indicator" gives to missing categories.
MISSING = ("drop", "raise", "indicator")
MISSING_LEVEL = "missing"
AS_LEVELS = f"C({placeholder(0)})"  # the code of a factor that is just C(column)


@dataclass(frozen=True, eq=False)
class RowTable:
    """The rows kept. Covariates, weights and groups list the sample, then any target frame."""

    index: pd.Index  # of the whole frame
    rows: Array  # positions of the sample's kept rows in the frame
    target_index: pd.Index | None  # of the target's rows that are kept
    columns: dict[Hashable, Column]
    weights: Array | None = None
    groups: dict[str, list[Labels]] = field(default_factory=dict)  # as in `Roles`
    flags: dict[Hashable, Array] = field(default_factory=dict)  # masks of the imputed rows
    filled: tuple[tuple[str, int], ...] = ()  # each column with its count of missing values
    target_rows: Array | None = None  # positions of the target's kept rows in its frame
    # With attrition, the target lists rows of the sample again. These are the frame positions
    # of the sample's rows and then the target's.
    positions: Array | None = None

    def fault(self, before: str, positions: Array, after: str) -> BalancingError:
        """Return an error whose message is ``before``, the rows' labels, then ``after``."""
        if positions[0] >= len(self.rows) and self.target_index is not None:
            rows = first_rows(self.target_index, positions - len(self.rows))
            return BalancingError(f"{before} the target's {rows}{after}")
        sample_rows = self.rows[positions[positions < len(self.rows)]]
        error = BalancingError(f"{before} {first_rows(self.index, sample_rows)}{after}")
        # Dask uses these parts to merge the errors of several partitions into one message.
        vars(error)["_parts"] = (
            before,
            self.index[sample_rows[:5]].tolist(),
            len(sample_rows),
            after,
        )
        return error


@dataclass(frozen=True, eq=False)
class DroppedRows:
    """The rows that were left out."""

    zero_weight: Array  # positions in the frame
    incomplete: Array  # positions of the rows with missing values
    by_column: dict[str, int]
    in_target: int  # how many of the target frame's rows were dropped
    whole: dict[Hashable, Column]  # the columns before any row was left out
    unobserved: Array  # positions of the rows that lack only the outcome


def read_table(
    frame: Frame,
    roles: Roles,
    target: Frame | None,
    missing: str,
    target_weight: Hashable | None = None,
    whole: bool = True,
    attrition: bool = False,
) -> tuple[RowTable, DroppedRows]:
    """Convert the columns in use, and apply the rule for missing values.

    ``whole=False`` skips `check_left`, since a Dask partition may have no complete rows.
    """
    index = frame.index
    size = len(index)
    total = size + (len(target.index) if target else 0)

    def series(label: Hashable, shared: bool) -> pd.Series:
        values = frame.series(label)
        if target and shared:
            counterpart = target.counterpart(label)
            return stacked(values, target.series(label if counterpart is None else counterpart))
        return values

    covariates = set(roles.covariate_columns)
    labels = dict.fromkeys([*roles.response_columns, *roles.covariate_columns])
    columns = {c: plain(str(c), series(c, c in covariates)) for c in labels}

    def is_shared(role: str, label: Hashable) -> bool:
        """Tell whether the target's rows have a value of this grouping column too."""
        if role == "cluster":
            return target is not None and target.counterpart(label) is not None
        return role == "by"

    groups = {
        role: [as_labels(str(c), series(c, is_shared(role, c))) for c in group_columns]
        for role, group_columns in roles.groups.items()
    }
    weights = _weights(frame, roles.weight, target, target_weight)
    present = np.ones(total, bool) if weights is None else weights != 0

    fillable = covariates - set(roles.response_columns) if missing == "indicator" else set()
    required = [(c, column) for c, column in columns.items() if c not in fillable]
    for role in groups:
        required += zip(roles.groups[role], groups[role], strict=True)
    gaps = []
    for label, column in required:
        mask = missing_rows(column)
        if mask is not None:
            gaps.append((label, mask))
    masks = {str(label): np.zeros(total, bool) for label, _ in gaps}
    lost = np.zeros(total, bool)
    for label, mask in gaps:
        masks[str(label)][: len(mask)] |= mask  # A Series may share its name with a column.
        lost[: len(mask)] |= mask
    if masks:
        blank = np.flatnonzero(np.all([mask[:size] for mask in masks.values()], axis=0))
        if len(masks) == len({str(c) for c, _ in required}):
            present[_empty_rows(frame, blank)] = False
    lost &= present
    kept = np.flatnonzero(present & ~lost)
    rows = kept[: np.searchsorted(kept, size)]
    unobserved = _lack_only_the_outcome(roles, gaps, np.flatnonzero(lost[:size]))
    if attrition and rows.size:
        lost[unobserved] = False
    lost_counts = {name: int((mask & lost).sum()) for name, mask in masks.items()}
    by_column = {name: count for name, count in lost_counts.items() if count}
    target_index = target.index[kept[len(rows) :] - size] if target else None
    if whole:
        check_left(size, len(rows), target_index, by_column, missing == "raise")

    def restrict(column: Column) -> Column:
        if len(kept) == total:
            return column
        length = len(column.codes if isinstance(column, Labels) else column)
        return take(column, kept if length > size else rows)

    kept_groups = {
        role: [as_labels("", restrict(part)).used() for part in parts]
        for role, parts in groups.items()
    }
    table = RowTable(index, rows, target_index, {c: restrict(v) for c, v in columns.items()})
    table = replace(
        table, groups=kept_groups, target_rows=kept[len(rows) :] - size if target else None
    )
    if attrition and isinstance(target, MarkedRows):
        table = replace(table, positions=np.append(rows, target.rows[table.target_rows]))
    if weights is not None:
        names = (roles.weight, target_weight)
        table = replace(table, weights=_check_weights(weights[kept], names, table))
    zero_weight = np.empty(0, int) if weights is None else np.flatnonzero(weights[:size] == 0)
    dropped = DroppedRows(
        zero_weight,
        np.flatnonzero(lost[:size]),
        by_column,
        int(lost[size:].sum()),
        columns,
        unobserved,
    )
    return _impute(table, roles, [c for c in columns if c in fillable]), dropped


def _lack_only_the_outcome(
    roles: Roles, gaps: list[tuple[Hashable, Array]], rows: Array
) -> Array:
    """Return those of the incomplete ``rows`` in which every other required column is known."""
    if not (rows.size and roles.outcome):
        return rows[:0]
    others = replace(roles, outcome=None)
    needed = {*others.response_columns, *others.covariate_columns}.union(*roles.groups.values())
    for label, mask in gaps:
        if label in needed:
            rows = rows[~mask[rows]]
    return rows


def _empty_rows(frame: Frame, rows: Array) -> Array:
    """Return those of the given rows that are missing or blank in every column."""
    for position in range(frame.data.shape[1] if rows.size else 0):
        values = frame.data.iloc[frame.positions(rows), position]
        blank = [isinstance(value, str) and not value.strip() for value in values]
        rows = rows[values.isna().to_numpy() | np.array(blank, bool)]
    return rows


def check_left(
    size: int, left: int, target_index: pd.Index | None, by_column: dict[str, int], strict: bool
) -> None:
    """Raise if no rows remain or, when ``strict``, if any row has a missing value."""
    counts = listing(
        (f"{name!r} in {counted(n, 'row')}" for name, n in by_column.items()), 8, False
    )
    if by_column and strict:
        raise BalancingError(
            f"Values are missing: {counts}. Use missing='drop' to leave those rows out, or "
            "missing='indicator' to keep rows that lack only covariates (not on Dask)."
        )
    cause = f" Values are missing: {counts}. Leave out those columns." if by_column else ""
    if not left:
        if size and not cause:
            cause = " All have a sampling weight of zero, or are empty."
        raise BalancingError(f"No rows are left of the frame's {size:,}.{cause}")
    if target_index is not None and target_index.empty:
        raise BalancingError(f"No rows are left in the target.{cause}")


def _weights(
    frame: Frame, weight: Hashable | None, target: Frame | None, target_weight: Hashable | None
) -> Array | None:
    """Return the sample's sampling weights followed by the target's, or None if unweighted."""
    if weight is None and target_weight is None:
        return None
    parts = []
    for source, label in (frame, weight), (target, target_weight):
        if source is None:
            continue
        if label is None:
            parts.append(np.ones(len(source.index)))
        else:
            parts.append(numbers_of("The sampling weight", str(label), source.series(label)))
    return np.concatenate(parts, dtype=float)


def numbers_of(role: str, name: str, series: pd.Series) -> Array:
    """Return a Series as floats, or explain why it is not numbers."""
    return require_numbers(role, name, plain(name, series))


def require_numbers(role: str, name: str, column: Column, flag: str = "") -> Array:
    """Return a plain column as floats, or explain why it is not numbers.

    Where a yes or no would do, ``flag`` is how to write one, with {} for the label.
    """
    if isinstance(column, Labels):
        if (numbers := column.numbers()) is not None:
            return numbers
        advice = text.conversion_advice(name, column.levels)
        if flag and not text.number_like(column.levels):
            advice += f" For a yes or no, write {flag.replace('{}', repr(column.levels[-1]))}."
        raise BalancingError(f"{role} must be numbers, but {advice}")
    if isinstance(column, pd.Series) or column.ndim != 1:
        raise BalancingError(f"{role} must be one column of numbers, which {name!r} is not.")
    return column.astype(float, copy=False)


def _check_weights(weights: Array, names: tuple[Hashable, Hashable], table: RowTable) -> Array:
    for fault, bad in (
        ("missing", np.isnan(weights)),
        ("negative", weights < 0),
        ("infinite", np.isinf(weights)),
    ):
        if bad.any():
            sample_name, target_name = names
            name = str(sample_name if bad[: len(table.rows)].any() else target_name)
            raise table.fault(
                f"The sampling weight {name!r} is {fault} in",
                np.flatnonzero(bad),
                ". Correct it, or set it to 0 to leave those rows out.",
            )
    return weights


def _impute(table: RowTable, roles: Roles, labels: list[Hashable]) -> RowTable:
    """Impute the sample median and flag it. Missing categories get a level of their own."""
    columns = dict(table.columns)
    flags = {}
    filled = []
    for label in labels:
        column = columns[label]
        if (mask := missing_rows(column)) is None:
            continue
        observed = np.flatnonzero(~mask[: len(table.rows)])
        if not observed.size:
            raise BalancingError(f"{str(label)!r} is missing in every row. Leave it out.")
        count = mask.sum() if table.positions is None else len(np.unique(table.positions[mask]))
        filled.append((str(label), int(count)))
        main_effect_codes = {
            term[0].code for term in roles.terms if [f.columns for f in term] == [(label,)]
        }
        if isinstance(column, np.ndarray):
            values = column[observed].astype(float)
            # For numbers used only as C(x), the lower median avoids creating a new level.
            if main_effect_codes == {AS_LEVELS}:
                median = np.quantile(values, 0.5, method="lower")
            else:
                median = np.median(values)
            columns[label] = np.where(mask, column.dtype.type(median), column)
        elif isinstance(column, Labels):
            columns[label] = _with_missing_level(column, mask)
            if main_effect_codes & {None, AS_LEVELS}:
                continue  # That level's dummy is the flag.
        else:
            columns[label] = column.fillna(
                column.iloc[observed].sort_values().iloc[len(observed) // 2]
            )
        flags[label] = mask
    return replace(table, columns=columns, flags=flags, filled=tuple(filled))


def _with_missing_level(labels: Labels, mask: Array) -> Labels:
    level = MISSING_LEVEL
    while level in labels.levels:
        level = f"({level})"
    codes = np.where(mask, len(labels.levels), labels.codes)
    return replace(labels, codes=codes, levels=(*labels.levels, level))
