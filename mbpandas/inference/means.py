"""The arms' mean outcomes and their covariance, pooled over strata."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.augment import augmented_mean, remaining_bias
from mbpandas.inference.influence import POWERS, weighted_mean
from mbpandas.sample import Array
from mbpandas.weighting.whole_sample import Weighting


@dataclass(frozen=True, eq=False)
class Estimate:
    """Potential-outcome means, with each row's influence on them."""

    means: Array  # (arms,)
    influence: Array  # (arms, n) of the sample's rows
    outside: Array  # (arms, m) of an outside target's rows; m = 0 without one


def is_constant(outcome: Array) -> bool:
    """Spot an outcome whose effect and error would be rounding, and their ratio huge."""
    return bool(outcome[0] == outcome[-1] and outcome.min() == outcome.max())


def estimate_means(
    weighting: Weighting, outcome: Array, cov_type: str, augment: bool
) -> Estimate:
    """Estimate each arm's mean outcome in the target population."""
    problem = weighting.problem
    arms, inside = len(problem.arms), problem.outside is None
    means, influence = np.zeros(arms), np.zeros((arms, len(outcome)))
    outside = np.zeros((arms, 0 if inside else len(problem.target_base)))
    if is_constant(outcome):
        return Estimate(means + outcome[0], influence, outside)
    on_target = influence if inside else outside
    target_shares = problem.target_base / problem.target_base.sum()

    for stratum in weighting.strata:
        part = estimate_means(stratum.weighting, outcome[stratum.rows], cov_type, augment)
        means += stratum.share * part.means
        influence[:, stratum.rows] = stratum.share * part.influence
        if not inside:
            outside[:, stratum.target_rows] = stratum.share * part.outside
        # The strata's shares are estimated too.
        rows = stratum.target_rows
        on_target[:, rows] += part.means[:, None] * target_shares[rows]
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
    return Estimate(means, influence, outside)


def independent_terms(estimate: Estimate, cluster: Array | None) -> list[Array]:
    """Return the influence of the independent units: rows or clusters, and a target's."""
    if cluster is None:
        return [estimate.influence, estimate.outside]
    sums = np.array([np.bincount(cluster, terms) for terms in estimate.influence])
    count = sums.shape[1]
    # A stratum can lie within one cluster, and then has no standard error of its own.
    factor = np.sqrt(count / (count - 1)) if count > 1 else np.nan
    return [sums * factor, estimate.outside]


def covariance(estimate: Estimate, cluster: Array | None) -> Array:
    """Return the covariance matrix of the arms' means."""
    return np.sum([t @ t.T for t in independent_terms(estimate, cluster)], axis=0)


def estimate_bias(weighting: Weighting, outcome: Array) -> Array:
    """Return what augmentation would subtract from each arm's mean."""
    bias = np.zeros(len(weighting.plain.arms))
    for part in weighting.parts:
        problem, y = part.weighting.problem, outcome[part.rows]
        if is_constant(y):
            continue
        for arm in problem.reweighted:
            solution = part.weighting.solution[arm]
            gap = problem.points(arm).total(solution.weights)
            bias[arm] += part.share * remaining_bias(problem, arm, gap, y, solution.selected)
    return bias
