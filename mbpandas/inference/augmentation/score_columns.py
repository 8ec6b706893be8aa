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
    plain, size = weighting.plain, len(weighting.plain.sample_weight)
    centred = unbalanced - unbalanced[:size].mean(axis=0)
    terms = centred / np.maximum(centred[:size].std(axis=0), 1e-300)
    groups = np.where(picked, Group.PREDICTS_OUTCOME, Group.OTHER)
    groups = np.append(groups, np.full(terms.shape[1], Group.PREDICTS_TREATMENT))
    known = Predictions(terms[:size], terms if plain.external is None else terms[size:], groups)
    arms = {1: [], 2: [1]}.get(len(plain.arms), list(range(len(plain.arms))))
    added = np.tile([Group.PREDICTS_TREATMENT, *[Group.SCORE_SPLINE] * SCORE_KNOTS], len(arms))
    own = np.empty((size, len(added)), order="F")
    target = own if plain.external is None else np.empty((len(known.target), len(added)))
    for part in weighting.parts if arms else ():
        problem = with_columns(part.weighting.plain, known.take(part.rows, part.target_rows))
        found = [_score_columns(problem, arm, groups) for arm in arms]
        own[part.rows], target[part.target_rows] = map(np.hstack, zip(*found, strict=True))
    own = np.hstack([known.own, own])
    target = own if plain.external is None else np.hstack([known.target, target])
    return Predictions(own, target, np.append(groups, added).astype(int))


def with_columns(plain: Problem, predictions: Predictions) -> Problem:
    """Return the problem with the extra columns after its own."""
    if not (count := predictions.own.shape[1]):
        return plain
    features = np.vstack([plain.features.T, predictions.own.T]).T
    external = (
        None if plain.external is None else np.hstack([plain.external, predictions.target])
    )
    return plain.with_features(features, external, np.append(plain.scale, np.ones(count)))


def _score_columns(problem: Problem, arm: int, groups: Array) -> tuple[Array, Array]:
    """Return an arm's log odds and Gaussian bumps along it, for the sample and the target."""
    member, base = np.zeros(len(problem.sample_weight)), problem.sample_weight
    member[problem.arms[arm]] = 1.0
    line = logistic_line(
        problem.all_points(), base * base.sum() / (base @ base), member, groups
    )
    log_odds = line.of(problem.all_points())
    middle, spread = log_odds.mean(), max(log_odds.std(), 1e-6)
    edge = 0.5 / SCORE_KNOTS
    low, high = np.quantile((log_odds - middle) / spread, [edge, 1 - edge])
    knots, step = np.linspace(low, high, SCORE_KNOTS, retstep=True)

    def columns(values: Array) -> Array:
        score = (values[:, None] - middle) / spread
        return np.hstack([score, np.exp(-(((score - knots) / max(step, 1e-6)) ** 2) / 2)])

    own = columns(log_odds)
    return own, own if problem.external is None else columns(line.of(problem.target_points()))
