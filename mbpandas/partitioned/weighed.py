"""The pass that follows the solver: what the weights are like, and the means that they give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.fitting.fit import ArmSize
from mbpandas.partitioned.layout import Layout
from mbpandas.partitioned.passes import Largest, Passes, Scatter, Sums
from mbpandas.partitioned.ridge_sums import Model, model_of, scatter_of
from mbpandas.partitioned.space import Space
from mbpandas.sample import Array
from mbpandas.weighting.problem import Solution


@dataclass(frozen=True, eq=False)
class Weighed:
    """A frame with its weights. All that follows needs only this."""

    layout: Layout
    space: Space
    passes: Passes
    solution: Solution
    focal: int | None
    sums: Sums  # by arm

    @property
    def reweighted(self) -> list[int]:
        return [arm for arm in range(len(self.solution)) if arm != self.focal]

    @property
    def targeted(self) -> list[int]:
        """The arms whose rows make up the target."""
        if self.layout.design.sample.outside is not None:
            return []
        return self.reweighted if self.focal is None else [self.focal]

    def size(self, arm: int) -> ArmSize:
        own = self.sums[arm]
        return ArmSize(
            self.layout.arms[arm].rows, own["squares"], own["cubes"], own["largest"].value
        )

    def gap(self, arm: int) -> Array:
        return self.sums[arm]["weights"].means[:-1]

    def mean(self, arm: int) -> float:
        return float(self.sums[arm]["weights"].means[-1])

    def basis_moments(self, arm: int) -> tuple[Array, Array]:
        """Return an arm's weighted means of the basis, and the mean squares about them."""
        found = self.sums[arm]["basis"]
        return found.means, found.cov.diagonal()

    def model(self, arm: int, weighted_by: str) -> Model:
        """Return an arm's regression under its "weights", "slopes" or sampling weights."""
        space = self.space
        scale = space.scale if space.root is None else np.ones(len(space.root))
        if weighted_by != "base":
            return model_of(arm, weighted_by, self.sums[arm][weighted_by], scale)
        own, turn = (
            self.layout.arms[arm].scatter,
            np.zeros((len(scale) + 1, len(space.target) + 1)),
        )
        turn[:-1, :-1], turn[-1, -1] = np.diag(scale) if space.root is None else space.root, 1
        means = turn @ (own.means - np.append(space.target, 0))
        return model_of(
            arm, "base", Scatter(own.mass, means, turn @ own.products @ turn.T), scale
        )


def weigh(
    layout: Layout, space: Space, passes: Passes, solution: Solution, focal: int | None
) -> Weighed:
    """Make the pass."""
    return Weighed(layout, space, passes, solution, focal, passes(partial(_sum, space)))


def _sum(space: Space, part: pd.DataFrame) -> Sums:
    sums = {}
    for arm, rows in space(part).items():
        p, found = rows.weights, scatter_of(rows, rows.weights)
        if space.root is None and space.scale.all():  # z then says all there is of the basis.
            products = found.products[:-1, :-1] / space.scale / space.scale[:, None]
            basis = Scatter(found.mass, space.target + found.means[:-1] / space.scale, products)
        else:
            basis = Scatter.of(rows.x, p)
        sums[arm] = {
            "weights": found,
            "slopes": found if rows.slopes is p else scatter_of(rows, rows.slopes),
            "basis": basis,
            "squares": p @ p,
            "cubes": p * p @ p,
            "largest": Largest(p.max()),
        }
    return sums


def partition_weights(space: Space, part: pd.DataFrame) -> pd.Series:
    """Return a partition's weights, with NaN for a dropped row."""
    weights = np.full(len(part), np.nan)
    with np.errstate(under="ignore"):
        for rows in space(part).values():
            weights[rows.positions] = rows.weights
    if space.recipe.reader.roles.weight is not None:
        weights[space.recipe.reader(part)[1].zero_weight] = 0.0
    return pd.Series(weights, part.index, name="weights")
