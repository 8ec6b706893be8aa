"""The table of units by periods, and where the frame's rows lie in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mbpandas.design.times.periods import Periods
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.notes import Note
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class PanelGrid:
    """Where the frame's rows lie in the table of units by periods."""

    units: pd.Index
    periods: Periods
    unit_codes: Array  # (rows,) -1 for a row that lacks its unit or its time
    period_codes: Array  # (rows,)

    @property
    def has_rows(self) -> Array:
        """Marks the units that have a row in the table."""
        return np.bincount(self.unit_codes + 1, minlength=len(self.units) + 1)[1:] > 0

    def pivot(
        self, values: Array, rows: Array | slice = slice(None), empty: float = np.nan
    ) -> Array:
        """Return the values of some rows as a column-major table of (units, periods)."""
        unit_count = len(self.units)
        unit_codes = self.unit_codes[rows]
        # The extra entry at the end takes the rows that have no place in the table.
        flat = np.full(unit_count * len(self.periods.times) + 1, empty, values.dtype)
        places = np.where(unit_codes < 0, -1, self.period_codes[rows] * unit_count + unit_codes)
        flat[places] = values
        return flat[:-1].reshape(-1, unit_count).T

    def list_units(self, mask: Array) -> str:
        """List some units for a message."""
        return f"{self.units.name} = {listing(self.units[mask].tolist())}"

    def note_on(self, mask: Array, finding: str) -> Note:
        """Return a note that lists some units. A report leaves their labels out."""
        return Note(f"{finding}: {self.list_units(mask)}.", anonymous=f"{finding}.")

    def per_unit(self, name: str, table: Array, remedy: str) -> Array:
        """Return the value that each unit has in all its periods, or NaN if it has none."""
        lowest = np.fmin.reduce(table, axis=1)
        varies = lowest < np.fmax.reduce(table, axis=1)
        if varies.any():
            raise BalancingError(
                f"{name!r} must have one value for each unit, but changes where "
                f"{self.list_units(varies)}. {remedy}"
            )
        return lowest
