"""The coordinates z that a fit works in, and a partition's rows of each arm in them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mbpandas.dask.reading.basis import BasisBuilder
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.losses import LOSSES


@dataclass(frozen=True, eq=False)
class ArmRows:
    """One arm's rows of one partition."""

    x: Array  # the basis
    points: Points  # z
    y: Array
    cluster: Array
    base: Array
    weights: Array  # p, once they are known
    slopes: Array  # ∂p/∂η
    positions: Array  # in the partition


@dataclass(frozen=True, eq=False)
class Coordinates:
    """z = (x - target) * scale, or under another metric its root times x - target."""

    builder: BasisBuilder
    target: Array
    scale: Array
    root: Array | None
    loss: str
    solved: dict[int, tuple[Array, float]] = field(default_factory=dict)  # θ, and Σ q w

    def points(self, x: Array) -> Points:
        if self.root is None:
            return Points(x, self.target, self.scale)
        return Points.of(Points(x, self.target, np.ones(len(self.target))).project(self.root.T))

    def __call__(self, part: pd.DataFrame) -> dict[int, ArmRows]:
        """Return the arms that the partition holds."""
        block, loss, found = self.builder(part), LOSSES[self.loss], {}
        for arm, rows in enumerate(block.arms if block else ()):
            if block is None or rows.stop == rows.start:
                continue
            points = self.points(x := block.basis.values[rows])
            weights = slopes = base = block.base[rows]
            if arm in self.solved:
                theta, mass = self.solved[arm]
                raw = loss.conjugate(points.scores(theta))[1]
                weights = slopes = base * raw / mass
                if self.loss != "entropy":
                    slopes = base * loss.slope(raw) / mass
            positions = block.table.rows[block.order[rows]]
            found[arm] = ArmRows(
                x,
                points,
                block.outcome[rows],
                block.cluster[rows],
                base,
                weights,
                slopes,
                positions,
            )
        return found
