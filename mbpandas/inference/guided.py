"""Augmentation by the two outcome models that have a `Guide`: a search's, and a learner's.

Either way, an arm's estimate is the model's mean in the target plus the weighted mean of
its residuals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.inference import influence
from mbpandas.inference.influence import Influence
from mbpandas.inference.logistic import expit, fit_logistic, matching_offset
from mbpandas.inference.noise import HeldOut, Noise, Units, noise_of
from mbpandas.inference.pooled import Pooled, fit_pooled
from mbpandas.inference.response import Guide, Response
from mbpandas.inference.ridge import Groups, held_out
from mbpandas.sample import Array
from mbpandas.weighting.problem import Problem, Solution
from mbpandas.weighting.whole_sample import Weighting

# With fewer rows, a fitted score is mostly the treatment's own noise.
ROWS_A_COLUMN = 15


def search_guide(weighting: Weighting, picked: Array, curved: bool) -> Guide:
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
    return Guide(own, target, picked)


def _pooled(
    plain: Problem, outcome: Array, guide: Guide, picked: Array
) -> tuple[Problem, Pooled]:
    if count := guide.own.shape[1]:
        features = np.vstack([plain.features.T, guide.own.T]).T
        outside = None if plain.outside is None else np.hstack([plain.outside, guide.target])
        scale = np.append(plain.scale, 1 / np.maximum(guide.own.std(axis=0), 1e-6))
        plain, picked = (
            plain.with_features(features, outside, scale),
            np.append(picked, [True] * count),
        )
    return plain, fit_pooled(plain, outcome, picked)


def predicted(
    plain: Problem, solution: Solution, response: Response, guide: Guide
) -> tuple[Array, Array]:
    """Return a learner's residuals, and its predictions (m, arms) for the target.

    Risks are moved in log odds until their residuals cancel, so that means stay in range.
    """
    residuals, target = response.values.copy(), guide.target.copy()
    for arm in plain.reweighted:
        rows, weights = plain.arms[arm], solution[arm].weights
        own, mean = guide.own[rows, arm], float(weights @ response.values[rows])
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


def guided_bias(plain: Problem, solution: Solution, response: Response, guide: Guide) -> Array:
    """Return what the model takes off each arm's weighted mean."""
    bias, y = np.zeros(len(plain.arms)), response.values
    if guide.picked is not None:
        problem, model = _pooled(plain, y, guide, guide.picked)
        for arm in plain.reweighted:
            bias[arm] = problem.points(arm).total(solution[arm].weights) @ model.slope(arm)
        return bias
    residuals, target = predicted(plain, solution, response, guide)
    for arm in plain.reweighted:
        own = solution[arm].weights @ (y - residuals)[plain.arms[arm]]
        bias[arm] = own - np.average(target[:, arm], weights=plain.target_base)
    return bias


def with_predictions(noise: Noise, predictions: Array, target_base: Array) -> Noise:
    """Turn the noise of an arm's mean residual into that of its augmented mean."""
    mean, found = float(np.average(predictions, weights=target_base)), noise.influence
    return replace(
        noise,
        influence=replace(found, mean=found.mean + mean, target_scores=predictions - mean),
    )


def pooled_noises(
    plain: Problem,
    solution: Solution,
    outcome: Array,
    guide: Guide,
    units: Units,
    power: float | None,
) -> dict[int, Noise]:
    """Return the reweighted arms' noise under the pooled model, which draws on all rows.

    ``power`` is that of a plain sandwich, or None for the default.
    """
    problem, pooled = _pooled(plain, outcome, guide, np.asarray(guide.picked))
    models = [
        _held_out(pooled, arm, units.of(rows), power) for arm, rows in enumerate(problem.arms)
    ]
    noises = {}
    for arm in problem.reweighted:
        rows, weights, slope = problem.arms[arm], solution[arm].weights, pooled.slope(arm)
        gap = problem.points(arm).total(weights)
        pulls, mean = pooled.pulls(arm, gap), float(weights @ outcome[rows] - gap @ slope)
        direct = -np.concatenate([p * m.residuals for p, m in zip(pulls, models, strict=True)])
        noise = noise_of(problem, rows, mean, weights - pulls[arm], models[arm], units)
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


def _held_out(pooled: Pooled, arm: int, groups: Groups | None, power: float | None) -> HeldOut:
    fitted = pooled.regression(arm)
    residuals, leverage = fitted.residuals(0.0), fitted.leverage(0.0)
    if power is not None or (groups is not None and np.ptp(groups.codes) == 0):
        return HeldOut(influence.inflated(residuals, leverage, power or 0.0))
    held, moves = held_out(fitted, np.zeros(1), residuals[:, None], leverage[:, None], groups)
    return HeldOut(held[:, 0], None, [(c, fitted.owed(move, 0)) for c, move in moves.items()])
