"""Each row's influence on one arm's mean, for a frame in memory.

`default_interval.py` serves balancing weights. The cases that arise only in memory are here:
propensity scores, lassos, unadjusted means, and a stratum that is a single cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import remaining_bias
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.inference.held_out import Clusters, SlopeChanges, target_shifts
from mbpandas.inference.response import Response
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.default_interval import estimate_arm
from mbpandas.inference.variance.heavy_rows import TermSums, held_out_influence
from mbpandas.inference.variance.propensity import propensity_influence
from mbpandas.inference.variance.sandwich import (
    POWERS,
    ArmEstimate,
    inflated,
    linear_prediction,
    weighted_sandwich,
)
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import LassoModel, Problem, Propensity


@dataclass(frozen=True, eq=False)
class Influence:
    """One arm's mean outcome, and how the rows bear on it."""

    mean: float
    rows: slice  # the rows of the problem that `direct` covers
    direct: Array  # their influence through their own outcomes
    spread: Array  # this and `borrowed` are as in `RowInfluence`, on the arm's rows
    borrowed: float = 0.0
    bias: float = 0.0
    # A target row's influence is its predicted outcome less `mean`: by a function, or given.
    predict: Callable[[Points], Array] | None = None
    predicted: Array | None = None
    shifts: dict[int, float] = field(default_factory=dict)  # see `target_shifts`
    # Holding out has multiplied the rows' terms by this, where it has not shifted them.
    stretch: Array | float = 1.0


def arm_influence(
    arm: InMemoryArm,
    response: Response,
    cov_type: str,
    adjusts: bool,
    clusters: Clusters | None,
) -> Influence:
    """Return an arm's influence. A method that ``adjusts`` is charged for the bias it leaves.

    ``clusters`` are those of all arms' rows.
    """
    if arm.position == arm.problem.focal:
        return _evaluated(arm, weighted_sandwich(arm, 0.0), clusters)
    if cov_type == "auto" and arm.summary.clustered and arm.summary.units == 1:
        # Nothing is left when a stratum's one cluster is held out. Its error shows in the
        # variation between the strata.
        influence = arm_influence(arm, response, "HC0", adjusts, clusters)
        return replace(influence, spread=np.zeros(arm.summary.rows))
    score = arm.solution.sensitivity
    model = arm.solution.lasso
    if model and not response.risk and (response.augment or cov_type == "auto"):
        return _lasso_influence(arm, model, response.augment, cov_type)
    if not response.augment and isinstance(score, Propensity):
        if cov_type != "auto":
            terms, leverage, _ = propensity_influence(score, arm)
            direct = inflated(terms, leverage, POWERS[cov_type])
            return Influence(arm.summary.mean, slice(None), direct, arm.rows.weights)
        sandwich = _propensity_default(arm, score, response.risk, clusters)
        if sandwich:
            return sandwich
    if cov_type == "auto" and not (adjusts or response.augment):
        return _unadjusted_influence(arm)
    estimate = estimate_arm(arm, cov_type, response.augment, response.risk)
    return _evaluated(arm, estimate, clusters)


def _unadjusted_influence(arm: InMemoryArm) -> Influence:
    """Return the influence on a mean with fixed weights, holding out each row or cluster."""
    rows = arm.rows
    mean = arm.summary.mean
    if rows.clusters is None:
        remaining_weight = 1 - rows.weights
    else:
        remaining_weight = 1 - rows.clusters.totals(rows.weights)
    remaining_weight = np.maximum(remaining_weight, constants.RIDGE_FLOOR)
    influence = residual_influence(arm, mean, rows.weights, (rows.y - mean) / remaining_weight)
    return replace(influence, stretch=1 / remaining_weight)


def _evaluated(arm: InMemoryArm, estimate: ArmEstimate, clusters: Clusters | None) -> Influence:
    influence = estimate.influence(arm.rows)
    shifts = {}
    if estimate.slope_changes:
        shifts = shifts_in_target(arm.problem, estimate.slope_changes(arm.rows), clusters)
    return Influence(
        estimate.mean,
        arm.span,
        influence.values,
        influence.spread,
        influence.borrowed,
        estimate.bias,
        estimate.predict,
        shifts=shifts,
    )


def shifts_in_target(
    problem: Problem, changes: SlopeChanges, clusters: Clusters | None
) -> dict[int, float]:
    """Return `target_shifts`, if the target's rows are the sample's and are clustered."""
    if clusters is not None and problem.external is not None:
        clusters = clusters.in_target
    if clusters is None:
        return {}
    shares = problem.target_weight / problem.target_weight.sum()
    return target_shifts(changes, problem.target_points(), shares, clusters)


def residual_influence(
    arm: InMemoryArm, mean: float, coefficients: Array, held: Array
) -> Influence:
    """Return the influence on Σ a y, given the coefficients a and held-out residuals."""
    squares = coefficients**2
    sums = TermSums(squares.sum(), squares @ squares, held @ held / len(held))
    influence = held_out_influence(arm, lambda _: (coefficients, held), sums)(arm.rows)
    return Influence(mean, arm.span, influence.values, influence.spread, influence.borrowed)


def _lasso_influence(
    arm: InMemoryArm, model: LassoModel, augment: bool, cov_type: str
) -> Influence:
    """Return the influence under a lasso, which is linear in y while it keeps the same columns.

    The default's residuals come from its cross-validation, so they allow for that choice too.
    """
    lasso = arm.lasso(model)
    rows = arm.rows
    kept = np.flatnonzero(lasso.slope)
    bias = float(arm.gap @ lasso.slope)
    coefficients = rows.weights
    leverage = model.shares
    if augment and kept.size:
        fitted = regress(rows.points.select(kept), model.shares, rows.y)
        direction = fitted.solved(lasso.ridge, arm.gap[kept])
        coefficients = coefficients - model.shares * fitted.centred.scores(direction)
        leverage = fitted.leverage(lasso.ridge)
    mean = arm.summary.mean - bias if augment else arm.summary.mean
    predict = linear_prediction(lasso.slope)
    if cov_type == "auto":
        influence = residual_influence(arm, mean, coefficients, lasso.held_out)
        return replace(influence, predict=predict, bias=0.0 if augment else bias)
    residuals = rows.y - rows.points.scores(lasso.slope)
    terms = coefficients * (residuals - rows.weights @ residuals)
    direct = inflated(terms, leverage, POWERS[cov_type])
    return Influence(mean, arm.span, direct, coefficients, predict=predict)


def _propensity_default(
    arm: InMemoryArm, score: Propensity, risk: bool, clusters: Clusters | None
) -> Influence | None:
    """Return a propensity score's sandwich, unless high leverage makes it unreliable."""
    terms, score_leverage, full_leverage = propensity_influence(score, arm, clusters)
    direct = inflated(terms, score_leverage, 1.0)
    widest = inflated(terms, full_leverage, 1.0)
    variance = direct @ direct
    uninflated = terms @ terms
    limit = constants.MAX_INFLATION
    if widest @ widest > limit**2 * uninflated or variance > limit * uninflated:
        return None
    # The sandwich allows for chance imbalance, so only a bias beyond it is added.
    bias = remaining_bias(arm, risk)
    excess = float(np.copysign(np.sqrt(max(bias**2 - variance, 0)), bias))
    spread = arm.rows.weights * np.sqrt(variance / arm.summary.squares)
    return Influence(arm.summary.mean, slice(None), direct, spread, bias=excess)
