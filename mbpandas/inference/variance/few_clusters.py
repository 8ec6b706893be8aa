"""The variance of an arm that has too few clusters to show its own, for pandas and Dask alike.

An arm's error is Σ a e over its rows. Its residuals e are taken to have a variance σ² within
clusters, which is the arm's own, and ρσ² between them, where ρ is common to all arms. Then

    variance = σ² (Σ a² + ρ Σ S²), where S is the sum of a over a cluster.

If the arm's own clusters show more than that, the excess is added, with their few df.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from mbpandas.inference.held_out import jackknife_factor, jackknife_factors
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.utils.sample import Array

# What will be reported of the arms' means.
Combination: TypeAlias = Literal["differences", "sum"]


def own_weight(sizes: Array) -> float:
    """Return the weight of a group's own variance, from its clusters' sampling weights."""
    effective = round(sizes.sum() ** 2 / (sizes @ sizes), 9)
    return float(np.interp(effective, constants.POOLED_SIZES, (0, 1)))


def own_weights(sizes: Array) -> Array | None:
    """Return each arm's `own_weight`, from (arms, clusters) sizes, or None if none is pooled.

    A shock to a cluster that holds two arms cancels, which only its own data can show.
    """
    if len(sizes) < 2 or np.count_nonzero(sizes, axis=0).max() > 1:
        return None
    weights = np.array([own_weight(of_arm) for of_arm in sizes])
    return weights if weights.min() < 1 else None


def focal_residuals(on_target: Array, focal: int, combination: Combination) -> Array:
    """Return a focal arm's terms less the other arms' predictions, from (arms, rows) terms."""
    predicted = np.delete(on_target, focal, axis=0)
    if combination == "sum":
        return on_target[focal] + predicted.sum(axis=0)
    return on_target[focal] - predicted.mean(axis=0)


def focal_moments(
    codes: Array, shares: Array, cluster_shares: Array, residuals: Array
) -> Array:
    """Return the `cluster_moments` of a focal arm, whose rows and clusters have such shares."""
    factors = jackknife_factors(cluster_shares, int(np.count_nonzero(cluster_shares)))
    return cluster_moments(codes, len(factors), shares, residuals, factors[codes])


def cluster_moments(
    codes: Array, count: int, coefficients: Array, terms: Array, factors: Array | float
) -> Array:
    """Return the sums by cluster that `pool` reads, which add up over an arm's partitions.

    ``terms`` are the rows' a e, times the jackknife's ``factors``.
    """
    plain = terms / factors
    squares = coefficients**2
    values = terms, coefficients, squares, squares**2, coefficients * plain, plain**2
    return np.array([np.bincount(codes, by_row, count) for by_row in values])


@dataclass(frozen=True, eq=False)
class _ArmClusters:
    """An arm's clusters, held out. A total's square has the mean σ² (ρ between + within)."""

    codes: Array
    totals: Array
    between: Array
    within: Array
    sum_of_totals: float  # Σ S²
    sum_of_rows: float  # Σ a²
    noise: float  # σ²
    noise_df: float

    @property
    def df(self) -> int:
        return len(self.codes) - 1

    def standardised(self, ratio: float) -> Array:
        """Return the totals, scaled so that their sum of squares should be the df."""
        expected = self.noise * (ratio * self.between + self.within)
        return self.totals * np.sqrt(self.df / len(self.codes) / expected)

    def variance(self, ratio: float) -> float:
        return self.noise * (ratio * self.sum_of_totals + self.sum_of_rows)


def _arm_clusters(moments: Array) -> _ArmClusters | None:
    """Return None for an arm whose rows cannot show a variance within clusters."""
    codes = np.flatnonzero(moments[2] > constants.RIDGE_FLOOR * moments[2].sum())
    if len(codes) < 2:
        return None
    totals, sums, squares, fourth_powers, products, term_squares = moments[:, codes]
    within_squares = np.sum(term_squares - products**2 / squares)
    expected = np.sum(squares - fourth_powers / squares)
    noise_df = expected * squares.sum() / fourth_powers.sum()
    if noise_df < constants.MIN_WITHIN_DF or within_squares <= 1e-9 * term_squares.sum():
        return None
    # A cluster that is held out is compared with the mean of the others, which has an error.
    rest = (np.abs(sums).sum() - np.abs(sums)) ** 2
    between = sums**2 * (1 + (sums @ sums - sums**2) / rest)
    within = squares + sums**2 * (squares.sum() - squares) / rest
    jackknife = jackknife_factor(len(codes)) ** 2
    return _ArmClusters(
        codes,
        totals,
        jackknife * between,
        jackknife * within,
        sums @ sums,
        squares.sum(),
        within_squares / expected,
        noise_df,
    )


def _squares(arms: list[_ArmClusters], ratio: float) -> float:
    return sum(float(np.sum(arm.standardised(ratio) ** 2)) for arm in arms)


def _variance_ratio(arms: list[_ArmClusters]) -> float:
    """Estimate ρ as Paule and Mandel do: the standardised squares add up to their df."""
    from scipy.optimize import brentq

    df = sum(arm.df for arm in arms)
    if _squares(arms, 0.0) <= df:
        return 0.0
    # The search is over the intraclass correlation, which is bounded.
    most = 1 - 1e-12
    if _squares(arms, most / (1 - most)) >= df:
        return most / (1 - most)
    share = brentq(lambda r: _squares(arms, r / (1 - r)) - df, 0, most, xtol=1e-15)
    return share / (1 - share)


@dataclass(frozen=True)
class PooledArm:
    """An arm whose variance is pooled, and how its clusters compare with the other arms'."""

    arm: int
    clusters: int
    excess: float  # their variance, over what the other arms' ρ would give them
    pvalue: float  # of so large an excess


@dataclass(frozen=True, eq=False)
class Pooling:
    """The pooled part of some estimates' covariance."""

    # (P, k) their cross-products are that part. They are multiples of all clusters'
    # standardised totals, so that two estimates are correlated as they are in all clusters.
    terms: Array
    # (A,) for each arm, the covariance of its own variance with the pooled, as an inverse df.
    shared: Array
    inverse_df: float = 0.0
    arms: tuple[PooledArm, ...] = ()

    def mapped(self, matrix: Array) -> Pooling:
        return replace(self, terms=matrix @ self.terms)

    def added_to(self, dof: DegreesOfFreedom, arms: list[int]) -> DegreesOfFreedom:
        """Add a part to ``dof``, whose first parts are those of ``arms`` and the target's."""
        inverse = np.pad(dof.inverse_df, (0, 1))
        # The target's part holds the own variance of a focal arm.
        shared = [*self.shared[arms], np.delete(self.shared, arms).sum()]
        inverse[-1, : len(shared)] = inverse[: len(shared), -1] = shared
        inverse[-1, -1] = self.inverse_df
        parts = np.concatenate([dof.parts, [self.terms @ self.terms.T]])
        return replace(dof, parts=parts, inverse_df=inverse)


def pooling_of_sums(poolings: list[Pooling]) -> Pooling | None:
    """Join the poolings of several estimates, each of which is a sum over the arms."""
    active = [pooling for pooling in poolings if pooling.arms]
    if not active:
        return None
    arms = {arm.arm: arm for pooling in active for arm in pooling.arms}
    return Pooling(
        np.array([pooling.terms.sum(axis=0) for pooling in poolings]),
        np.mean([pooling.shared for pooling in active], axis=0),
        float(np.mean([pooling.inverse_df for pooling in active])),
        tuple(arms[arm] for arm in sorted(arms)),
    )


def pool(moments: Array, weights: Array) -> tuple[Pooling, Array]:
    """Pool the arms' variances, given their `cluster_moments` and their `own_weights`.

    The second value has the factor by which each arm's own terms are to be multiplied.
    """
    arm_count, _, cluster_count = moments.shape
    kept = np.ones(arm_count)
    terms = np.zeros((arm_count, arm_count, cluster_count))
    usable = {a: arm for a, sums in enumerate(moments) if (arm := _arm_clusters(sums))}
    small = [a for a in usable if weights[a] < 1]
    arms = list(usable.values())
    if len(arms) < 2 or not small or not _squares(arms, 0.0):
        return Pooling(terms.reshape(arm_count, -1), np.zeros(arm_count)), kept

    ratio = _variance_ratio(arms)
    standardised = np.zeros(cluster_count)
    for arm in arms:
        standardised[arm.codes] = arm.standardised(ratio)
    standardised /= np.linalg.norm(standardised)

    slope = 0.0  # of the pooled variances in ρ
    for a in small:
        arm = usable[a]
        pooled = arm.variance(ratio)
        own = arm.totals @ arm.totals
        excess = 1 - pooled / own if own > pooled else 0.0
        kept[a] = np.sqrt(weights[a] + (1 - weights[a]) * excess)
        terms[a, a] = np.sqrt((1 - weights[a]) * pooled) * standardised
        slope += (1 - weights[a]) * arm.noise * arm.sum_of_totals
    pooling = Pooling(
        terms.reshape(arm_count, -1),
        weights / sum(arm.df for arm in arms),
        float((slope * _ratio_error(arms, ratio) / np.vdot(terms, terms)) ** 2 / 2),
        tuple(_compared(a, usable) for a in small),
    )
    return pooling, kept


def _ratio_error(arms: list[_ArmClusters], ratio: float) -> float:
    """Return the standard error of ρ. Small clusters say little about what it does to large."""
    slope = sum(
        arm.df * np.mean(arm.between / (ratio * arm.between + arm.within)) for arm in arms
    )
    return float(np.sqrt(2 * sum(arm.df for arm in arms)) / slope)


def _compared(position: int, usable: dict[int, _ArmClusters]) -> PooledArm:
    """Test an arm's clusters against the ρ of the other arms, by an F test."""
    from scipy.special import fdtrc

    arm = usable[position]
    others = [other for a, other in usable.items() if a != position]
    excess = _squares([arm], _variance_ratio(others)) / arm.df
    pvalue = fdtrc(arm.df, sum(other.df for other in others), excess)
    return PooledArm(position, len(arm.codes), excess, float(pvalue))
