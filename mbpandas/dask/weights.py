"""The pass that follows the solver: what the weights are like, and the means that they give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.passes import Largest, Passes, Scatter, Sums
from mbpandas.dask.reading.moments import FrameMoments
from mbpandas.dask.ridge import Model, model_of, scatter_of
from mbpandas.fitting.fit import ArmSize
from mbpandas.sample import Array
from mbpandas.weighting.problem import Solution


@dataclass(frozen=True, eq=False)
class WeightedFrame:
    """A frame with its weights. All that follows needs only this."""

    moments: FrameMoments
    coordinates: Coordinates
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
        if self.moments.design.sample.external is not None:
            return []
        return self.reweighted if self.focal is None else [self.focal]

    def size(self, arm: int) -> ArmSize:
        own = self.sums[arm]
        return ArmSize(
            self.moments.arms[arm].rows, own["squares"], own["cubes"], own["largest"].value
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
        coordinates = self.coordinates
        scale = (
            coordinates.scale if coordinates.root is None else np.ones(len(coordinates.root))
        )
        if weighted_by != "base":
            return model_of(arm, weighted_by, self.sums[arm][weighted_by], scale)
        own, turn = (
            self.moments.arms[arm].scatter,
            np.zeros((len(scale) + 1, len(coordinates.target) + 1)),
        )
        turn[:-1, :-1], turn[-1, -1] = (
            np.diag(scale) if coordinates.root is None else coordinates.root,
            1,
        )
        means = turn @ (own.means - np.append(coordinates.target, 0))
        return model_of(
            arm, "base", Scatter(own.mass, means, turn @ own.products @ turn.T), scale
        )


def weigh(
    moments: FrameMoments,
    coordinates: Coordinates,
    passes: Passes,
    solution: Solution,
    focal: int | None,
) -> WeightedFrame:
    """Make the pass."""
    return WeightedFrame(
        moments, coordinates, passes, solution, focal, passes(partial(_sum, coordinates))
    )


def _sum(coordinates: Coordinates, part: pd.DataFrame) -> Sums:
    sums = {}
    for arm, rows in coordinates(part).items():
        p, found = rows.weights, scatter_of(rows, rows.weights)
        if (
            coordinates.root is None and coordinates.scale.all()
        ):  # z then says all there is of the basis.
            products = found.products[:-1, :-1] / coordinates.scale / coordinates.scale[:, None]
            basis = Scatter(
                found.mass, coordinates.target + found.means[:-1] / coordinates.scale, products
            )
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


def partition_weights(coordinates: Coordinates, part: pd.DataFrame) -> pd.Series:
    """Return a partition's weights, with NaN for a dropped row."""
    weights = np.full(len(part), np.nan)
    with np.errstate(under="ignore"):
        for rows in coordinates(part).values():
            weights[rows.positions] = rows.weights
    if coordinates.builder.reader.roles.weight is not None:
        weights[coordinates.builder.reader(part)[1].zero_weight] = 0.0
    return pd.Series(weights, part.index, name="weights")
