"""Regularised calibrated estimation of the propensity score (Tan 2020).

For the ATE, an arm with indicator T minimises mean[T exp(-γ'x) + (1 - T) γ'x] + λ‖γ‖₁, and
its weights are 1 + exp(-γ'x). The 1 is a row's own part of the target, and the odds stand in
for the rest of it. Written so, the method serves any target.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mbpandas.utils.sample import Array, pick
from mbpandas.weighting.cross_validation import cross_validated, folds_of
from mbpandas.weighting.methods.propensity import from_odds
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, LassoModel, Problem, Settings
from mbpandas.weighting.solver.dual import Dual
from mbpandas.weighting.solver.l1 import with_intercept
from mbpandas.weighting.solver.losses import LOSSES


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm to within the λ that has the least held-out loss."""
    points = problem.points(arm)
    shares = problem.shares(arm)
    other_points, other_weights = problem.other_target(arm)
    if not len(other_weights):
        return ArmWeights(problem.own_target(arm))
    arm_rows = with_intercept(points)
    other_rows = with_intercept(other_points)
    other_share = other_weights.sum() / problem.target_weight.sum()

    def dual_on(masks: list[Array]) -> Dual:
        arm_mask, other_mask = masks
        sample_weight = shares[arm_mask]
        target_weight = other_weights * other_mask
        # Scaling by e turns the entropy's exp(η - 1) into exp(η).
        scaled = math.e * sample_weight / sample_weight.sum()
        linear = -other_share * target_weight @ other_rows / target_weight.sum()
        return Dual(Points.of(arm_rows[arm_mask]), scaled, LOSSES["entropy"], linear=linear)

    cluster = pick(problem.cluster, problem.arms[arm])
    folds = [folds_of(points, shares, cluster=cluster), folds_of(other_points, other_weights)]
    point, penalty, solved = cross_validated(dual_on, folds, math.log(other_share))
    theta = point.theta[1:]
    odds = point.weights * shares
    arm_weights = from_odds(problem, arm, theta, np.flatnonzero(theta))
    return replace(
        arm_weights, converged=solved, tolerance=penalty, lasso=LassoModel(odds / odds.sum())
    )
