"""The columns that the outcome model of a search has, besides those that were balanced.

Confounding acts through the propensity score. So the model gets the terms that predict the
treatment, the score's log odds, and a spline of those. Under poor overlap the weights could
balance these only by giving up most of their rows.
"""

from __future__ import annotations

import numpy as np

from mbpandas.inference.augmentation.grouped_ridge import Group, logistic_line
from mbpandas.inference.response import Predictions
from mbpandas.utils.sample import Array
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.strata import Weighting

SCORE_KNOTS = 8


def search_predictions(weighting: Weighting, picked: Array, unbalanced: Array) -> Predictions:
    """Return the extra columns, standardised, and the groups of all the model's columns.

    ``picked`` marks the basis columns that predict the outcome. ``unbalanced`` holds the terms
    that predict only the treatment, on the sample's rows and then on a target frame's.
    """
    plain = weighting.plain
    size = len(plain.sample_weight)
    centred = unbalanced - unbalanced[:size].mean(axis=0)
    terms = centred / np.maximum(centred[:size].std(axis=0), 1e-300)
    groups = np.where(picked, Group.PREDICTS_OUTCOME, Group.OTHER)
    groups = np.append(groups, np.full(terms.shape[1], Group.PREDICTS_TREATMENT))
    target_terms = terms if plain.external is None else terms[size:]
    term_columns = Predictions(terms[:size], target_terms, groups)

    arms = _scored_arms(len(plain.arms))
    groups_of_one_score = [Group.PREDICTS_TREATMENT] + [Group.SCORE_SPLINE] * SCORE_KNOTS
    score_groups = np.tile(groups_of_one_score, len(arms))
    width = len(score_groups)
    on_sample = np.empty((size, width), order="F")
    on_target = on_sample if plain.external is None else np.empty((len(target_terms), width))
    if arms:
        for part in weighting.parts:
            stratum_terms = term_columns.take(part.rows, part.target_rows)
            problem = with_columns(part.weighting.plain, stratum_terms)
            by_arm = [_score_columns(problem, arm, groups) for arm in arms]
            on_sample[part.rows] = np.hstack([columns for columns, _ in by_arm])
            on_target[part.target_rows] = np.hstack([columns for _, columns in by_arm])
    on_sample = np.hstack([terms[:size], on_sample])
    on_target = on_sample if plain.external is None else np.hstack([target_terms, on_target])
    return Predictions(on_sample, on_target, np.append(groups, score_groups).astype(int))


def _scored_arms(arm_count: int) -> list[int]:
    """Return the arms that get a propensity score. With two, one score serves both."""
    if arm_count == 1:
        return []
    if arm_count == 2:
        return [1]
    return list(range(arm_count))


def with_columns(plain: Problem, predictions: Predictions) -> Problem:
    """Return the problem with the extra columns after its own."""
    count = predictions.own.shape[1]
    if not count:
        return plain
    features = np.vstack([plain.features.T, predictions.own.T]).T
    external = None
    if plain.external is not None:
        external = np.hstack([plain.external, predictions.target])
    return plain.with_features(features, external, np.append(plain.scale, np.ones(count)))


def _score_columns(problem: Problem, arm: int, groups: Array) -> tuple[Array, Array]:
    """Return an arm's log odds and Gaussian bumps along it, for the sample and the target."""
    sample_weight = problem.sample_weight
    member = np.zeros(len(sample_weight))
    member[problem.arms[arm]] = 1.0
    line = logistic_line(
        problem.all_points(),
        sample_weight * sample_weight.sum() / (sample_weight @ sample_weight),
        member,
        groups,
    )
    log_odds = line.of(problem.all_points())
    middle = log_odds.mean()
    spread = max(log_odds.std(), 1e-6)
    edge = 0.5 / SCORE_KNOTS
    low, high = np.quantile((log_odds - middle) / spread, [edge, 1 - edge])
    knots, step = np.linspace(low, high, SCORE_KNOTS, retstep=True)

    def columns(values: Array) -> Array:
        score = (values[:, None] - middle) / spread
        return np.hstack([score, np.exp(-(((score - knots) / max(step, 1e-6)) ** 2) / 2)])

    on_sample = columns(log_odds)
    if problem.external is None:
        return on_sample, on_sample
    return on_sample, columns(line.of(problem.target_points()))
