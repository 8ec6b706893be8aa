"""The bound on the bias from a hidden confounder, and the quantities that it needs.

The bound is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis: a strength k times
√(σ²ν²), with σ² the outcome's residual variance and ν² the weights' second moment.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mbpandas.inference.augmentation.ridge import regress
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.inference.variance.delta_method import Linearization, statistic_of
from mbpandas.utils.sample import Array, Sample
from mbpandas.weighting.strata import Weighting


def second_moments_of(weighting: Weighting, residuals: Array) -> Array:
    """Return σ² and ν²."""
    shares = weighting.plain.sample_weight / weighting.plain.sample_weight.sum()
    return np.array([shares @ residuals**2, np.sum(weighting.weights**2 / shares)])


def with_moments(
    effect: Statistic, weighting: Weighting, residuals: Array, sample: Sample
) -> Statistic:
    """Return the difference of two arms' means, σ² and ν² as one statistic."""
    shares, weights = sample.sample_weight / sample.sample_weight.sum(), weighting.weights
    sigma, nu = second_moments_of(weighting, residuals)
    moved = statistic_of(
        Linearization(np.array([nu]), 2 * (weights / shares)[None]), weighting, "HC0", sample
    )
    contrast = np.array([[-1.0, 1.0], [0, 0], [0, 0]])
    influence, external = contrast @ effect.influence, contrast @ effect.external
    influence[1] = shares * (residuals**2 - sigma)
    influence[2], external[2] = (
        moved.influence[0] + shares * nu - weights**2 / shares,
        moved.external[0],
    )
    values = np.array([effect.values[1] - effect.values[0], sigma, nu])
    bias = None if effect.bias is None else contrast @ effect.bias
    return Statistic(
        values,
        influence,
        external,
        bias,
        effect.dof and effect.dof.mapped(contrast),
        None if effect.conditional is None else contrast @ effect.conditional,
    )


def weight_optimism(weighting: Weighting) -> float:
    """Return ν² estimated on the target's rows, divided by ν² estimated on the arms' rows.

    Under poor overlap an arm rarely contains the rows that would get the largest weights,
    so it understates ν². The weights are extended to the target by a log-linear regression.
    """
    seen = carried = 0.0
    for part in weighting.parts:
        plain = part.weighting.plain
        for arm, solution in enumerate(part.weighting.solution):
            ratios = solution.weights / plain.shares(arm)
            scale, kept = (
                part.share**2 / weighting.plain.sample_weight[part.rows][plain.arms[arm]].sum(),
                np.flatnonzero(ratios > 1e-12),
            )
            own = theirs = float(solution.weights @ ratios)
            if arm != plain.focal and len(plain.target_weight) > 1:
                logs, weights = (
                    np.log(ratios[kept]),
                    solution.weights[kept] / solution.weights[kept].sum(),
                )
                fitted = regress(plain.points(arm).take(kept), weights, logs)
                target = replace(plain.target_points(), center=fitted.centred.center)
                there = np.exp(
                    np.minimum(weights @ logs + target.scores(fitted.slope(0.0)), 50)
                )
                theirs = 2 * float(np.average(there, weights=plain.target_weight)) - own
            seen, carried = seen + scale * own, carried + scale * theirs
    return carried / seen


def strength(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """Return the confounding strength k = |ρ| √(cf_y cf_d / (1 - cf_d))."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - np.asarray(cf_d)))


def equal_share(k: float, rho: float) -> float:
    """Return the cf_y = cf_d whose strength is k."""
    if rho == 0 or math.isinf(k):
        return 1.0
    square = (k / rho) ** 2
    return 2 * square / (math.sqrt(square**2 + 4 * square) + square) if square else 0.0


def benchmark(full: Array, short: Array) -> list[float]:
    """Return cf_y, cf_d, ρ and θ's change, from (θ, σ², ν²) with and without a covariate."""
    change, lost, gained = short[0] - full[0], short[1] - full[1], full[2] - short[2]
    rho = change / math.sqrt(lost * gained) if lost > 0 and gained > 0 else np.sign(change)
    shares = np.clip([lost / full[1], gained / short[2]], 0, 1)
    return [*shares, float(np.clip(rho, -1, 1)), change]


def e_value(ratio: float) -> float:
    """Return the E-value of a risk ratio.

    It is the smallest risk ratio that a confounder must have with both treatment and outcome
    to explain ``ratio`` away.
    """
    ratio = math.inf if ratio == 0 else max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))
