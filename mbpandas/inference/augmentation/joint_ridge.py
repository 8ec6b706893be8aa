"""The outcome model that follows a search: one ridge regression for all arms.

An arm's slope is a common one plus a deviation. The deviations have a penalty of their own, so
the data decide how far the arms' slopes are shrunk towards each other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.augmentation.grouped_ridge import (
    Group,
    linear_inverse,
    narrowing_axes,
    on_axes,
)
from mbpandas.inference.augmentation.ridge import Regression
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.problem import Problem

# Effects vary most with what predicts the outcome, so those columns' deviations have this many
# times the prior SD. A penalty of their own would extrapolate worse under poor overlap.
PICKED_DEVIATION = 2.0


@dataclass(frozen=True, eq=False)
class JointRidge:
    """The fitted model. Coefficients are in blocks of r: common slopes, then deviations."""

    centred: list[Points]  # each arm's rows, about their own mean
    masses: list[Array]  # row weights, which sum over all arms to the effective sample size
    responses: list[Array]
    axes: Array  # (K, r)
    loadings: Array  # (arms, arms) how each arm's slope is made of the blocks
    inverse: Array  # of the penalised Gram matrix
    coefficients: Array

    def slope(self, arm: int) -> Array:
        return self.axes @ (
            self.loadings[arm] @ self.coefficients.reshape(len(self.loadings), -1)
        )

    def _between(self, arm: int, other: int) -> Array:
        """Return the covariance of two arms' slopes on `axes`, for an error variance of 1."""
        count, rank = len(self.loadings), self.axes.shape[1]
        blocks = self.inverse.reshape(count, rank, count, rank)
        return np.einsum(
            "a,aibj,b->ij", self.loadings[arm], blocks, self.loadings[other], optimize=True
        )

    def derivatives(self, arm: int, gap: Array) -> list[Array]:
        """Return the derivative of ``gap @ slope(arm)`` in each row's outcome, by arm."""
        return [
            masses * points.scores(self.axes @ (gap @ self.axes @ self._between(arm, other)))
            for other, (points, masses) in enumerate(
                zip(self.centred, self.masses, strict=True)
            )
        ]

    def regression(self, arm: int) -> Regression:
        """Return the model for one arm. It is penalised already, so use a penalty of 0."""
        total = self.masses[arm].sum()
        variances, turn = np.linalg.eigh(self._between(arm, arm) * total)
        eigenvalues, axes = 1 / np.maximum(variances, 1e-30), self.axes @ turn
        moments = eigenvalues * (self.slope(arm) @ axes)
        return Regression(
            self.centred[arm],
            self.masses[arm] / total,
            self.responses[arm],
            eigenvalues,
            axes,
            moments,
        )


def fit_joint_ridge(problem: Problem, outcome: Array, groups: Array) -> JointRidge:
    """Fit the model under the sampling weights. ``groups`` has each column's `Group`."""
    count, base = len(problem.arms), problem.sample_weight
    worth = base * (base.sum() / (base @ base))
    masses, shares = [worth[rows] for rows in problem.arms], map(problem.shares, range(count))
    centred, responses = [], []
    for arm, (rows, own) in enumerate(zip(problem.arms, shares, strict=True)):
        centred.append(problem.points(arm).centred(own))
        responses.append(outcome[rows] - own @ outcome[rows])
    saturated = bool((groups == Group.OTHER).sum() >= max(sum(map(len, masses)) - count, 1))
    axes, groups = narrowing_axes(centred, groups)
    narrowed = [on_axes(points, axes) for points in centred]
    grams = [points.gram(weights) for points, weights in zip(narrowed, masses, strict=True)]
    totals = [p.total(w * y) for p, w, y in zip(narrowed, masses, responses, strict=True)]
    loadings = np.ones((count, count))
    loadings[:, 1:] = positive_spectrum(np.eye(count) - 1 / count)[1]
    gram = np.sum(
        [np.kron(np.outer(h, h), g) for h, g in zip(loadings, grams, strict=True)], axis=0
    )
    moments = np.sum(
        [np.kron(h, total) for h, total in zip(loadings, totals, strict=True)], axis=0
    )
    squares = sum(weights @ y**2 for weights, y in zip(masses, responses, strict=True))
    # The prior SD of each slope, relative to its group's. Only balanced columns deviate.
    deviations = (groups == Group.OTHER) + PICKED_DEVIATION * (groups == Group.PREDICTS_OUTCOME)
    sizes = np.append(np.ones(len(groups)), np.tile(deviations, count - 1))
    groups = np.append(groups, np.full(len(groups) * (count - 1), Group.ARM_DEVIATION))
    scaling, rows_left = np.outer(sizes, sizes), worth.sum() - count
    inverse = scaling * linear_inverse(
        scaling * gram, sizes * moments, squares, rows_left, groups, saturated
    )
    return JointRidge(centred, masses, responses, axes, loadings, inverse, inverse @ moments)
