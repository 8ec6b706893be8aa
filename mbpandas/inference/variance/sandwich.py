"""Influence functions of a weighted mean that allow for the weights being estimated.

Each is the derivative of the mean in a row's log sampling weight, with the row's own
part divided by (1 - leverage)^power: 0, ½ and 1 give HC0, HC2 and HC3.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from mbpandas.inference.augmentation.ridge import Clusters, Fitted, regress
from mbpandas.sample import Array
from mbpandas.weighting.methods.propensity import information
from mbpandas.weighting.points import positive_spectrum, row_blocks
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Propensity

POWERS = {"HC0": 0.0, "HC2": 0.5, "HC3": 1.0}
LEAST_SPARE = 1e-3
CERTAIN = 1e-6
# All arms and outcomes share a propensity score's Hessian.
_INVERSES: WeakKeyDictionary[Propensity, tuple[Array, Array]] = WeakKeyDictionary()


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
    problem: Problem,
    arm: int,
    calibration: Calibration,
    outcome: Array,
    gap: Array | None = None,
) -> tuple[Fitted, float]:
    """Balancing acts as a ridge regression of y on z, weighted by the weights' slopes."""
    points, total = problem.points(arm).select(calibration.columns), calibration.slopes.sum()
    fitted = regress(points, calibration.slopes / total, outcome[problem.arms[arm]], gap)
    return fitted, calibration.ridge / total


def scored(
    model: Propensity,
    rows: slice,
    weights: Array,
    centred: Array,
    groups: Clusters | None = None,
) -> tuple[Array, Array, Array]:
    """Return every row's influence by way of the propensity score, and two leverages.

    The first is that of the score's model. The second is how far a row's weight absorbs
    its own outcome, which is nearly 1 for the only control that has some level.
    """
    own, (halves, lengths) = np.einsum("jjn->jn", model.curvature), _inverse(model)
    pull = np.einsum(
        "jr,jrq->q",
        (weights * centred * model.log_slopes[:, rows]) @ model.design[rows],
        halves,
    )
    terms = (model.score * (halves @ pull @ model.design.T)).sum(axis=0)
    terms[rows] += weights * centred
    leverage, absorbed = np.einsum("jkn,jkn->n", model.curvature, lengths), np.zeros(len(terms))
    absorbed[rows] = np.abs(
        np.einsum("jn,jkn,kn->n", model.score, lengths, model.log_slopes)[rows]
    )
    if groups is not None:  # A cluster acts as one row at its mean.
        for curvature, half in zip(own, halves, strict=True):
            sums = (groups.totals(curvature * (model.design @ axis)) for axis in half.T)
            mass = np.maximum(groups.totals(curvature), 1e-300)
            leverage = np.maximum(leverage, sum(total**2 for total in sums) / mass)
    # A row whose arm is certain has leverage on a direction that moves no weight.
    certain = own.sum(axis=0) < CERTAIN * own.sum(axis=0).mean()
    leverage[certain] = absorbed[certain] = 0.0
    leverage[rows] = np.maximum(leverage[rows], weights)
    return terms, leverage, np.maximum(leverage, absorbed)


def _inverse(model: Propensity) -> tuple[Array, Array]:
    """Return V (J, r, q) with VV' the inverse Hessian, and x'VV'x (J, J, n) for each row."""
    if model not in _INVERSES:
        eigenvalues, axes = positive_spectrum(information(model.design, model.curvature))
        halves = (axes / np.sqrt(eigenvalues)).reshape(
            len(model.score), model.design.shape[1], -1
        )
        lengths = np.empty(model.curvature.shape)
        for block in row_blocks(len(model.design), axes.shape[0], 100_000):
            projected = halves.transpose(0, 2, 1) @ model.design[block].T
            lengths[..., block] = np.einsum("jqn,kqn->jkn", projected, projected)
        _INVERSES[model] = halves, lengths
    return _INVERSES[model]
