"""The arms' mean outcomes and each row's influence on them, pooled over strata."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.augment import augmented_mean, remaining_bias
from mbpandas.inference.covariance import Statistic
from mbpandas.inference.influence import POWERS, weighted_mean
from mbpandas.sample import Array
from mbpandas.weighting.whole_sample import Weighting


def estimate_means(
    weighting: Weighting, outcome: Array, cov_type: str, augment: bool
) -> Statistic:
    """Estimate each arm's mean outcome in the target population."""
    problem = weighting.problem
    arms, inside = len(problem.arms), problem.outside is None
    means, influence = np.zeros(arms), np.zeros((arms, len(outcome)))
    outside = np.zeros((arms, 0 if inside else len(problem.target_base)))
    on_target = influence if inside else outside
    target_shares = problem.target_base / problem.target_base.sum()

    for stratum in weighting.strata:
        part = estimate_means(stratum.weighting, outcome[stratum.rows], cov_type, augment)
        means += stratum.share * part.values
        influence[:, stratum.rows] = stratum.share * part.influence
        if not inside:
            outside[:, stratum.target_rows] = stratum.share * part.outside
        # The strata's shares are estimated too.
        rows = stratum.target_rows
        on_target[:, rows] += part.values[:, None] * target_shares[rows]
    if weighting.strata:
        on_target -= means[:, None] * target_shares

    slopes = {}
    for arm, solution in enumerate(weighting.solution):
        rule = augmented_mean if augment and arm != problem.focal else weighted_mean
        found = rule(problem, arm, solution, outcome, POWERS[cov_type])
        means[arm] = found.mean
        influence[arm, found.rows] += found.direct
        if found.target_slope is not None:
            slopes[arm] = found.target_slope
    target = problem.target_points()
    for block in target.blocks():  # All arms in one pass, and only where the target is.
        if not target_shares[block].any():
            continue
        for arm, slope in slopes.items():
            on_target[arm, block] += target.take(block).scores(slope) * target_shares[block]
    return Statistic(means, influence, outside)


def estimate_bias(weighting: Weighting, outcome: Array) -> Array:
    """Return what augmentation would subtract from each arm's mean."""
    bias = np.zeros(len(weighting.plain.arms))
    for part in weighting.parts:
        problem, y = part.weighting.problem, outcome[part.rows]
        for arm in problem.reweighted:
            solution = part.weighting.solution[arm]
            gap = problem.points(arm).total(solution.weights)
            bias[arm] += part.share * remaining_bias(problem, arm, gap, y, solution.selected)
    return bias
