"""Transform a partition's rows to z, the basis centred on the target and standardised."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mbpandas.dask.reading.basis import BasisBuilder
from mbpandas.inference.arm import ArmRows
from mbpandas.inference.held_out import Clusters
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.losses import LOSSES


@dataclass(frozen=True, eq=False)
class PartitionRows(ArmRows):
    """One arm's rows of one partition."""

    x: Array  # the basis
    positions: Array  # in the partition


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map z = (x - target) * scale, or z = root @ (x - target) for another metric."""

    builder: BasisBuilder
    target: Array
    scale: Array
    root: Array | None
    loss: str
    masses: list[float]  # each arm's sum of sampling weights
    # By arm: the dual parameters θ, and the sum of the weights before normalising.
    solved: dict[int, tuple[Array, float]] = field(default_factory=dict)

    def points(self, x: Array) -> Points:
        if self.root is None:
            return Points(x, self.target, self.scale)
        return Points.of(Points(x, self.target, np.ones(len(self.target))).project(self.root.T))

    def __call__(self, part: pd.DataFrame) -> dict[int, PartitionRows]:
        """Return the partition's rows by arm, with their z and their weights."""
        block = self.builder(part)
        if block is None:
            return {}
        loss = LOSSES[self.loss]
        by_arm = {}
        for arm, rows in enumerate(block.arms):
            if rows.stop == rows.start:
                continue
            x = block.basis.values[rows]
            points = self.points(x)
            weights = slopes = sample_weight = block.sample_weight[rows]
            if arm in self.solved:
                theta, mass = self.solved[arm]
                ratios = loss.conjugate(points.scores(theta))[1]
                weights = slopes = sample_weight * ratios / mass
                if self.loss != "entropy":
                    slopes = sample_weight * loss.slope(ratios) / mass
            positions = block.table.rows[block.order[rows]]
            clusters = Clusters(block.cluster[rows]) if self.builder.counts.clusters else None
            y = block.outcome[rows]
            arm_mass = self.masses[arm]
            by_arm[arm] = PartitionRows(
                points, y, sample_weight, arm_mass, weights, slopes, clusters, x, positions
            )
        return by_arm
