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
        held = [(rows.start, column[rows]) for rows in arms if rows.stop > rows.start]
        ends = [start + int(j) for start, own in held for j in (own.argmin(), own.argmax())]
        picked.update(ends)
        if len(values := np.unique(column[ends])) == 2:
            picked.add(int(((column != values[0]) & (column != values[1])).argmax()))
    alike = [list(range(len(columns)))]
    while alike:
        rows, groups = sorted(picked), dict[bytes, list[int]]()
        for j in alike.pop():
            groups.setdefault((columns[j][rows] + 0.0).tobytes(), []).append(j)
        for first, *others in groups.values():
            differences = ((j, columns[j] != columns[first]) for j in others)
            unlike = {j: int(mask.argmax()) for j, mask in differences if mask.any()}
            picked.update(unlike.values())
            alike += [list(unlike)] * (len(unlike) > 1)
    return sorted(picked)
