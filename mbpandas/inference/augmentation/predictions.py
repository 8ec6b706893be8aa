"""Augmentation by the two outcome models that use `Predictions`: a search's, and a learner's.

Either way, an arm's estimate is the model's mean in the target plus the weighted mean of
its residuals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.inference.augmentation.joint_ridge import JointRidge, fit_joint_ridge
from mbpandas.inference.augmentation.logistic import expit, fit_logistic, matching_offset
from mbpandas.inference.augmentation.ridge import Clusters, held_out
from mbpandas.inference.response import Predictions, Response
from mbpandas.inference.variance import sandwich
from mbpandas.inference.variance.residuals import ArmVariance, ClusterPair, HeldOut, variance_of
from mbpandas.inference.variance.sandwich import Influence
from mbpandas.sample import Array
from mbpandas.weighting.problem import Problem, Solution
from mbpandas.weighting.strata import Weighting

# With fewer rows, a fitted score is mostly the treatment's own noise.
ROWS_A_COLUMN = 15


def search_predictions(weighting: Weighting, picked: Array, curved: bool) -> Predictions:
    """Return the pooled model's guide. Where balance is not exact, it has propensity scores.

    The model must then reach beyond the arm's rows, and confounding follows those scores.
    They are left out unless the outcome is ``curved``: a straight one reaches out better alone.
    """
    plain, count = weighting.plain, len(weighting.plain.arms)
    exact = all(part.weighting.imbalance.exact for part in weighting.parts)
    crowded = len(picked) > len(plain.base) / ROWS_A_COLUMN
    needed = curved and not (exact or crowded or count == 1)
    arms = range(count == 2, count) if needed else range(0)
    own, target = (np.empty((len(base), len(arms))) for base in (plain.base, plain.target_base))
    for j, arm in enumerate(arms):
        member = np.zeros(len(own))
        member[plain.arms[arm]] = 1.0
        model = fit_logistic(plain.all_points(), plain.base / plain.base.sum(), member, False)
        own[:, j] = model.risks
        target[:, j] = expit(model.intercept + plain.target_points().scores(model.slope))
    return Predictions(own, target, picked)


def _pooled(
    plain: Problem, outcome: Array, predictions: Predictions, picked: Array
) -> tuple[Problem, JointRidge]:
    if count := predictions.own.shape[1]:
        features = np.vstack([plain.features.T, predictions.own.T]).T
        external = (
            None if plain.external is None else np.hstack([plain.external, predictions.target])
        )
        scale = np.append(plain.scale, 1 / np.maximum(predictions.own.std(axis=0), 1e-6))
        plain, picked = (
            plain.with_features(features, external, scale),
            np.append(picked, [True] * count),
        )
    return plain, fit_joint_ridge(plain, outcome, picked)


def predicted(
    plain: Problem, solution: Solution, response: Response, predictions: Predictions
) -> tuple[Array, Array]:
    """Return a learner's residuals, and its predictions (m, arms) for the target.

    Risks are moved in log odds until their residuals cancel, so that means stay in range.
    """
    residuals, target = response.values.copy(), predictions.target.copy()
    for arm in plain.reweighted:
        rows, weights = plain.arms[arm], solution[arm].weights
        own, mean = predictions.own[rows, arm], float(weights @ response.values[rows])
        if response.risk and 1e-12 < mean < 1 - 1e-12:
            own, theirs = (
                np.log(p / (1 - p))
                for p in (np.clip(v, 1e-4, 1 - 1e-4) for v in (own, target[:, arm]))
            )
            offset = matching_offset(own, weights, mean)
            own, target[:, arm] = expit(own + offset), expit(theirs + offset)
        elif response.risk:
            own, target[:, arm] = np.full(len(own), mean), mean
        residuals[rows] -= own
    return residuals, target


def prediction_bias(
    plain: Problem, solution: Solution, response: Response, predictions: Predictions
) -> Array:
    """Return what the model takes off each arm's weighted mean."""
    bias, y = np.zeros(len(plain.arms)), response.values
    if predictions.picked is not None:
        problem, model = _pooled(plain, y, predictions, predictions.picked)
        for arm in plain.reweighted:
            bias[arm] = problem.points(arm).total(solution[arm].weights) @ model.slope(arm)
        return bias
    residuals, target = predicted(plain, solution, response, predictions)
    for arm in plain.reweighted:
        own = solution[arm].weights @ (y - residuals)[plain.arms[arm]]
        bias[arm] = own - np.average(target[:, arm], weights=plain.target_base)
    return bias


def with_predictions(noise: ArmVariance, predictions: Array, target_base: Array) -> ArmVariance:
    """Turn the noise of an arm's mean residual into that of its augmented mean."""
    mean, found = float(np.average(predictions, weights=target_base)), noise.influence
    return replace(
        noise,
        influence=replace(found, mean=found.mean + mean, target_scores=predictions - mean),
    )


def joint_ridge_variances(
    plain: Problem,
    solution: Solution,
    outcome: Array,
    predictions: Predictions,
    units: ClusterPair,
    power: float | None,
) -> dict[int, ArmVariance]:
    """Return the reweighted arms' noise under the pooled model, which draws on all rows.

    ``power`` is that of a plain sandwich, or None for the default.
    """
    problem, pooled = _pooled(plain, outcome, predictions, np.asarray(predictions.picked))
    models = [
        _held_out(pooled, arm, units.of(rows), power) for arm, rows in enumerate(problem.arms)
    ]
    noises = {}
    for arm in problem.reweighted:
        rows, weights, slope = problem.arms[arm], solution[arm].weights, pooled.slope(arm)
        gap = problem.points(arm).total(weights)
        pulls, mean = pooled.pulls(arm, gap), float(weights @ outcome[rows] - gap @ slope)
        direct = -np.concatenate([p * m.residuals for p, m in zip(pulls, models, strict=True)])
        noise = variance_of(problem, rows, mean, weights - pulls[arm], models[arm], units)
        plain_terms = direct[rows] + weights * models[arm].residuals
        direct[rows] = (
            plain_terms
            if power is not None or not noise.influence.direct.any()
            else noise.influence.direct
        )
        found = Influence(
            mean, slice(None), direct, None, problem.target_points().scores(slope)
        )
        noises[arm] = replace(noise, influence=found)
    return noises


def _held_out(
    pooled: JointRidge, arm: int, groups: Clusters | None, power: float | None
) -> HeldOut:
    fitted = pooled.regression(arm)
    residuals, leverage = fitted.residuals(0.0), fitted.leverage(0.0)
    if power is not None or (groups is not None and np.ptp(groups.codes) == 0):
        return HeldOut(sandwich.inflated(residuals, leverage, power or 0.0))
    held, moves = held_out(fitted, np.zeros(1), residuals[:, None], leverage[:, None], groups)
    return HeldOut(
        held[:, 0], None, [(c, fitted.slope_change(move, 0)) for c, move in moves.items()]
    )
