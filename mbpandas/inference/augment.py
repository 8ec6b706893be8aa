"""Correct a weighted mean for the imbalance that is left, by ridge regression.

With g an arm's gap to the target and b the ridge slope of y on z, the estimate is
μ - g'b. The penalty is the one with the least leave-one-out error. Where only some columns
were balanced, the others enter with a heavier penalty, chosen the same way: they carry
the bias if the outcome depends on them, and only noise if it does not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.influence import LEAST_SPARE, Influence
from mbpandas.sample import Array
from mbpandas.weighting.points import Points, row_blocks
from mbpandas.weighting.problem import ArmWeights, Problem

# Relative to the mean variance of z: from least squares to almost no slope at all.
PENALTIES = np.logspace(-6, 3, 28)
# What the columns that were not balanced may be multiplied by.
DISCOUNTS = (0.0, 0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True, eq=False)
class Ridge:
    """A ridge regression with an unpenalised intercept."""

    centred: Points
    half_inverse: Array  # V with VV' = (C + penalty)⁻¹ on the span of the rows
    slope: Array
    error: float  # the mean squared leave-one-out residual


def fit_ridge(points: Points, shares: Array, outcome: Array, favoured: Array | None) -> Ridge:
    """Regress ``outcome`` on the points, with row weights that sum to 1."""
    centred, response = points.centred(shares), outcome - shares @ outcome
    if favoured is None or len(favoured) == points.shape[1]:
        return _ridge(centred, shares, response)
    fits = []
    for discount in DISCOUNTS:
        factors = np.full(points.shape[1], discount)
        factors[favoured] = 1.0
        fit = _ridge(replace(centred, scale=centred.scale * factors), shares, response)
        half_inverse = factors[:, None] * fit.half_inverse
        fits.append(Ridge(centred, half_inverse, factors * fit.slope, fit.error))
    return min(fits, key=lambda fit: fit.error)


def _ridge(centred: Points, shares: Array, response: Array) -> Ridge:
    eigenvalues, axes = centred.spectrum(shares)
    moments = centred.total(shares * response) @ axes
    penalties = PENALTIES * eigenvalues.sum() / max(np.count_nonzero(centred.scale), 1)
    inverses = 1 / (eigenvalues[:, None] + penalties)
    errors = np.zeros(len(penalties))
    for block in row_blocks(len(shares), centred.shape[1] + 3 * len(penalties)):
        scores = centred.take(block).project(axes)
        residuals = response[block, None] - scores @ (moments[:, None] * inverses)
        spare = 1 - shares[block, None] * (1 + scores**2 @ inverses)
        errors += shares[block] @ (residuals / np.maximum(spare, 1e-12)) ** 2
    best = inverses[:, errors.argmin()]
    return Ridge(centred, axes * np.sqrt(best), axes @ (best * moments), errors.min())


def remaining_bias(
    problem: Problem, arm: int, gap: Array, outcome: Array, selected: Array | None = None
) -> float:
    """Return g'b, the estimated bias of an arm's weighted mean."""
    y = outcome[problem.arms[arm]]
    return float(gap @ fit_ridge(problem.points(arm), problem.shares(arm), y, selected).slope)


def augmented_mean(
    problem: Problem, arm: int, solution: ArmWeights, outcome: Array, power: float
) -> Influence:
    """Return the influence of μ - g'b, which is linear in the outcome."""
    rows, shares = problem.arms[arm], problem.shares(arm)
    points, y = problem.points(arm), outcome[rows]
    ridge, gap = fit_ridge(points, shares, y, solution.selected), points.total(solution.weights)
    pull = ridge.half_inverse @ (gap @ ridge.half_inverse)
    coefficients = solution.weights - shares * ridge.centred.scores(pull)
    residuals = y - shares @ y - ridge.centred.scores(ridge.slope)
    leverage = shares * (1 + ridge.centred.squared_lengths(ridge.half_inverse))
    # HC3 gives the leave-one-out residuals. With K > n these rest on a tiny 1 - h,
    # so it gets a lower floor here than in the weights' own regression.
    residuals /= np.maximum(1 - leverage, LEAST_SPARE**4) ** power
    mean = float(solution.weights @ y - gap @ ridge.slope)
    return Influence(mean, rows, coefficients * residuals, ridge.slope)
