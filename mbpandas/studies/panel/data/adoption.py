"""When each unit is first treated: from a column of periods, or from one of 0 and 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Column, Labels
from mbpandas.errors import BalancingError, listing
from mbpandas.studies.panel.data.periods import Periods
from mbpandas.utils.notes import Note
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class PanelGrid:
    """Where the frame's rows lie in the table of units by periods."""

    units: pd.Index
    periods: Periods
    unit: Array  # (rows,) codes, -1 for a row that lacks its unit or its time
    period: Array

    def table(
        self, values: Array, rows: Array | slice = slice(None), empty: float = np.nan
    ) -> Array:
        """Return the values of some rows as (units, periods), column-major."""
        size = len(self.units)
        flat = np.full(size * len(self.periods.line) + 1, empty, values.dtype)
        unit = self.unit[rows]
        flat[np.where(unit < 0, -1, self.period[rows] * size + unit)] = values
        return flat[:-1].reshape(-1, size).T

    def named(self, mask: Array) -> str:
        """List some units for a message."""
        return f"{self.units.name} = {listing(self.units[mask].tolist())}"

    def note_on(self, mask: Array, finding: str) -> Note:
        """Return a note that lists some units. A report leaves their labels out."""
        return Note(f"{finding}: {self.named(mask)}.", anonymous=f"{finding}.")

    def per_unit(self, name: str, table: Array, remedy: str) -> Array:
        """Return each unit's one value, or NaN if it has none."""
        least, most = np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)
        if (varies := least < most).any():
            raise BalancingError(
                f"{name!r} must have one value for each unit, but changes where "
                f"{self.named(varies)}. {remedy}"
            )
        return least


@dataclass(frozen=True, eq=False)
class Adoption:
    """Each unit's first treated time."""

    time: Array  # on the periods' line. Infinite for never, and NaN if it is not known
    last_known: Array | None = None  # the last period at which a 0/1 column gives its state


def read_adoption(name: str, column: Column, rows: Array | slice, cells: PanelGrid) -> Adoption:
    """Read the formula's left side, whose values are those of the frame's ``rows``."""
    if isinstance(column, Labels) and column.numbers() is None:
        flags = text.yes_or_no(column)
        column = flags[0] if flags else column
    if (
        isinstance(column, np.ndarray)
        and not ((column != 0) & (column != 1) & (column == column)).any()
    ):
        table = cells.table(column.astype(float), rows)
        changes = np.fmin.reduce(table, axis=1) < np.fmax.reduce(table, axis=1)
        # With periods 0, 1, ..., a column of 0 and 1 can also be a period of first treatment.
        if changes.any() or not (cells.periods.numeric and 1 in cells.periods.line[1:]):
            return _from_flags(name, table, changes, cells)
    line = cells.periods.on_line(name, column)
    remedy = "Give the period of first treatment in all of a unit's rows, or a 0/1 column."
    time = cells.per_unit(name, cells.table(line, rows), remedy)
    never = ~np.isfinite(time) & (time != -np.inf)
    if cells.periods.numeric and not (never.any() and 0 in cells.periods.line):
        if (time == 0).any() and cells.periods.line[0] < 0 <= cells.periods.line[-1]:
            raise BalancingError(
                f"{name!r} is 0 where {cells.named(time == 0)}, which could be a period or "
                "mean never. Write never as NaN, or add a constant to both columns of times."
            )
        never |= time == 0
    return Adoption(np.where(never, np.inf, time))


def _from_flags(name: str, table: Array, changes: Array, cells: PanelGrid) -> Adoption:
    count, line = table.shape[1], cells.periods.line
    on, off = table == 1, table == 0
    first = np.where(on.any(axis=1), on.argmax(axis=1), count)
    last_off = np.where(off.any(axis=1), count - 1 - off[:, ::-1].argmax(axis=1), -1)
    if (switched := last_off > first).any():
        raise BalancingError(
            f"The treatment {name!r} switches off where {cells.named(switched)}. It must stay "
            "1 once it is 1. Drop those units, or their rows from then on, or estimate the "
            "effect of ever having been treated."
        )
    if not changes.any():
        raise BalancingError(
            f"{name!r} never changes within a unit. Give a column that is 0 before a unit is "
            "treated and 1 from then on, or else the period in which it is first treated."
        )
    time = np.append(line, np.inf)[first]
    time[(first < count) & (last_off < 0)] = -np.inf
    time[(first < count) & (last_off >= 0) & (first > last_off + 1)] = np.nan
    return Adoption(time, np.where(first < count, count, last_off))
