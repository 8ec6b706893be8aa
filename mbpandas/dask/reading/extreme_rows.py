"""Choose a few rows on which the checks of the basis give the same result as on all rows.

They include each column's minimum and maximum in each arm, a third value if it has one, and
a row where it differs from each other column. So a column is constant, binary or a duplicate
in these rows if and only if it is so in the whole frame.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mbpandas.utils.sample import Array, arm_slices


@dataclass(frozen=True, eq=False)
class SampledRows:
    """Some rows of the frame, sorted by arm."""

    rows: Array  # [arm, sampling weight, cluster, outcome, basis]
    variables: pd.DataFrame  # the columns that the covariates are made of

    def take(self, positions: Array | list[int]) -> SampledRows:
        return SampledRows(self.rows[positions], self.variables.iloc[positions])


@dataclass(frozen=True, eq=False)
class ExtremeRows:
    """The chosen rows of some partitions. Adding two sets chooses again from their union."""

    sampled: SampledRows

    def __add__(self, other: ExtremeRows) -> ExtremeRows:
        both = by_arm([self.sampled, other.sampled])
        arms = arm_slices(np.bincount(both.rows[:, 0].astype(int)))
        return ExtremeRows(both.take(extreme_rows(list(both.rows.T[2:]), arms)))


def by_arm(parts: list[SampledRows]) -> SampledRows:
    """Join some rows, and sort them by arm."""
    rows = np.vstack([part.rows for part in parts])
    variables = pd.concat(
        [part.variables for part in parts if len(part.rows)], ignore_index=True
    )
    return SampledRows(rows, variables).take(np.argsort(rows[:, 0], kind="stable"))


def extreme_rows(columns: list[Array], arms: tuple[slice, ...]) -> list[int]:
    """Return the positions of the rows that the checks of the basis need."""
    picked = set[int]()
    for column in columns:
        ends = []
        for rows in arms:
            if rows.stop > rows.start:
                ends.append(rows.start + int(column[rows].argmin()))
                ends.append(rows.start + int(column[rows].argmax()))
        picked.update(ends)
        values = np.unique(column[ends])
        if len(values) == 2:  # A third value would show that the column is not binary.
            picked.add(int(((column != values[0]) & (column != values[1])).argmax()))
    # Columns that are equal in the picked rows get a row that tells them apart, if any does.
    alike = [list(range(len(columns)))]
    while alike:
        positions = sorted(picked)
        groups = dict[bytes, list[int]]()
        for j in alike.pop():
            groups.setdefault((columns[j][positions] + 0.0).tobytes(), []).append(j)
        for first, *others in groups.values():
            differences = ((j, columns[j] != columns[first]) for j in others)
            unlike = {j: int(mask.argmax()) for j, mask in differences if mask.any()}
            picked.update(unlike.values())
            if len(unlike) > 1:
                alike.append(list(unlike))
    return sorted(picked)
