"""When each unit is first treated, read from a column of periods or from a 0/1 column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Column, Labels
from mbpandas.design.columns.lookup import spelling
from mbpandas.design.times.codes import code_notes
from mbpandas.design.times.columns import read_times
from mbpandas.design.times.periods import Periods
from mbpandas.errors import BalancingError
from mbpandas.studies.panel.data.grid import PanelGrid
from mbpandas.studies.panel.data.starts import read_starts
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Adoption:
    """Each unit's first treated time."""

    time: Array  # on the scale of `Periods.times`: infinite for never, NaN if unknown
    last_known: Array | None = None  # the last period at which a 0/1 column gives its state
    notes: tuple[str, ...] = ()


def read_adoption(
    name: str, column: Column, rows: Array | slice, grid: PanelGrid, partial_period: str | None
) -> Adoption:
    """Read the formula's left side, whose values are those of the frame's ``rows``."""
    periods = grid.periods
    notes = []
    flags = _flags(column)
    if flags is not None:
        table = grid.pivot(flags, rows)
        changes = np.fmin.reduce(table, axis=1) < np.fmax.reduce(table, axis=1)
        # With periods 0, 1, ..., a column of 0 and 1 can also be a period of first treatment.
        # With just two periods, that is the same as marking the units that are ever treated.
        is_doubtful = len(periods.times) > 2
        could_be_period = _has_later_period_1(periods) and not (
            is_doubtful and _is_answer(column)
        )
        if changes.any() or not could_be_period:
            return _from_flags(name, table, changes, grid)
        if is_doubtful and (flags == 1).any():
            notes.append(_ever_treated_note(name, periods))
        column = flags
    time, start_notes = read_starts(read_times(name, column), rows, grid, partial_period)
    return Adoption(time, notes=(*code_notes(periods, [name]), *notes, *start_notes))


def _flags(column: Column) -> Array | None:
    """Return a column of 0 and 1, or of yes and no, as floats. Otherwise return None."""
    if isinstance(column, Labels):
        numbers = column.used().numbers()
        if numbers is None:
            answers = text.yes_or_no(column)
            return answers[0] if answers else None
        column = numbers
    if not isinstance(column, np.ndarray):
        return None
    is_present = column == column  # NaN alone differs from itself.
    return None if ((column != 0) & (column != 1) & is_present).any() else column.astype(float)


def _is_answer(column: Column) -> bool:
    """Tell whether flags are written as True and False or in words, which no period is."""
    if isinstance(column, Labels):
        return not text.number_like(column.used().levels)
    return bool(column.dtype == bool)


def _has_later_period_1(periods: Periods) -> bool:
    return periods.kind in ("numbers", "labels") and 1 in periods.labels[1:].tolist()


def _ever_treated_note(name: str, periods: Periods) -> str:
    switch = f"I({spelling(name)} * ({spelling(periods.name)} >= 1))"
    return (
        f"{name!r} is only 0 or 1 and never changes within a unit, so it was read as 'first "
        "treated in period 1'. If it marks the units that are ever treated, the effects are "
        "wrong: give each unit's period of first treatment instead. If treatment did begin in "
        f"period 1, write {switch}."
    )


def _from_flags(name: str, table: Array, changes: Array, grid: PanelGrid) -> Adoption:
    """Read a table that is 0 before a unit is treated, and 1 from then on."""
    period_count = table.shape[1]
    is_on = table == 1
    is_off = table == 0
    ever_on = is_on.any(axis=1)
    ever_off = is_off.any(axis=1)
    first_on = np.where(ever_on, is_on.argmax(axis=1), period_count)
    last_off = np.where(ever_off, period_count - 1 - is_off[:, ::-1].argmax(axis=1), -1)
    switches_off = last_off > first_on
    if switches_off.any():
        raise BalancingError(
            f"The treatment {name!r} switches off where {grid.list_units(switches_off)}. It "
            "must stay 1 once it is 1. Drop those units, or their rows from then on, or "
            "estimate the effect of ever having been treated."
        )
    if not changes.any():
        raise BalancingError(
            f"{name!r} never changes within a unit. Give a column that is 0 before a unit is "
            "treated and 1 from then on, or else the period in which it is first treated."
        )
    time = np.append(grid.periods.times, np.inf)[first_on]
    always_treated = ever_on & ~ever_off
    began_in_gap = ever_on & ever_off & (first_on > last_off + 1)
    time[always_treated] = -np.inf
    time[began_in_gap] = np.nan
    last_known = np.where(ever_on, period_count, last_off)
    return Adoption(time, last_known, tuple(code_notes(grid.periods)))
