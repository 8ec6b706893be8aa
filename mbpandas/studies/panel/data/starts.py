"""A column of the times of first treatment: which mean never, and where the others lie."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.columns.lookup import spelling
from mbpandas.design.times.columns import Times
from mbpandas.design.times.periods import Periods
from mbpandas.design.times.placing import place
from mbpandas.design.times.rounding import is_whole
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.studies.panel.data.grid import PanelGrid
from mbpandas.utils.notes import Note
from mbpandas.utils.number_format import as_text
from mbpandas.utils.sample import Array

PARTIAL_PERIODS = ("treated", "untreated")
NEVER = " Leave it missing for the units that are never treated."
# A start this many times the panel's length after its end, such as 9999, is a code for never.
FAR = 100


@dataclass(frozen=True, eq=False)
class _Starts:
    """Each unit's start, as in `Placed`. It is NaN where the column is missing."""

    usual: Array
    own_period: Array
    next_period: Array
    is_zero: Array


def read_starts(
    times: Times, rows: Array | slice, grid: PanelGrid, partial_period: str | None
) -> tuple[Array, list[str]]:
    """Return each unit's start on the periods' scale, infinite for never, and some notes."""
    starts, notes = _unit_starts(times, rows, grid)
    never = _never_treated(times.name, starts, grid)
    notes += _two_nevers_notes(times.name, starts, never, grid)
    if partial_period is None:
        notes += _partial_period_notes(times.name, starts, never, grid)
    choices = {
        None: starts.usual,
        "treated": starts.own_period,
        "untreated": starts.next_period,
    }
    return np.where(never, np.inf, choices[partial_period]), notes


def _unit_starts(
    times: Times, rows: Array | slice, grid: PanelGrid
) -> tuple[_Starts, list[str]]:
    periods = grid.periods
    if periods.numeric and times.kind == "labels":
        labels = times.values.tolist()
        raise BalancingError(
            f"{times.name!r} holds text, such as {listing(labels[:2])}. Give the period of "
            "first treatment as a number, or say which label means treated, as in "
            f"I({spelling(times.name)} == {labels[0]!r})."
        )
    is_zero = np.zeros(len(times.values), bool)
    is_time = ~is_zero
    if times.kind == "numbers" and periods.categories:
        is_time = np.isfinite(times.values) & ((times.values != 0) | (0 in periods.categories))
    if times.kind == "numbers" and (periods.numeric or 0 not in periods.categories):
        is_zero = times.values == 0
    placed = place(periods, replace(times, values=times.values[is_time]), NEVER)
    facts = np.full((len(is_time), 4), np.inf)
    facts[is_time, :3] = np.transpose([placed.usual, placed.own_period, placed.next_period])
    facts[:, 3] = is_zero
    # Two spellings of one start may share a unit.
    distinct, codes = np.unique(facts, axis=0, return_inverse=True)
    table = grid.pivot(times.by_row(codes.ravel()), rows)
    remedy = "Give the period of first treatment in all of a unit's rows, or a 0/1 column."
    unit_codes = np.nan_to_num(grid.per_unit(times.name, table, remedy), nan=-1).astype(int)
    usual, own, following, zero = np.vstack([distinct, np.full(4, np.nan)])[unit_codes].T
    return _Starts(usual, own, following, zero == 1), list(placed.notes)


def _never_treated(name: str, starts: _Starts, grid: PanelGrid) -> Array:
    """Mark the units that are never treated."""
    periods = grid.periods
    never = np.isnan(starts.usual) | (starts.usual == np.inf)
    if not periods.numeric or not starts.is_zero.any():
        return np.asarray(never)
    zero = starts.usual[starts.is_zero][0]
    # A 0 means never, unless it is a period and the column has another way to say never.
    if (never & grid.has_rows).any() and zero in periods.times:
        return np.asarray(never)
    if periods.times[0] < zero <= periods.times[-1]:
        raise BalancingError(
            f"{name!r} is 0 where {grid.list_units(starts.is_zero)}, which could be a period "
            "or mean never. Write never as NaN, or add a constant to both columns of times."
        )
    return np.asarray(never | starts.is_zero)


def _two_nevers_notes(name: str, starts: _Starts, never: Array, grid: PanelGrid) -> list[str]:
    """Tell of missing starts in a column that has its own code for never."""
    times = grid.periods.times
    missing = np.isnan(starts.usual) & grid.has_rows
    if not missing.any():
        return []
    column = f"df[{name!r}]"
    if (starts.is_zero & never).any():
        code = "0"
    elif (starts.usual > times[-1] + FAR * (times[-1] - times[0])).any():
        code = "a time long after the data end"
    elif (starts.is_zero & (starts.usual == times[0])).any():
        return [
            f"{name!r} is 0 for some units and missing for others. The 0 was read as the "
            "first period, and missing as never treated. If 0 means never, drop any units "
            f"whose start is unknown, and write {column} = {column}.fillna(0)."
        ]
    else:
        return []
    fill = f"write {column} = {column}.fillna(0)" if code == "0" else "fill in that time"
    finding = (
        f"{name!r} is {code} for some units, which means never treated, but is missing for "
        f"{counted(missing.sum(), 'unit')}. Missing was also read as never treated. If that is "
        f"right, {fill}. If the start is unknown, drop the units that lack it"
    )
    return [grid.note_on(missing, finding)]


def _partial_period_notes(
    name: str, starts: _Starts, never: Array, grid: PanelGrid
) -> list[str]:
    """Tell of starts that fall inside a period, which is then only partly treated."""
    periods = grid.periods
    inside = ~never & (starts.own_period != starts.next_period)
    if not inside.any() or _are_whole_periods(periods, starts.usual[inside]):
        return []
    unit = inside.argmax()
    used, other = PARTIAL_PERIODS
    if starts.usual[unit] > starts.own_period[unit]:
        used, other = other, used
    finding = (
        f"{name!r} falls inside a period of {periods.name!r} for "
        f"{counted(inside.sum(), 'unit')}. Such a period was counted as {used}"
    )
    own, following = (
        as_text(periods.label_at(times[unit]))
        for times in (starts.own_period, starts.next_period)
    )
    first = own if used == "treated" else following
    example = f", so a start in the period {own} makes {first} the first treated period"
    remedy = (
        f". Give partial_period={other!r} to count it as {other}, or partial_period={used!r} "
        "if that is right."
    )
    return [Note(finding + example + remedy, anonymous=finding + remedy)]


def _are_whole_periods(periods: Periods, starts: Array) -> bool:
    """Tell whether the data only skip the starts, as a survey in even years skips 2003."""
    return periods.numeric and is_whole(periods.times) and is_whole(starts)
