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
        blocks = self.coefficients.reshape(len(self.loadings), -1)
        return self.axes @ (self.loadings[arm] @ blocks)

    def _between(self, arm: int, other: int) -> Array:
        """Return the covariance of two arms' slopes on `axes`, for an error variance of 1."""
        count = len(self.loadings)
        rank = self.axes.shape[1]
        blocks = self.inverse.reshape(count, rank, count, rank)
        return np.einsum(
            "a,aibj,b->ij", self.loadings[arm], blocks, self.loadings[other], optimize=True
        )

    def derivatives(self, arm: int, gap: Array) -> list[Array]:
        """Return the derivative of ``gap @ slope(arm)`` in each row's outcome, by arm."""
        derivatives = []
        for other, (points, masses) in enumerate(zip(self.centred, self.masses, strict=True)):
            direction = self.axes @ (gap @ self.axes @ self._between(arm, other))
            derivatives.append(masses * points.scores(direction))
        return derivatives

    def regression(self, arm: int) -> Regression:
        """Return the model for one arm. It is penalised already, so use a penalty of 0."""
        total = self.masses[arm].sum()
        variances, rotation = np.linalg.eigh(self._between(arm, arm) * total)
        eigenvalues = 1 / np.maximum(variances, 1e-30)
        axes = self.axes @ rotation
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
    arm_count = len(problem.arms)
    sample_weight = problem.sample_weight
    # Scaled like this, the weights sum to the effective sample size.
    scaled_weight = sample_weight * (sample_weight.sum() / (sample_weight @ sample_weight))
    masses = [scaled_weight[rows] for rows in problem.arms]
    centred, responses = [], []
    for arm, rows in enumerate(problem.arms):
        shares = problem.shares(arm)
        centred.append(problem.points(arm).centred(shares))
        responses.append(outcome[rows] - shares @ outcome[rows])
    free_rows = max(sum(map(len, masses)) - arm_count, 1)
    saturated = bool((groups == Group.OTHER).sum() >= free_rows)
    axes, groups = narrowing_axes(centred, groups)
    narrowed = [on_axes(points, axes) for points in centred]

    loadings = np.ones((arm_count, arm_count))
    loadings[:, 1:] = positive_spectrum(np.eye(arm_count) - 1 / arm_count)[1]
    arm_grams = [points.gram(weights) for points, weights in zip(narrowed, masses, strict=True)]
    arm_moments = [
        points.total(weights * y)
        for points, weights, y in zip(narrowed, masses, responses, strict=True)
    ]
    arms = range(arm_count)
    gram = np.sum(
        [np.kron(np.outer(loadings[arm], loadings[arm]), arm_grams[arm]) for arm in arms],
        axis=0,
    )
    moments = np.sum([np.kron(loadings[arm], arm_moments[arm]) for arm in arms], axis=0)
    squares = sum(weights @ y**2 for weights, y in zip(masses, responses, strict=True))

    # Each slope's prior SD is relative to its group's. Only balanced columns deviate by arm.
    deviations = (groups == Group.OTHER) + PICKED_DEVIATION * (groups == Group.PREDICTS_OUTCOME)
    prior_sds = np.append(np.ones(len(groups)), np.tile(deviations, arm_count - 1))
    groups = np.append(groups, np.full(len(groups) * (arm_count - 1), Group.ARM_DEVIATION))
    scaling = np.outer(prior_sds, prior_sds)
    rows_left = scaled_weight.sum() - arm_count
    inverse = scaling * linear_inverse(
        scaling * gram, prior_sds * moments, squares, rows_left, groups, saturated
    )
    return JointRidge(centred, masses, responses, axes, loadings, inverse, inverse @ moments)
