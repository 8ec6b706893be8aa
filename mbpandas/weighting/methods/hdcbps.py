"""The high-dimensional covariate balancing propensity score (Ning, Peng and Imai 2020).

A lasso gives the log odds of the rest of the target against an arm. Their slopes on the columns
that a lasso of the outcome keeps are then chosen again, so that those columns balance.
The weighted mean is then already an augmented one. Where exact balance is out of reach, the
weights come as near as they can, and augmentation by that lasso makes up the rest.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import cast

import numpy as np

from mbpandas.utils.sample import Array, pick
from mbpandas.weighting.cross_validation import cross_validated, folds_of
from mbpandas.weighting.methods.propensity import from_odds
from mbpandas.weighting.outcome_lasso import fit_lasso
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import DEFAULT_DELTA, ArmWeights, LassoModel, Problem, Settings
from mbpandas.weighting.solver.dual import Dual
from mbpandas.weighting.solver.l1 import with_intercept
from mbpandas.weighting.solver.losses import LOSSES, Logistic
from mbpandas.weighting.solver.newton import converged, solve


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm on the columns that predict its outcome: exactly, where that can be."""
    points = problem.points(arm)
    sample_weight = problem.sample_weight[problem.arms[arm]]
    other_points, other_weights = problem.other_target(arm)
    if not len(other_weights):
        return ArmWeights(problem.own_target(arm))
    model = LassoModel(problem.shares(arm))
    y = cast(Array, problem.outcome)[problem.arms[arm]]
    kept = np.flatnonzero(fit_lasso(problem, arm, y, model).slope)
    theta, solved = lasso_log_odds(problem, arm, other_points, other_weights)
    if kept.size:
        scores = points.scores(theta)
        odds = sample_weight * np.exp(np.maximum(scores - scores.max(), -600))
        other_mean = other_points.centred(other_weights / other_weights.sum()).center
        kept_points = replace(points, center=other_mean).select(kept)
        dual = Dual(kept_points, odds * sample_weight.sum() / odds.sum(), LOSSES["entropy"])
        point = solve(dual)
        if not converged(point):
            point = solve(replace(dual, radius=math.sqrt(DEFAULT_DELTA)))
        theta[kept] += point.theta
        solved &= converged(point)
    arm_weights = from_odds(problem, arm, theta, kept)
    return replace(arm_weights, converged=solved, selected=kept, lasso=model)


def lasso_log_odds(
    problem: Problem, arm: int, other_points: Points, other_weights: Array
) -> tuple[Array, bool]:
    """Return the slopes of a cross-validated logistic lasso, and whether it converged."""
    points = problem.points(arm)
    sample_weight = problem.sample_weight[problem.arms[arm]]
    rows = np.vstack([with_intercept(points), with_intercept(other_points)])
    weights = np.append(sample_weight, other_weights)
    is_other = np.arange(len(rows)) >= len(sample_weight)

    def dual_on(masks: list[Array]) -> Dual:
        used = np.concatenate(masks)
        shares = weights[used] / weights[used].sum()
        x = rows[used]
        return Dual(Points.of(x), shares, Logistic(), linear=-(shares * is_other[used]) @ x)

    cluster = pick(problem.cluster, problem.arms[arm])
    folds = [
        folds_of(points, sample_weight, cluster=cluster),
        folds_of(other_points, other_weights),
    ]
    intercept = math.log(other_weights.sum() / sample_weight.sum())
    point, _, solved = cross_validated(dual_on, folds, intercept)
    return point.theta[1:].copy(), solved
