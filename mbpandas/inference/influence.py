"""Influence functions of a weighted mean that allow for the weights being estimated.

Each is the derivative of the mean in a row's log sampling weight, with the row's own
part divided by (1 - leverage)^power: 0, ½ and 1 give HC0, HC2 and HC3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.ridge import Groups, Regression, regress
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Propensity

POWERS = {"HC0": 0.0, "HC2": 0.5, "HC3": 1.0}
LEAST_SPARE = 1e-3
CERTAIN = 1e-6


@dataclass(frozen=True, eq=False)
class Influence:
    """One arm's mean outcome, and how the rows bear on it."""

    mean: float
    rows: slice  # the rows of the problem that `direct` covers
    direct: Array
    target_slope: Array | None = None  # (K,) derivative in the target's mean of z
    target_scores: Array | None = None  # in its place, a centred prediction for each target row


def inflated(terms: Array, leverage: Array, power: float) -> Array:
    """Undo the shrinking of residuals toward zero at rows of high leverage."""
    if not power:
        return terms
    spare = 1 - leverage
    np.maximum(spare, LEAST_SPARE, out=spare)
    spare **= power
    return np.divide(terms, spare, out=spare)


def widened(slope: Array, columns: Array | None, width: int) -> Array:
    """Place the slopes of some columns among zeros for the others."""
    if columns is None:
        return slope
    full = np.zeros(width)
    full[columns] = slope
    return full


def weighted_mean(
    problem: Problem, arm: int, solution: ArmWeights, outcome: Array, power: float
) -> Influence:
    """Return the influence of an arm's weighted mean of ``outcome`` (all rows)."""
    rows, weights = problem.arms[arm], solution.weights
    mean = float(weights @ outcome[rows])
    match solution.sensitivity:
        case Calibration() as calibration:
            fitted, penalty = calibrating_regression(problem, arm, calibration, outcome)
            direct = fitted.residuals(penalty)
            direct -= weights @ direct
            direct *= weights
            direct = inflated(direct, fitted.leverage(penalty), power) if power else direct
            slope = widened(fitted.slope(penalty), calibration.columns, len(problem.scale))
            return Influence(mean, rows, direct, slope)
        case Propensity() as model:
            terms, leverage, _ = scored(model, rows, weights, outcome[rows] - mean)
            return Influence(mean, slice(None), inflated(terms, leverage, power))
    centred = outcome[rows] - mean
    power = 0.0 if arm == problem.focal else power
    return Influence(mean, rows, inflated(weights * centred, weights, power))


def calibrating_regression(
    problem: Problem, arm: int, calibration: Calibration, outcome: Array
) -> tuple[Regression, float]:
    """Balancing acts as a ridge regression of y on z, weighted by the weights' slopes."""
    points, total = problem.points(arm).select(calibration.columns), calibration.slopes.sum()
    fitted = regress(points, calibration.slopes / total, outcome[problem.arms[arm]])
    return fitted, calibration.ridge / total


def scored(
    model: Propensity, rows: slice, weights: Array, centred: Array, groups: Groups | None = None
) -> tuple[Array, Array, Array]:
    """Return every row's influence by way of the propensity score, and two leverages.

    The first is that of the score's model. The second is how far a row's weight absorbs
    its own outcome, which is nearly 1 for the only control that has some level.
    """
    design = Points.of(model.design)
    eigenvalues, axes = design.spectrum(model.curvature)
    half_inverse = axes / np.sqrt(eigenvalues)
    pull = (weights * centred * model.log_slopes[rows]) @ model.design[rows]
    terms = model.score * design.scores(half_inverse @ (pull @ half_inverse))
    terms[rows] += weights * centred
    lengths = design.squared_lengths(half_inverse)
    leverage, absorbed = model.curvature * lengths, np.zeros(len(lengths))
    absorbed[rows] = np.abs(model.score * model.log_slopes * lengths)[rows]
    if groups is not None:  # A cluster acts as one row at its mean.
        sums = (groups.totals(model.curvature * design.scores(axis)) for axis in half_inverse.T)
        mass = np.maximum(groups.totals(model.curvature), 1e-300)
        leverage = np.maximum(leverage, sum(total**2 for total in sums) / mass)
    # A row whose arm is certain has leverage on a direction that moves no weight.
    certain = model.curvature < CERTAIN * model.curvature.mean()
    leverage[certain] = absorbed[certain] = 0.0
    leverage[rows] = np.maximum(leverage[rows], weights)
    return terms, leverage, np.maximum(leverage, absorbed)
