"""Correct a weighted mean for the imbalance that is left, by ridge regression.

With g an arm's gap to the target and b the ridge slope of y on z, the estimate is
μ - g'b. The penalty is the one with the least leave-one-out error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.influence import LEAST_SPARE, Influence, widened
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Problem

# Relative to the mean variance of z: from least squares to almost no slope at all.
PENALTIES = np.logspace(-6, 3, 28)


@dataclass(frozen=True, eq=False)
class Ridge:
    """A ridge regression with an unpenalised intercept."""

    centred: Points
    half_inverse: Array  # V with VV' = (C + penalty)⁻¹ on the span of the rows
    slope: Array


def fit_ridge(points: Points, shares: Array, outcome: Array) -> Ridge:
    """Regress ``outcome`` on the points, with row weights that sum to 1."""
    centred = points.centred(shares)
    response = outcome - shares @ outcome
    eigenvalues, axes = centred.spectrum(shares)
    moments = centred.total(shares * response) @ axes
    penalties = PENALTIES * eigenvalues.sum() / points.shape[1]
    inverses = 1 / (eigenvalues[:, None] + penalties)
    errors = np.zeros(len(penalties))
    for block in centred.blocks():
        scores = centred.take(block).project(axes)
        residuals = response[block, None] - scores @ (moments[:, None] * inverses)
        spare = 1 - shares[block, None] * (1 + scores**2 @ inverses)
        errors += shares[block] @ (residuals / np.maximum(spare, 1e-12)) ** 2
    best = inverses[:, errors.argmin()]
    return Ridge(centred, axes * np.sqrt(best), axes @ (best * moments))


def remaining_bias(
    problem: Problem, arm: int, gap: Array, outcome: Array, columns: Array | None = None
) -> float:
    """Return g'b, the estimated bias of an arm's weighted mean."""
    points = problem.points(arm).select(columns)
    ridge = fit_ridge(points, problem.shares(arm), outcome[problem.arms[arm]])
    return float(gap @ widened(ridge.slope, columns, len(gap)))


def augmented_mean(
    problem: Problem, arm: int, solution: ArmWeights, outcome: Array, power: float
) -> Influence:
    """Return the influence of μ - g'b, which is linear in the outcome."""
    rows, shares = problem.arms[arm], problem.shares(arm)
    points, y = problem.points(arm).select(solution.selected), outcome[rows]
    ridge, gap = fit_ridge(points, shares, y), points.total(solution.weights)
    pull = ridge.half_inverse @ (gap @ ridge.half_inverse)
    coefficients = solution.weights - shares * ridge.centred.scores(pull)
    residuals = y - shares @ y - ridge.centred.scores(ridge.slope)
    leverage = shares * (1 + ridge.centred.squared_lengths(ridge.half_inverse))
    # HC3 gives the leave-one-out residuals. With K > n these rest on a tiny 1 - h,
    # so it gets a lower floor here than in the weights' own regression.
    residuals /= np.maximum(1 - leverage, LEAST_SPARE**4) ** power
    return Influence(
        float(solution.weights @ y - gap @ ridge.slope),
        rows,
        coefficients * residuals,
        widened(ridge.slope, solution.selected, len(problem.scale)),
    )
