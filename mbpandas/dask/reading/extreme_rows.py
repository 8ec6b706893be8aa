"""A few rows on which the checks of a basis come out as they would on all rows.

They hold each column's extremes in each arm, a third value if it has one, and a row that
tells it from each other column. So a column is constant, two-valued or a copy in these rows
just if it is so in the frame.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.sample import Array, arm_slices


@dataclass(frozen=True, eq=False)
class ExtremeRows:
    """Rows of [arm, sampling weight, cluster, outcome, basis], sorted by arm."""

    rows: Array

    def __add__(self, other: ExtremeRows) -> ExtremeRows:
        rows = by_arm([self.rows, other.rows])
        arms = arm_slices(np.bincount(rows[:, 0].astype(int)))
        return ExtremeRows(rows[extreme_rows(list(rows.T[2:]), arms)])


def by_arm(parts: list[Array]) -> Array:
    """Stack rows, and sort them by their first column."""
    rows = np.vstack(parts)
    return rows[np.argsort(rows[:, 0], kind="stable")]


def extreme_rows(columns: list[Array], arms: tuple[slice, ...]) -> list[int]:
    """Return the positions of the witnesses among some rows."""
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
