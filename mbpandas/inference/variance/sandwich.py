"""The plain sandwich estimators HC0, HC2 and HC3 of an arm's mean.

A row's influence is the derivative of the mean in its log sampling weight, so it allows for
the weights being estimated. Its residual is divided by (1 - leverage) to the power 0, ½ or 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mbpandas.inference.arm import Arm, ArmRows
from mbpandas.inference.augmentation.correction import Correction, Ridge
from mbpandas.inference.augmentation.logistic import Logistic
from mbpandas.inference.augmentation.ridge import Fitted
from mbpandas.inference.held_out import SlopeChanges
from mbpandas.inference.variance import constants
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import Calibration

POWERS = {"HC0": 0.0, "HC2": 0.5, "HC3": 1.0}


@dataclass(frozen=True, eq=False)
class RowInfluence:
    """How some of an arm's rows bear on its mean, through their own outcomes."""

    values: Array
    spread: Array  # the SD that each is expected to have, which gives the degrees of freedom
    borrowed: float = 0.0  # the share of the variance that dominant rows borrow from others


@dataclass(frozen=True, eq=False)
class ArmEstimate:
    """An arm's mean, with functions that give the influence of any rows on it."""

    mean: float
    influence: Callable[[ArmRows], RowInfluence]
    # The arm's predicted outcome less `mean`, for rows of the target. It is their influence.
    predict: Callable[[Points], Array] | None = None
    bias: float = 0.0
    # What each influential cluster adds to the slope of that prediction.
    slope_changes: Callable[[ArmRows], SlopeChanges] | None = None


def linear_prediction(slope: Array) -> Callable[[Points], Array]:
    """Return the function z'slope."""
    return partial(Points.scores, theta=slope)


def inflated(terms: Array, leverage: Array, power: float, floor: float | None = None) -> Array:
    """Undo the shrinking of residuals toward zero at rows of high leverage."""
    if not power:
        return terms
    divisor = 1 - leverage
    np.maximum(divisor, floor or constants.SANDWICH_FLOOR, out=divisor)
    divisor **= power
    return np.divide(terms, divisor, out=divisor)


def on_all_columns(columns: Array | None, width: int, slope: Array) -> Array:
    """Place the slopes of some columns among zeros for the others."""
    if columns is None:
        return slope
    full = np.zeros((*slope.shape[:-1], width))
    full[..., columns] = slope
    return full


def mean_residual(arm: Arm, fitted: Fitted, penalty: float) -> float:
    """Return the weighted mean of the residuals, which is 0 under the entropy loss."""
    sensitivity = arm.solution.sensitivity
    if isinstance(sensitivity, Calibration) and sensitivity.slopes is arm.solution.weights:
        return 0.0
    return arm.total(partial(_weighted_residuals, fitted, penalty))


def _weighted_residuals(fitted: Fitted, penalty: float, rows: ArmRows) -> float:
    return float(rows.weights @ fitted.on(rows).residuals(penalty))


def weighted_sandwich(arm: Arm, power: float) -> ArmEstimate:
    """Return the sandwich of a weighted mean.

    Balancing acts as a ridge regression of y on z, weighted by the weights' slopes. Weights
    that were not estimated act as no regression.
    """
    mean = arm.summary.mean
    calibration = arm.solution.sensitivity
    if not isinstance(calibration, Calibration):
        return ArmEstimate(mean, partial(centred_influence, mean, power))
    fitted, mass = arm.regression("slopes")
    penalty = calibration.ridge / mass
    offset = mean_residual(arm, fitted, penalty)
    slope = on_all_columns(calibration.columns, arm.layout.shape[1], fitted.slope(penalty))
    influence = partial(_calibrated_influence, fitted, penalty, offset, power)
    return ArmEstimate(mean, influence, linear_prediction(slope))


def centred_influence(mean: float, power: float, rows: ArmRows) -> RowInfluence:
    """Return the influence on a mean whose weights are fixed."""
    terms = inflated(rows.weights * (rows.y - mean), rows.weights, power)
    return RowInfluence(terms, rows.weights)


def _calibrated_influence(
    fitted: Fitted, penalty: float, offset: float, power: float, rows: ArmRows
) -> RowInfluence:
    fitted = fitted.on(rows)
    terms = rows.weights * (fitted.residuals(penalty) - offset)
    if power:
        terms = inflated(terms, fitted.leverage(penalty), power)
    return RowInfluence(terms, rows.weights)


def augmented_sandwich(correction: Correction, power: float) -> ArmEstimate:
    """Return the sandwich of an augmented mean. HC3 gives the leave-one-out residuals."""
    model = correction.model
    if model is None:
        return ArmEstimate(correction.mean, partial(centred_influence, correction.mean, power))
    influence = partial(_augmented_influence, correction, model, power)
    if isinstance(model, Ridge):
        return ArmEstimate(correction.mean, influence, linear_prediction(model.slope))
    return ArmEstimate(correction.mean, influence, correction.centred_risks)


def _augmented_influence(
    correction: Correction, model: Ridge | Logistic, power: float, rows: ArmRows
) -> RowInfluence:
    fitted = model.fitted.on(rows)
    coefficients = correction.coefficients(rows)
    if isinstance(model, Ridge):
        residuals = fitted.residuals(model.penalty)
    else:
        residuals = rows.y - model.line.risks(rows.points)
    terms = inflated(
        coefficients * residuals, fitted.leverage(model.penalty), power, constants.RIDGE_FLOOR
    )
    return RowInfluence(terms, coefficients)
