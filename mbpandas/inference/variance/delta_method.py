"""The influence function of any estimate that is computed from the weights.

To first order, such an estimate is Σ p g, where g is its derivative in each row's weight p.
That is a sum of the arms' weighted means of g, whose influence functions are known. So
strata, targets, clusters and the estimation of the weights are allowed for in one place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mbpandas.inference.response import Response
from mbpandas.inference.variance.combinations import Scales, model_df
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.inference.variance.few_clusters import Combination, pooling_of_sums
from mbpandas.inference.variance.means import estimate_means
from mbpandas.utils.sample import Array, Sample
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.strata import Weighting

# A value depends on one arm alone if that arm has this share of its squared terms.
SINGLE_ARM_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class Linearization:
    """A statistic's values, with their first derivatives."""

    values: Array  # (P,)
    slopes: Array  # (P, n) in the weights; or (n,) if value a depends on arm a alone
    on_target: Array | None = None  # (P, m) in the logarithms of the target's weights
    on_sample: Array | None = None  # (P, n) in those of the sampling weights, directly
    outside: Array | None = None  # (P, k) the influence of another study's rows or figures
    scales: Scales | None = None  # for the df; without them, all rows count by weight alone


class Estimator(Protocol):
    """A function of the weights, which sum to 1 in each arm, and of the target's."""

    def values(self, weights: Array, target_share: Array) -> Array: ...

    def linear(self, weights: Array, target_share: Array) -> Linearization: ...


def statistic_of(
    linear: Linearization, weighting: Weighting, cov_type: str, sample: Sample
) -> Statistic:
    """Return the values with each row's influence on them."""
    if linear.slopes.ndim == 1:
        means = estimate_means(weighting, sample, Response(linear.slopes), cov_type)
        return replace(means, values=linear.values)
    sample_terms, external_terms, conditional_terms, bias, noises = [], [], [], [], []
    poolings = []
    for value in range(len(linear.slopes)):
        means = _means_of_slopes(linear.slopes, value, weighting, cov_type, sample)
        if means.pooling:
            poolings.append(means.pooling)
        sample_terms.append(means.influence.sum(axis=0))
        external_terms.append(means.external.sum(axis=0))
        if means.conditional is not None:
            conditional_terms.append(means.conditional.sum(axis=0))
        if means.noises is not None and means.bias is not None:
            bias.append(means.bias.sum())
            noises.append(means.noises())
    influence = np.array(sample_terms)
    external = np.array(external_terms)
    # Given the covariates and the treatment, neither the target nor the arms' sizes vary.
    if cov_type != "conditional":
        if linear.on_target is not None:
            if sample.external is None:
                influence += linear.on_target
            elif not sample.external.exact:
                external += linear.on_target
        if linear.on_sample is not None:
            influence += linear.on_sample
    conditional = np.array(conditional_terms) if conditional_terms else None
    statistic = Statistic(
        linear.values, influence, external, conditional=conditional, outside=linear.outside
    )
    if not noises:
        return statistic
    pooling = pooling_of_sums(poolings)
    statistic = replace(statistic, bias=np.array(bias), pooling=pooling)
    dof = model_df(statistic, noises, linear.scales, weighting, sample)
    return replace(statistic, dof=pooling.added_to(dof, list(dof.arms)) if pooling else dof)


def _means_of_slopes(
    slopes: Array, value: int, weighting: Weighting, cov_type: str, sample: Sample
) -> Statistic:
    """Return the arms' weighted means of one value's slopes.

    Few clusters are pooled with those of the other arms. A value that depends on one arm alone,
    such as that arm's mean, has nothing there to pool with, so other values' slopes stand in.
    """

    def means(response: Array, pooled_for: Combination | None) -> Statistic:
        return estimate_means(weighting, sample, Response(response), cov_type, pooled_for)

    summed = means(slopes[value], "sum")
    if summed.pooling is None:
        return summed
    squares = (slopes * weighting.weights) ** 2
    shares = np.column_stack([squares[:, rows].sum(axis=1) for rows in sample.arms])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    arm = int(shares[value].argmax())
    if shares[value, arm] < SINGLE_ARM_SHARE:
        return summed
    filled = slopes[value].copy()
    nearest_first = np.argsort(np.abs(np.arange(len(slopes)) - value), kind="stable")
    for other, rows in enumerate(sample.arms):
        if other != arm:
            stand_in = nearest_first[shares[nearest_first, other].round(1).argmax()]
            filled[rows] = slopes[stand_in, rows]
    return _with_arm_of(means(slopes[value], None), means(filled, "differences"), arm)


def _with_arm_of(means: Statistic, pooled: Statistic, arm: int) -> Statistic:
    """Return ``means`` with one arm's variance taken from ``pooled``."""
    if pooled.pooling is None or pooled.noises is None or means.noises is None:
        return means
    is_arm = (np.arange(len(means.values)) == arm)[:, None]
    noises = means.noises() | {a: noise for a, noise in pooled.noises().items() if a == arm}
    return replace(
        means,
        influence=np.where(is_arm, pooled.influence, means.influence),
        noises=noises.copy,
        pooling=replace(pooled.pooling, terms=is_arm * pooled.pooling.terms),
    )


def analysis_weights(weighting: Weighting, weights: Array, sample_weight: Array) -> Array:
    """Return the weights that a model is fitted under, given those that sum to 1 in each arm.

    Balanced arms get equal totals. Unadjusted ones keep their shares of ``sample_weight``, so
    that the model is the crude one.
    """
    if METHODS[weighting.settings.method].adjusts:
        return weights
    return weights * _arm_shares(weighting, sample_weight)


def _arm_shares(weighting: Weighting, sample_weight: Array) -> Array:
    by_arm = [sample_weight[rows] for rows in weighting.plain.arms]
    total = sample_weight.sum()
    return np.concatenate([np.full(len(weights), weights.sum() / total) for weights in by_arm])


def linearized(estimator: Estimator, weighting: Weighting) -> Linearization:
    """Return an estimator's values at a fit's weights, and its derivatives in those."""
    plain = weighting.plain
    weights = weighting.weights
    target = plain.target_weight / plain.target_weight.sum()
    linear = estimator.linear(analysis_weights(weighting, weights, plain.sample_weight), target)
    if METHODS[weighting.settings.method].adjusts:
        return linear
    arm_shares = _arm_shares(weighting, plain.sample_weight)
    slopes = linear.slopes * arm_shares
    if slopes.ndim == 1:
        return replace(linear, slopes=slopes)
    # The arms' shares are estimated too, and a row bears on that of its own arm.
    by_share = np.empty_like(slopes)
    shares = plain.sample_weight / plain.sample_weight.sum()
    for rows in plain.arms:
        by_share[:, rows] = (linear.slopes[:, rows] @ weights[rows])[:, None]
    on_sample = shares * (by_share - (by_share @ shares)[:, None])
    scales = linear.scales and replace(linear.scales, rows=linear.scales.rows * arm_shares)
    return replace(linear, slopes=slopes, on_sample=on_sample, scales=scales)
