"""Correct a weighted mean for the imbalance that is left, by a model of the outcome.

With g an arm's gap to the target and b the ridge slope of y on z, the estimate is
μ - g'b. The penalty is the one with the least leave-one-out error. Where only some columns
were balanced, the others enter with a heavier penalty, chosen the same way: they carry
the bias if the outcome depends on them, and only noise if it does not.

A 0/1 outcome gets a logistic model instead. Its intercept is moved until it gives the
arm's weighted mean, and the estimate is its mean risk in the target.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mbpandas.inference.arm import Arm, ArmRows
from mbpandas.inference.augmentation.logistic import (
    Logistic,
    LogOdds,
    fit_logistic,
    matching_intercept,
    risk_sums,
)
from mbpandas.inference.augmentation.ridge import (
    Fitted,
    Regression,
    is_ample,
)
from mbpandas.inference.variance import constants
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# Relative to the mean variance of z: from least squares to almost no slope at all.
PENALTIES = np.logspace(-6, 3, 28)
# What the columns that were not balanced may be multiplied by.
DISCOUNTS = (0.0, 0.03, 0.1, 0.3, 1.0)


@dataclass(frozen=True, eq=False)
class Ridge:
    """A regression on discounted columns, at its best penalty."""

    fitted: Fitted
    factors: Array  # (K,) the discounts
    penalty: float
    error: float  # the mean squared leave-one-out residual

    @property
    def slope(self) -> Array:
        return self.factors * self.fitted.slope(self.penalty)


@dataclass(frozen=True, eq=False)
class Correction:
    """An arm's mean, augmented or not, as a (nearly) linear function of its outcomes."""

    mean: float
    model: Ridge | Logistic | None = None
    direction: Array | None = None  # see `coefficients`
    ratio: float = 1.0
    target_line: LogOdds | None = None  # a logistic model's, for the target's rows

    def coefficients(self, rows: ArmRows) -> Array:
        """Return the derivative of the mean in each row's outcome."""
        if self.model is None or self.direction is None:
            return rows.weights
        points = self.model.fitted.on(rows).centred
        direction = self.direction
        return rows.memo.once(
            self, lambda: self.ratio * rows.weights + rows.shares * points.scores(direction)
        )

    def centred_risks(self, target: Points) -> Array:
        """Return the logistic model's risks for some of the target's rows, less their mean."""
        if self.target_line is None:
            return np.zeros(target.shape[0])
        return self.target_line.risks(target) - self.mean


def fit_ridge(arm: Arm) -> Ridge:
    """Regress an arm's outcomes on z, under the sampling weights."""
    selected = arm.solution.selected
    columns = arm.layout.shape[1]
    effective = arm.unweighted[0]
    all_balanced = selected is None or len(selected) == columns
    discounts = DISCOUNTS[-1:] if all_balanced else DISCOUNTS
    fits = []
    for discount in discounts:
        factors = np.full(columns, discount)
        factors[selected] = 1.0
        discounted = arm if discount == 1 else arm.discounted(factors)
        fitted = discounted.regression("shares")[0]
        penalties = PENALTIES * fitted.unit
        if isinstance(fitted, Regression) and is_ample(effective, columns):
            errors = fitted.expected_errors(penalties, effective)
        else:
            errors = arm.total(partial(_held_out_errors, fitted, penalties))
        fits.append(Ridge(fitted, factors, penalties[errors.argmin()], errors.min()))
    return min(fits, key=lambda fit: fit.error)


def _held_out_errors(fitted: Fitted, penalties: Array, rows: ArmRows) -> Array:
    """Return the weighted sum of the squared leave-one-out residuals, at each penalty."""
    fitted = fitted.on(rows)
    errors = np.zeros(len(penalties))
    for block in fitted.blocks(penalties):
        residuals, leverage = fitted.along(penalties, block)
        held = residuals / np.maximum(1 - leverage, constants.RIDGE_FLOOR)
        errors += fitted.shares[block] @ held**2
    return errors


def remaining_bias(arm: Arm, risk: bool) -> float:
    """Return what augmentation takes off an arm's weighted mean."""
    if risk:
        return arm.summary.mean - correct(arm, risk).mean
    if arm.solution.lasso:
        return float(arm.gap @ arm.lasso(arm.solution.lasso).slope)
    if arm.solution.selected is not None:
        return float(arm.gap @ fit_ridge(arm).slope)
    return float(arm.gap @ arm.remembered("ridge slope", lambda: fit_ridge(arm).slope))


def correct(arm: Arm, risk: bool) -> Correction:
    """Augment one arm. ``risk`` says that the outcome is 0 or 1."""
    if risk:
        return _correct_risk(arm)
    ridge = fit_ridge(arm)
    direction = -ridge.fitted.solved(ridge.penalty, arm.gap * ridge.factors)
    return Correction(arm.summary.mean - float(arm.gap @ ridge.slope), ridge, direction)


def _correct_risk(arm: Arm) -> Correction:
    mean = arm.summary.mean
    if not 1e-12 < mean < 1 - 1e-12:
        return Correction(mean)
    factors = np.ones(arm.layout.shape[1])
    if arm.solution.selected is None:
        model = fit_logistic(arm)
    else:
        factors = fit_ridge(arm).factors
        model = fit_logistic(arm.discounted(factors))
        model = replace(model, line=replace(model.line, slope=factors * model.line.slope))
    slope = model.line.slope
    intercept = matching_intercept(
        lambda value: arm.total(partial(_weighted_risk, LogOdds(value, slope))),
        mean,
        model.line.intercept,
    )
    line = LogOdds(intercept, slope)
    arm_sums, target_sums = arm.together(
        [
            partial(arm.total, partial(_weighted_gradient, line)),
            partial(arm.target_total, partial(_risk_and_gradient, line)),
        ]
    )
    target_line = None if target_sums is None else line
    if target_sums is None:
        # The weighted rows, moved onto the given means, stand in for a target.
        moved = LogOdds(intercept - arm.gap @ slope, slope)
        sums = arm.total(partial(_weighted_gradient, moved))
        target_sums = np.append(sums[:3], sums[3:] - sums[2] * arm.gap)
    # The sums are in the order of `_risk_and_gradient`.
    target_means = target_sums / target_sums[0]
    target_risk = float(target_means[1])
    ratio = target_means[2] / arm_sums[2]
    direction = model.solved(factors * (target_means[3:] - ratio * arm_sums[3:]))
    return Correction(target_risk, model, direction, ratio, target_line)


def _weighted_risk(line: LogOdds, rows: ArmRows) -> Array:
    return risk_sums(line.of(rows.points), rows.weights)


def _weighted_gradient(line: LogOdds, rows: ArmRows) -> Array:
    return _risk_and_gradient(line, rows.points, rows.weights)


def _risk_and_gradient(line: LogOdds, points: Points, weights: Array) -> Array:
    """Sum the weights, the risks, and the risks' derivatives in the intercept and slope."""
    risks = line.risks(points)
    derivatives = weights * risks * (1 - risks)
    sums = [weights.sum(), weights @ risks, derivatives.sum()]
    return np.append(sums, points.total(derivatives))
