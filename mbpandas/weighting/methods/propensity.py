"""Weights from a logistic propensity score: what the methods that fit one share."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import (
    ArmWeights,
    Calibration,
    Problem,
    Propensity,
    Settings,
    Solution,
)
from mbpandas.weighting.solver.losses import LOSSES, MAX_EXPONENT, tilted_ratio


def logit_columns(problem: Problem) -> Callable[[Points], Array]:
    """Return the map from rows to an intercept and orthonormal columns that span the basis."""
    shares = problem.sample_weight / problem.sample_weight.sum()
    centred = problem.all_points().centred(shares)
    eigenvalues, axes = centred.spectrum(shares)
    return partial(_projected, centred.center, centred.scale, axes / np.sqrt(eigenvalues))


def _projected(center: Array, scale: Array, axes: Array, points: Points) -> Array:
    columns = Points(points.values, center, scale).project(axes)
    return np.vstack([np.ones(len(columns)), columns.T]).T


def treated_rows(problem: Problem) -> Array:
    """Mark the rows of the second of two arms."""
    return np.arange(len(problem.sample_weight)) >= problem.arms[1].start


def information(design: Array, curvature: Array) -> Array:
    """Return the Hessian for log odds that are linear in the design, in blocks by arm."""
    points = Points.of(design)
    arms = range(len(curvature))

    def block(j: int, k: int) -> Array:
        # The off-diagonal blocks have negative weights throughout, which `gram` cannot take.
        gram = points.gram(np.abs(curvature[j, k]))
        return gram if j == k else -gram

    return np.block([[block(j, k) for k in arms] for j in arms])


def separated(settings: Settings) -> InfeasibleError:
    """Return the error for arms that the covariates separate perfectly."""
    return InfeasibleError(
        f"method={settings.method!r} is infeasible: the covariates separate the arms, so the "
        f"propensity score has no finite estimate. Use {settings.switch_to_mb}, or fewer terms."
    )


def normalised(
    problem: Problem,
    weights: Array,
    sensitivity: Propensity,
    converged: bool,
    log_odds: Callable[[Points], Array],
    overlap: bool = False,
) -> Solution:
    """Return each arm's weights, with the sampling weights and a sum of 1.

    ``log_odds`` gives those of all arms but the first, for any rows.
    """
    solution = []
    for arm, rows in enumerate(problem.arms):
        if arm == problem.focal:
            solution.append(ArmWeights(problem.shares(arm)))
        else:
            raw = problem.sample_weight[rows] * weights[rows]
            ratio = partial(
                _inverse_score, log_odds, arm, problem.focal, overlap, 1 / raw.sum()
            )
            solution.append(
                ArmWeights(raw / raw.sum(), sensitivity, converged=converged, ratio=ratio)
            )
    return tuple(solution)


def linear_log_odds(columns: Callable[[Points], Array], slopes: Array, points: Points) -> Array:
    """Return the log odds (J, n) of some rows, from slopes (J, r) on `logit_columns`."""
    return slopes @ columns(points).T


def target_density(scores: Array, focal: int | None, overlap: bool) -> Array:
    """Return the target's density over the sample's, given each arm's probability."""
    if overlap:
        return 1 / (1 / scores).sum(axis=0)
    return np.ones(scores.shape[1]) if focal is None else scores[focal]


def _inverse_score(
    log_odds: Callable[[Points], Array],
    arm: int,
    focal: int | None,
    overlap: bool,
    factor: float,
    points: Points,
) -> Array:
    logits = np.clip(log_odds(points), -MAX_EXPONENT, MAX_EXPONENT)
    scores = np.exp(np.vstack([np.zeros(points.shape[0]), logits]))
    scores /= scores.sum(axis=0)
    return factor * target_density(scores, focal, overlap) / scores[arm]


def from_odds(problem: Problem, arm: int, theta: Array, balanced: Array) -> ArmWeights:
    """Weight each row by its own part of the target, plus odds exp(θ'z) for the rest of it.

    The slopes of the ``balanced`` columns were chosen to fix those columns' gaps.
    """
    sample_weight = problem.sample_weight[problem.arms[arm]]
    target_shares = problem.own_target(arm)
    scores = problem.points(arm).scores(theta)
    odds = sample_weight * np.exp(scores - scores.max())
    factor = (1 - target_shares.sum()) / odds.sum()
    odds *= factor
    floors = target_shares / sample_weight
    ratio = None
    # In a subgroup, a row's own part does not follow from its covariates.
    if math.isclose(floors.min(), floors.max()):
        ratio = partial(
            tilted_ratio, LOSSES["entropy"], theta, 1 - scores.max(), factor, floor=floors[0]
        )
    sensitivity = Calibration(odds, 0.0, balanced) if balanced.size else None
    return ArmWeights(target_shares + odds, sensitivity, theta, ratio=ratio)
