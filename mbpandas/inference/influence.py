"""Influence functions of a weighted mean that allow for the weights being estimated.

Each is the derivative of the mean in a row's log sampling weight, with the row's own
part divided by (1 - leverage)^power: 0, ½ and 1 give HC0, HC2 and HC3.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Propensity

POWERS = {"HC0": 0.0, "HC2": 0.5, "HC3": 1.0}
LEAST_SPARE = 1e-3


@dataclass(frozen=True, eq=False)
class Influence:
    """One arm's mean outcome, and how the rows bear on it."""

    mean: float
    rows: slice  # the rows of the problem that `direct` covers
    direct: Array
    target_slope: Array | None = None  # (K,) derivative in the target's mean of z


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
    centred = outcome[rows] - mean
    match solution.sensitivity:
        case Calibration() as calibration:
            points = problem.points(arm).select(calibration.columns)
            direct, slope = _calibrated(points, weights, calibration, centred, power)
            slope = widened(slope, calibration.columns, len(problem.scale))
            return Influence(mean, rows, direct, slope)
        case Propensity() as model:
            return Influence(mean, slice(None), _scored(model, rows, weights, centred, power))
    power = 0.0 if arm == problem.focal else power
    return Influence(mean, rows, inflated(weights * centred, weights, power))


def _calibrated(
    points: Points, weights: Array, calibration: Calibration, centred: Array, power: float
) -> tuple[Array, Array]:
    """Balancing acts as a ridge regression of y on z, weighted by the weights' slopes."""
    slopes = calibration.slopes
    shares = slopes / slopes.sum()
    about_mean = points.centred(shares)
    eigenvalues, axes = about_mean.spectrum(slopes)
    half_inverse = axes / np.sqrt(eigenvalues + calibration.ridge)
    beta = half_inverse @ (about_mean.total(slopes * centred) @ half_inverse)
    residuals = centred - about_mean.scores(beta)
    residuals -= weights @ residuals
    residuals *= weights
    if not power:
        return residuals, beta
    # Five digits of a small leverage are plenty, if the axes do not magnify the rounding.
    rough = points.costly and eigenvalues.max(initial=0) < 1e4 * eigenvalues.min(initial=np.inf)
    leverage = shares + slopes * about_mean.squared_lengths(half_inverse, rough)
    if rough and (high := np.flatnonzero(leverage > 0.3)).size:
        lengths = about_mean.take(high).squared_lengths(half_inverse)
        leverage[high] = shares[high] + slopes[high] * lengths
    return inflated(residuals, leverage, power), beta


def _scored(
    model: Propensity, rows: slice, weights: Array, centred: Array, power: float
) -> Array:
    """Every row moves the propensity score, and through it this arm's weights."""
    design = Points.of(model.design)
    eigenvalues, axes = design.spectrum(model.curvature)
    half_inverse = axes / np.sqrt(eigenvalues)
    pull = (weights * centred * model.log_slopes[rows]) @ model.design[rows]
    terms = model.score * design.scores(half_inverse @ (pull @ half_inverse))
    terms[rows] += weights * centred
    leverage = model.curvature * design.squared_lengths(half_inverse)
    leverage[rows] = np.maximum(leverage[rows], weights)
    return inflated(terms, leverage, power)
