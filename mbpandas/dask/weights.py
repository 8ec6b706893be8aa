"""The pass after the solver, which sums the weights' diagnostics and the weighted means."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.passes import Largest, Passes, Scatter, Sums
from mbpandas.dask.reading.moments import FrameMoments
from mbpandas.dask.ridge import scatter_of
from mbpandas.fitting.fit import ArmSize
from mbpandas.inference.arm import RowWeights
from mbpandas.utils.sample import Array
from mbpandas.weighting.metric import mixing
from mbpandas.weighting.problem import Problem, Solution


@dataclass(frozen=True, eq=False)
class WeightedFrame:
    """A Dask frame with its fitted weights: the input to balance tables and inference."""

    moments: FrameMoments
    coordinates: Coordinates
    passes: Passes
    problem: Problem  # on the sample of rows, in the fit's coordinates
    solution: Solution
    sums: Sums  # by arm

    @property
    def focal(self) -> int | None:
        return self.problem.focal

    @property
    def reweighted(self) -> list[int]:
        return self.problem.reweighted

    @property
    def targeted(self) -> list[int]:
        """The arms whose rows make up the target."""
        if self.moments.design.sample.external is not None:
            return []
        return self.reweighted if self.focal is None else [self.focal]

    def size(self, arm: int) -> ArmSize:
        sums = self.sums[arm]
        return ArmSize(
            self.moments.arms[arm].rows, sums["squares"], sums["cubes"], sums["largest"].value
        )

    def gap(self, arm: int) -> Array:
        return self.sums[arm]["weights"].means[:-1]

    def mean(self, arm: int) -> float:
        return float(self.sums[arm]["weights"].means[-1])

    def basis_moments(self, arm: int) -> tuple[Array, Array]:
        """Return an arm's weighted means of the basis, and the mean squares about them."""
        scatter = self.sums[arm]["basis"]
        return scatter.means, scatter.cov.diagonal()

    def scatter(self, arm: int, by: RowWeights) -> Scatter:
        """Return an arm's means and cross-products of [z, y], under the weights ``by``."""
        if by != "shares":
            return self.sums[arm][by]
        unweighted = self.moments.arms[arm].scatter
        coordinates = self.coordinates
        root = np.diag(coordinates.scale) if coordinates.root is None else coordinates.root
        transform = np.zeros(np.add(root.shape, 1))
        transform[:-1, :-1] = root
        transform[-1, -1] = 1
        means = transform @ (unweighted.means - np.append(coordinates.target, 0))
        return Scatter(1.0, means, transform @ unweighted.cov @ transform.T)


def weigh(
    moments: FrameMoments,
    coordinates: Coordinates,
    passes: Passes,
    plain: Problem,
    solution: Solution,
) -> WeightedFrame:
    """Sum each arm's weighted moments. ``plain`` is the problem on the sampled rows."""
    z = coordinates.points(plain.features)
    problem = replace(plain, features=z.values, target=z.center, scale=z.scale)
    problem = replace(problem, mixing=mixing(coordinates.root, plain.scale))
    return WeightedFrame(
        moments, coordinates, passes, problem, solution, passes(partial(_sum, coordinates))
    )


def _sum(coordinates: Coordinates, part: pd.DataFrame) -> Sums:
    sums = {}
    for arm, rows in coordinates(part).items():
        weights = rows.weights
        scatter = scatter_of(rows, rows.weights)
        if coordinates.root is None and coordinates.scale.all():
            # The basis's moments can then be recovered from those of z.
            products = (
                scatter.products[:-1, :-1] / coordinates.scale / coordinates.scale[:, None]
            )
            basis = Scatter(
                scatter.mass,
                coordinates.target + scatter.means[:-1] / coordinates.scale,
                products,
            )
        else:
            basis = Scatter.of(rows.x, weights)
        sums[arm] = {
            "weights": scatter,
            "slopes": scatter if rows.slopes is weights else scatter_of(rows, rows.slopes),
            "basis": basis,
            "squares": weights @ weights,
            "cubes": weights * weights @ weights,
            "largest": Largest(weights.max(), rows.x[weights.argmax()].copy()),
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
