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
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.strata import Weighting

# One covariate often has |ρ| near 1, so by chance its change can pass its bound by this factor.
BOUND_SLACK = 2
# A change of fewer standard errors than this is harmless, wherever the benchmark is placed.
NEGLIGIBLE_CHANGE = 0.1


def second_moments_of(weighting: Weighting, residuals: Array) -> Array:
    """Return σ² and ν²."""
    shares = weighting.plain.sample_weight / weighting.plain.sample_weight.sum()
    return np.array([shares @ residuals**2, np.sum(weighting.weights**2 / shares)])


def with_moments(
    means: Statistic, weighting: Weighting, residuals: Array, sample: Sample
) -> Statistic:
    """Return the difference of two arms' means, σ² and ν² as one statistic."""
    shares = sample.sample_weight / sample.sample_weight.sum()
    weights = weighting.weights
    sigma2, nu2 = second_moments_of(weighting, residuals)
    nu2_linear = Linearization(np.array([nu2]), 2 * (weights / shares)[None])
    through_weights = statistic_of(nu2_linear, weighting, "HC0", sample)

    # The first row is the difference of the means. Those of σ² and ν² are filled in below.
    contrast = np.array([[-1.0, 1.0], [0, 0], [0, 0]])
    influence = contrast @ means.influence
    influence[1] = shares * (residuals**2 - sigma2)
    influence[2] = through_weights.influence[0] + shares * nu2 - weights**2 / shares
    external = contrast @ means.external
    external[2] = through_weights.external[0]
    return Statistic(
        np.array([means.values[1] - means.values[0], sigma2, nu2]),
        influence,
        external,
        bias=None if means.bias is None else contrast @ means.bias,
        dof=means.dof and means.dof.mapped(contrast),
        conditional=None if means.conditional is None else contrast @ means.conditional,
        pooling=means.pooling and means.pooling.mapped(contrast),
    )


def weight_optimism(weighting: Weighting) -> float:
    """Return ν² estimated on the target's rows, divided by ν² estimated on the arms' rows.

    Under poor overlap an arm rarely contains the rows that would get the largest weights,
    so it understates ν². The weights are extended to the target by a log-linear regression.
    """
    on_arms = on_target = 0.0
    for part in weighting.parts:
        plain = part.weighting.plain
        sample_weight = weighting.plain.sample_weight[part.rows]
        for arm, solution in enumerate(part.weighting.solution):
            ratios = solution.weights / plain.shares(arm)
            arm_moment = target_moment = float(solution.weights @ ratios)
            if arm != plain.focal and len(plain.target_weight) > 1:
                mean_ratio = _mean_ratio_in_target(plain, arm, solution.weights, ratios)
                target_moment = 2 * mean_ratio - arm_moment
            scale = part.share**2 / sample_weight[plain.arms[arm]].sum()
            on_arms += scale * arm_moment
            on_target += scale * target_moment
    return on_target / on_arms


def _mean_ratio_in_target(plain: Problem, arm: int, weights: Array, ratios: Array) -> float:
    """Predict an arm's density ratios on the target's rows, and average them there."""
    positive = np.flatnonzero(ratios > 1e-12)
    log_ratios = np.log(ratios[positive])
    shares = weights[positive] / weights[positive].sum()
    model = regress(plain.points(arm).take(positive), shares, log_ratios)
    target = replace(plain.target_points(), center=model.centred.center)
    predicted = shares @ log_ratios + target.scores(model.slope(0.0))
    return float(np.average(np.exp(np.minimum(predicted, 50)), weights=plain.target_weight))


def strength(cf_y: Array | float, cf_d: Array | float, rho: float) -> Array:
    """Return the confounding strength k = |ρ| √(cf_y cf_d / (1 - cf_d))."""
    return abs(rho) * np.sqrt(cf_y * cf_d / (1 - np.asarray(cf_d)))


def robustness_value(k: float, rho: float) -> float:
    """Return the cf_y = cf_d whose strength is k."""
    if rho == 0 or math.isinf(k):
        return 1.0
    square = (k / rho) ** 2
    return 2 * square / (math.sqrt(square**2 + 4 * square) + square) if square else 0.0


def benchmark_figures(full: Array, short: Array, error: float) -> list[float]:
    """Return cf_y, cf_d, ρ and θ's change, from (θ, σ², ν²) with and without a covariate.

    In the population a covariate lowers σ² and raises ν², and the root of the two gains'
    product bounds θ's change. In a sample either gain can be near 0 or negative while θ moves.
    Such a share would make the covariate look harmless, so it is NaN, and so is ρ. ``error`` is
    θ's standard error.
    """
    effect, sigma2, nu2 = full
    short_effect, short_sigma2, short_nu2 = short
    change = short_effect - effect
    gains = np.maximum([short_sigma2 - sigma2, nu2 - short_nu2], 0)
    shares = np.minimum(gains / [sigma2, short_nu2], 1)
    bound = math.sqrt(gains.prod())
    if abs(change) > BOUND_SLACK * bound + NEGLIGIBLE_CHANGE * error:
        # If both gains are positive, there is no telling which of them is too small.
        shares[(gains == 0) | (bound > 0)] = np.nan
        return [*shares, np.nan, change]
    rho = np.clip(change / bound, -1, 1) if bound > 0 else np.sign(change)
    return [*shares, float(rho), change]


def e_value(ratio: float) -> float:
    """Return the E-value of a risk ratio.

    It is the smallest risk ratio that a confounder must have with both treatment and outcome
    to explain ``ratio`` away.
    """
    ratio = math.inf if ratio == 0 else max(ratio, 1 / ratio)
    return ratio + math.sqrt(ratio * (ratio - 1))
