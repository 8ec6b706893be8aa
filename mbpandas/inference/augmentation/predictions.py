"""Augmentation by the two outcome models that use `Predictions`: a search's, and a learner's.

Either way, an arm's estimate is the model's mean in the target plus the weighted mean of
its residuals.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import remaining_bias
from mbpandas.inference.augmentation.joint_ridge import JointRidge, fit_joint_ridge
from mbpandas.inference.augmentation.logistic import (
    expit,
    matching_intercept,
    risk_sums,
)
from mbpandas.inference.augmentation.score_columns import with_columns
from mbpandas.inference.held_out import Clusters, SlopeChanges, held_out
from mbpandas.inference.response import Predictions, Response
from mbpandas.inference.variance.influence import (
    Influence,
    residual_influence,
    shifts_in_target,
)
from mbpandas.inference.variance.sandwich import inflated
from mbpandas.utils.sample import Array
from mbpandas.weighting.problem import Problem, Solution


def _joint_model(
    plain: Problem, outcome: Array, predictions: Predictions
) -> tuple[Problem, JointRidge]:
    problem = with_columns(plain, predictions)
    return problem, fit_joint_ridge(problem, outcome, np.asarray(predictions.groups))


def predicted(
    plain: Problem, solution: Solution, response: Response, predictions: Predictions
) -> tuple[Array, Array]:
    """Return a learner's residuals, and its predictions (m, arms) for the target.

    Risks are moved in log odds until their residuals cancel, so that means stay in range.
    """
    residuals = response.values.copy()
    target = predictions.target.copy()
    for arm in plain.reweighted:
        rows = plain.arms[arm]
        weights = solution[arm].weights
        fitted = predictions.own[rows, arm]
        mean = float(weights @ response.values[rows])
        if response.risk and 1e-12 < mean < 1 - 1e-12:
            log_odds = _clipped_logit(fitted)
            offset = matching_intercept(partial(_shifted_risk, log_odds, weights), mean)
            fitted = expit(log_odds + offset)
            target[:, arm] = expit(_clipped_logit(target[:, arm]) + offset)
        elif response.risk:
            fitted = np.full(len(fitted), mean)
            target[:, arm] = mean
        residuals[rows] -= fitted
    return residuals, target


def _clipped_logit(risks: Array) -> Array:
    risks = np.clip(risks, 1e-4, 1 - 1e-4)
    return np.log(risks / (1 - risks))


def _shifted_risk(log_odds: Array, weights: Array, offset: float) -> Array:
    return risk_sums(log_odds + offset, weights)


def prediction_bias(
    plain: Problem, solution: Solution, response: Response, predictions: Predictions
) -> Array:
    """Return what the model takes off each arm's weighted mean."""
    bias = np.zeros(len(plain.arms))
    y = response.values
    if response.searched:
        problem, model = _joint_model(plain, y, predictions)
        for arm in plain.reweighted:
            bias[arm] = problem.points(arm).total(solution[arm].weights) @ model.slope(arm)
        return bias
    residuals, target = predicted(plain, solution, response, predictions)
    for arm in plain.reweighted:
        mean_prediction = solution[arm].weights @ (y - residuals)[plain.arms[arm]]
        bias[arm] = mean_prediction - np.average(target[:, arm], weights=plain.target_weight)
        if not response.risk:  # The learner has left what is linear in the basis.
            residual_arm = InMemoryArm(plain, arm, residuals, solution[arm])
            bias[arm] += remaining_bias(residual_arm, risk=False)
    return bias


def with_predictions(
    influence: Influence, predictions: Array, target_weight: Array
) -> Influence:
    """Turn the influence on an arm's mean residual into that on its augmented mean."""
    mean = float(np.average(predictions, weights=target_weight))
    return replace(influence, mean=influence.mean + mean, predicted=predictions - mean)


def joint_ridge_influences(
    plain: Problem,
    solution: Solution,
    outcome: Array,
    predictions: Predictions,
    clusters: Clusters | None,
    power: float | None,
) -> dict[int, Influence]:
    """Return the reweighted arms' influences under the joint model, which draws on all rows.

    ``power`` is that of a plain sandwich, or None for the default.
    """
    problem, model = _joint_model(plain, outcome, predictions)
    arms = []
    for j, rows in enumerate(problem.arms):
        arm_clusters = clusters and Clusters(clusters.codes[rows])
        arms.append(InMemoryArm(problem, j, outcome, solution[j], arm_clusters))
    held, changes = zip(*(_held_out(model, arm, power) for arm in arms), strict=True)
    if power is None:
        held = tuple(residuals * np.sqrt(predictions.optimism) for residuals in held)
    influences = {}
    for j in problem.reweighted:
        arm = arms[j]
        weights = solution[j].weights
        slope = model.slope(j)
        gap = problem.points(j).total(weights)
        derivatives = model.derivatives(j, gap)
        mean = float(arm.summary.mean - gap @ slope)
        direct = -np.concatenate([d * e for d, e in zip(derivatives, held, strict=True)])
        within_arm = residual_influence(arm, mean, weights - derivatives[j], held[j])
        if power is None and within_arm.direct.any():
            direct[arm.span] = within_arm.direct
        else:
            direct[arm.span] += weights * held[j]
        target = problem.target_points().scores(slope)
        shifts = shifts_in_target(problem, changes[j], clusters)
        influences[j] = replace(
            within_arm, rows=slice(None), direct=direct, predicted=target, shifts=shifts
        )
    return influences


def _held_out(
    model: JointRidge, arm: InMemoryArm, power: float | None
) -> tuple[Array, SlopeChanges]:
    """Return an arm's held-out residuals, and what each cluster adds to its slope."""
    fitted = model.regression(arm.position)
    residuals = fitted.residuals(0.0)
    leverage = fitted.leverage(0.0)
    if power is not None or (arm.summary.clustered and arm.summary.units == 1):
        return inflated(residuals, leverage, power or 0.0), []
    held, moves = held_out(
        fitted, np.zeros(1), residuals[:, None], leverage[:, None], arm.rows.clusters
    )
    return held[:, 0], [(codes, fitted.slope_change(move, 0)) for codes, move in moves]
