"""When each unit is first treated, read from a column of periods or from a 0/1 column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Column, Labels
from mbpandas.errors import BalancingError
from mbpandas.studies.panel.data.grid import PanelGrid
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Adoption:
    """Each unit's first treated time."""

    time: Array  # on the scale of `Periods.times`: infinite for never, NaN if unknown
    last_known: Array | None = None  # the last period at which a 0/1 column gives its state


def read_adoption(name: str, column: Column, rows: Array | slice, grid: PanelGrid) -> Adoption:
    """Read the formula's left side, whose values are those of the frame's ``rows``."""
    if isinstance(column, Labels) and column.numbers() is None:
        flags = text.yes_or_no(column)
        if flags:
            column = flags[0]
    if isinstance(column, np.ndarray) and _is_binary(column):
        table = grid.pivot(column.astype(float), rows)
        changes = np.fmin.reduce(table, axis=1) < np.fmax.reduce(table, axis=1)
        # With periods 0, 1, ..., a column of 0 and 1 can also be a period of first treatment.
        could_be_period = grid.periods.numeric and 1 in grid.periods.times[1:]
        if changes.any() or not could_be_period:
            return _from_flags(name, table, changes, grid)
    return _from_times(name, column, rows, grid)


def _is_binary(values: Array) -> bool:
    is_present = values == values  # NaN alone differs from itself.
    return not ((values != 0) & (values != 1) & is_present).any()


def _from_times(name: str, column: Column, rows: Array | slice, grid: PanelGrid) -> Adoption:
    """Read a column that gives each unit's period of first treatment."""
    periods = grid.periods
    table = grid.pivot(periods.read_times(name, column), rows)
    remedy = "Give the period of first treatment in all of a unit's rows, or a 0/1 column."
    time = grid.per_unit(name, table, remedy)
    never = np.isnan(time) | (time == np.inf)
    # A 0 means never, unless it is a period and the column has another way to say never.
    zero_is_period = never.any() and 0 in periods.times
    if periods.numeric and not zero_is_period:
        is_zero = time == 0
        if is_zero.any() and periods.times[0] < 0 <= periods.times[-1]:
            raise BalancingError(
                f"{name!r} is 0 where {grid.list_units(is_zero)}, which could be a period or "
                "mean never. Write never as NaN, or add a constant to both columns of times."
            )
        never |= is_zero
    return Adoption(np.where(never, np.inf, time))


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
    return Adoption(time, np.where(ever_on, period_count, last_off))
