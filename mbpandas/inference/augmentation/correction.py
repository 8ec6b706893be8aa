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
from weakref import WeakKeyDictionary

import numpy as np

from mbpandas.inference.augmentation.logistic import (
    Logistic,
    expit,
    fit_logistic,
    matching_offset,
)
from mbpandas.inference.augmentation.ridge import (
    TINY_SPARE,
    Fitted,
    Regression,
    is_ample,
    regress,
    regress_arm,
)
from mbpandas.inference.variance.sandwich import Influence
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Problem

# Relative to the mean variance of z: from least squares to almost no slope at all.
PENALTIES = np.logspace(-6, 3, 28)
# What the columns that were not balanced may be multiplied by.
DISCOUNTS = (0.0, 0.03, 0.1, 0.3, 1.0)
# Each arm's last outcome with its slope, which fits along δ share.
_SLOPES: WeakKeyDictionary[Problem, dict[int, tuple[Array, Array]]] = WeakKeyDictionary()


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
    """An arm's augmented mean, as (nearly) a linear function of its outcomes."""

    mean: float
    coefficients: Array  # (n,) the derivative in each outcome
    residuals: Array
    leverage: Array
    ridge: Ridge | None = None
    target_scores: Array | None = None  # of a logistic model, centred
    logistic: Logistic | None = None


def discounted(points: Points, factors: Array) -> Points:
    return replace(points, scale=points.scale * factors)


def fit_ridge(problem: Problem, arm: int, y: Array, favoured: Array | None = None) -> Ridge:
    """Regress an arm's outcomes on its points, under the sampling weights."""
    points = problem.points(arm)
    alike, fits = favoured is None or len(favoured) == points.shape[1], []
    for discount in DISCOUNTS[-1:] if alike else DISCOUNTS:
        factors = np.full(points.shape[1], discount)
        factors[favoured] = 1.0
        if discount == 1:
            fitted = regress_arm(problem, arm, y)
        else:
            fitted = regress(discounted(points, factors), problem.shares(arm), y)
        errors = _held_out_errors(fitted, penalties := PENALTIES * fitted.unit)
        fits.append(Ridge(fitted, factors, penalties[errors.argmin()], errors.min()))
    return min(fits, key=lambda fit: fit.error)


def _held_out_errors(fitted: Fitted, penalties: Array) -> Array:
    shares, effective = fitted.shares, 1 / (fitted.shares @ fitted.shares)
    if isinstance(fitted, Regression) and is_ample(effective, fitted.centred.shape[1]):
        return fitted.expected_errors(penalties, shares @ fitted.response**2, effective)
    return summed_errors(fitted, penalties)


def summed_errors(fitted: Fitted, penalties: Array) -> Array:
    """Return the weighted sum of the squared leave-one-out residuals, at each penalty."""
    errors = np.zeros(len(penalties))
    for block in fitted.blocks(penalties):
        residuals, leverage = fitted.along(penalties, block)
        errors += fitted.shares[block] @ (residuals / np.maximum(1 - leverage, TINY_SPARE)) ** 2
    return errors


def linear_bias(
    problem: Problem, arm: int, gap: Array, outcome: Array, selected: Array | None = None
) -> float:
    """Return g'b."""
    y, known = outcome[problem.arms[arm]], _SLOPES.setdefault(problem, {})
    if selected is not None:
        return float(gap @ fit_ridge(problem, arm, y, selected).slope)
    if (last := known.get(arm)) is None or not np.array_equal(last[0], y):
        last = known[arm] = y, fit_ridge(problem, arm, y).slope
    return float(gap @ last[1])


def remaining_bias(
    problem: Problem, arm: int, solution: ArmWeights, outcome: Array, risk: bool
) -> float:
    """Return what augmentation takes off an arm's weighted mean."""
    if risk:
        plain = solution.weights @ outcome[problem.arms[arm]]
        return float(plain - correct(problem, arm, solution, outcome, risk).mean)
    return linear_bias(problem, arm, problem.gap(arm, solution), outcome, solution.selected)


def correct(
    problem: Problem, arm: int, solution: ArmWeights, outcome: Array, risk: bool
) -> Correction:
    """Augment one arm. ``risk`` says that the outcome is 0 or 1."""
    points, shares, y = problem.points(arm), problem.shares(arm), outcome[problem.arms[arm]]
    if risk:
        return _correct_risk(problem, arm, solution, y)
    ridge, gap = fit_ridge(problem, arm, y, solution.selected), points.total(solution.weights)
    fitted = ridge.fitted
    pull = fitted.solved(ridge.penalty, gap * ridge.factors)
    return Correction(
        float(solution.weights @ y - gap @ ridge.slope),
        solution.weights - shares * fitted.centred.scores(pull),
        fitted.residuals(ridge.penalty),
        fitted.leverage(ridge.penalty),
        ridge,
    )


def _correct_risk(problem: Problem, arm: int, solution: ArmWeights, y: Array) -> Correction:
    points, shares = problem.points(arm), problem.shares(arm)
    weights, mean = solution.weights, float(solution.weights @ y)
    target, target_share = (
        problem.target_points(),
        problem.target_base / problem.target_base.sum(),
    )
    if not 1e-12 < mean < 1 - 1e-12:
        return Correction(mean, weights, y - mean, weights, None, np.zeros(len(target_share)))
    if solution.selected is not None:
        factors = fit_ridge(problem, arm, y, solution.selected).factors
        points, target = discounted(points, factors), discounted(target, factors)
    means_only = len(target_share) == 1
    if means_only:  # The weighted rows, moved onto those means, stand in for the target.
        target, target_share = points.centred(weights), weights
    model = fit_logistic(points, shares, y)
    log_odds = points.scores(model.slope)
    offset = matching_offset(log_odds, weights, mean)
    own, theirs = expit(log_odds + offset), expit(target.scores(model.slope) + offset)
    own_bend, their_bend = weights * own * (1 - own), target_share * theirs * (1 - theirs)
    ratio, estimate = their_bend.sum() / own_bend.sum(), float(target_share @ theirs)
    gap = target.total(their_bend) - ratio * points.total(own_bend)
    coefficients = ratio * weights + shares * model.step.centred.scores(model.solved(gap))
    scores = np.zeros(1) if means_only else theirs - estimate
    return Correction(
        estimate, coefficients, y - model.risks, model.leverage, None, scores, model
    )


def augmented_mean(rows: slice, correction: Correction, power: float) -> Influence:
    """Return the influence of an augmented mean. HC3 gives the leave-one-out residuals."""
    spare = np.maximum(1 - correction.leverage, TINY_SPARE)
    direct = correction.coefficients * correction.residuals / spare**power
    slope = correction.ridge.slope if correction.ridge else None
    return Influence(correction.mean, rows, direct, slope, correction.target_scores)
