"""The variance of cohorts that have too few units, or clusters, to show their own.

A treated cluster's changes are taken to have the covariance κΣ + τ², where

- Σ is the covariance of a comparison cluster's residual changes;
- κ says how much noisier the treated are, from period to period before treatment;
- τ² is the variance of the effect between clusters, and applies only after treatment.

κ and τ² are pooled over all the small cohorts. A unit is its own cluster if none are given.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.augmentation.ridge import regress_arm
from mbpandas.inference.variance import constants, few_clusters
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array
from mbpandas.weighting.problem import Problem

# With fewer degrees of freedom than this, the estimate of κ is drawn toward 1.
RATIO_DF = 20
# A cohort that is noisier than the others at this level has a κ of its own.
NOISIER_ALPHA = 0.001


def own_weight(shares: Array, control_shares: Array) -> float:
    """Return the weight of a cohort's own variance, from both sides' shares by cluster."""
    if np.count_nonzero(shares) == 1:
        return 0.0
    # A shock to a cluster that holds both sides cancels, which only its own data can show.
    if control_shares[shares > 0].sum() > 0.5:
        return 1.0
    return few_clusters.own_weight(shares)


def cluster_residuals(
    problem: Problem, changes: Array, codes: Array, clusters: int, adjusts: bool
) -> tuple[Array, Array]:
    """Return the mean residuals of one comparison's clusters: the untreated, then the treated.

    Both are (cells, clusters), with NaN for an absent cluster. Residuals are from a regression
    on the comparison units, and theirs are corrected for its leverage.
    """
    controls, treated = problem.arms
    control_shares = np.bincount(codes[controls], problem.shares(0), clusters)
    treated_shares = np.bincount(codes[treated], problem.shares(1), clusters)
    # Subtracting the comparison units' mean leaves this much of a cluster's variance.
    retained = 1 - 2 * control_shares + control_shares @ control_shares
    means = np.empty((2, len(changes), clusters))
    for cell, change in enumerate(changes):
        residuals, slope_leverage = _ridge_residuals(problem, change, adjusts)
        factors = np.maximum(retained[codes[controls]] - slope_leverage, constants.RIDGE_FLOOR)
        residuals[controls] /= np.sqrt(factors)
        for arm, rows in enumerate(problem.arms):
            weighted = problem.shares(arm) * residuals[rows]
            means[arm, cell] = np.bincount(codes[rows], weighted, clusters)
    for arm, shares in enumerate([control_shares, treated_shares]):
        means[arm] /= np.where(shares > 0, shares, np.nan)
    return means[0], means[1]


def _ridge_residuals(problem: Problem, change: Array, adjusts: bool) -> tuple[Array, Array]:
    """Return all units' residuals, and the leverage that the slopes give the untreated."""
    controls = problem.arms[0]
    shares = problem.shares(0)
    slope_leverage = np.zeros(len(shares))
    if adjusts:
        ridge = regress_arm(problem, 0, change[controls])
        penalties = constants.PENALTIES * (ridge.unit or 1.0)
        residuals, leverage = ridge.along(penalties, slice(None))
        held_out = residuals / np.maximum(1 - leverage, constants.RIDGE_FLOOR)
        best = (shares @ held_out**2).argmin()
        change = change - problem.target_points().scores(ridge.slope(penalties[best]))
        slope_leverage = leverage[:, best] - shares
    return change - shares @ change[controls], slope_leverage


@dataclass(frozen=True, eq=False)
class SmallCohort:
    """A small cohort's cells in the order of their periods, and its clusters' residuals."""

    cells: Array  # (C,) their places among all cells
    is_treated: Array  # (C,)
    is_placebo: Array  # (C,)
    codes: Array  # (K,) of the treated clusters
    sizes: Array  # (C, K) their sampling weights in each cell
    residuals: Array  # (C, K)
    control_residuals: Array  # (C, all clusters)

    @property
    def shares(self) -> Array:
        return self.sizes / self.sizes.sum(axis=1, keepdims=True)

    @property
    def control_count(self) -> int:
        return int(np.median(np.count_nonzero(~np.isnan(self.control_residuals), axis=1)))

    @cached_property
    def control_cov(self) -> Array:
        return _pairwise_covariance(self.control_residuals)

    @cached_property
    def step_squares(self) -> list[tuple[Array, Array]]:
        """The `_step_squares` of the comparison clusters, and of the treated ones."""
        sides = self.control_residuals, self.residuals
        return [_step_squares(residuals[self.is_placebo]) for residuals in sides]


def _pairwise_covariance(residuals: Array) -> Array:
    """Return the mean products of rows, each over the clusters that have both."""
    present = ~np.isnan(residuals)
    filled = np.where(present, residuals, 0)
    counts = present.astype(float)
    return filled @ filled.T / np.maximum(counts @ counts.T, 1)


@dataclass(frozen=True)
class NoiseRatio:
    """The treated clusters' variance from period to period, over the comparison clusters'."""

    observed: float = 1.0
    df: float = 0.0

    @property
    def weight(self) -> float:
        return min(self.df / RATIO_DF, 1)

    @property
    def value(self) -> float:
        return self.weight * self.observed + 1 - self.weight

    @property
    def inverse_df(self) -> float:
        return self.weight**2 / self.df if self.df else 0.0


def _noise_ratio(cohorts: list[SmallCohort], largest: float = np.inf) -> NoiseRatio:
    """Estimate κ. Clusters count by their squared sizes, as in an average's variance.

    None counts as larger than ``largest``.
    """
    squares = expected = 0.0
    total_weight = squared_weights = 0.0
    for cohort in cohorts:
        (control_squares, control_df), (treated_squares, df) = cohort.step_squares
        if not control_squares.sum() > 0:
            continue
        weights = np.minimum(cohort.sizes.max(axis=0), largest) ** 2
        squares += weights @ treated_squares
        expected += weights @ df * control_squares.sum() / control_df.sum()
        total_weight += weights @ df
        squared_weights += weights**2 @ df
    if not expected:
        return NoiseRatio()
    return NoiseRatio(squares / expected, total_weight**2 / squared_weights)


def _cohort_ratio(cohort: SmallCohort, cohorts: list[SmallCohort]) -> float:
    """Return a cohort's κ. Large clusters are often quiet, unlike small ones."""
    from scipy.special import chdtrc

    pooled = _noise_ratio(cohorts, largest=cohort.sizes.max()).value
    alone = _noise_ratio([cohort])
    if len(cohorts) == 1 or not (alone.df and pooled):
        return pooled
    pvalue = chdtrc(alone.df, alone.df * alone.observed / pooled)
    return alone.observed if pvalue < NOISIER_ALPHA else pooled


def _step_squares(placebos: Array) -> tuple[Array, Array]:
    """Return each cluster's sum of squared steps up to the base period, and its df.

    Steps are taken about their mean, so that a steady drift is left for the pretest to find.
    """
    steps = np.diff(placebos, axis=0, append=0)
    counts = np.count_nonzero(~np.isnan(steps), axis=0)
    means = np.nansum(steps, axis=0) / np.maximum(counts, 1)
    return np.nansum((steps - means) ** 2, axis=0), np.maximum(counts - 1, 0)


def _effect_variance(
    ratios: dict[SmallCohort, float], within_cohorts: bool
) -> tuple[float, float]:
    """Estimate τ² and its df, from how far the clusters' mean effects differ beyond noise."""
    by_cohort = [_mean_effects(cohort, ratio) for cohort, ratio in ratios.items()]
    groups = by_cohort if within_cohorts else [np.hstack(by_cohort)]
    excess = 0.0
    expected_squares = []
    for sizes, effects, noise in (group for group in groups if group.shape[1] > 1):
        shares = sizes / sizes.sum()
        weights = sizes**2 / (1 - shares)  # These are HC2's.
        expected_noise = noise * (1 - 2 * shares) + shares**2 @ noise
        excess += weights @ ((effects - shares @ effects) ** 2 - expected_noise)
        expected_squares.append(weights * (1 - 2 * shares + shares @ shares))
    if not expected_squares:
        return 0.0, 0.0
    unit = np.concatenate(expected_squares)
    df = unit.sum() ** 2 / (unit @ unit) * (1 - len(expected_squares) / len(unit))
    return max(excess / unit.sum(), 0), df


def _mean_effects(cohort: SmallCohort, ratio: float) -> Array:
    """Return three rows: each cluster's size, its mean effect, and that mean's noise."""
    sizes = cohort.sizes * cohort.is_treated[:, None]
    present = sizes.any(axis=0)
    totals = sizes.sum(axis=0)[present]
    shares = sizes[:, present] / totals
    effects = np.nansum(shares * cohort.residuals[:, present], axis=0)
    noise = ratio * np.sum(shares * (cohort.control_cov @ shares), axis=0)
    return np.array([totals, effects, noise])


@dataclass(frozen=True, eq=False)
class PooledVariance:
    """The covariance of the treated side of the small cohorts' cells."""

    cohorts: list[SmallCohort]
    # For each group of cohorts that share a cluster: its cells, and their covariance's root.
    roots: list[tuple[Array, Array]]
    ratio: NoiseRatio  # of all the cohorts together
    cohort_ratios: list[float]
    inverse_df: float
    shared_inverse_df: float  # the part of it that comes from the comparison clusters
    effect_df: float  # of the differences between the clusters' effects


def pooled_variance(cohorts: list[SmallCohort]) -> PooledVariance:
    """Estimate κ and τ², and from them the cells' covariance."""
    ratio = _noise_ratio(cohorts)
    ratios = {cohort: _cohort_ratio(cohort, cohorts) for cohort in cohorts}
    spread, effect_df = _effect_variance(ratios, within_cohorts=False)
    # What differs only between cohorts bears on averages over cohorts, and is added there.
    spread = min(spread, _effect_variance(ratios, within_cohorts=True)[0])
    roots = [_root(group, ratios, spread) for group in _sharing_clusters(cohorts)]

    sizes, _, noise = np.hstack([_mean_effects(cohort, ratios[cohort]) for cohort in cohorts])
    mean_noise = np.average(noise, weights=sizes**2)
    from_spread = spread / (spread + mean_noise) if spread else 0.0
    # Through τ², the treated clusters' own residuals add to those of the comparison clusters.
    control_df = max(min(cohort.control_count for cohort in cohorts) - 1, 1)
    shared = 1 / (control_df + effect_df)
    inverse_df = (1 - from_spread) ** 2 * (shared + ratio.inverse_df)
    inverse_df += from_spread**2 / max(effect_df, 1)
    shared *= 1 - from_spread
    return PooledVariance(
        cohorts, roots, ratio, list(ratios.values()), inverse_df, shared, effect_df
    )


def _sharing_clusters(cohorts: list[SmallCohort]) -> list[list[SmallCohort]]:
    """Group the cohorts, so that no cluster has treated units in two groups."""
    groups: list[tuple[set[int], list[SmallCohort]]] = []
    for cohort in cohorts:
        codes = set(cohort.codes.tolist())
        members = [cohort]
        apart = []
        for other_codes, others in groups:
            if other_codes.isdisjoint(cohort.codes.tolist()):
                apart.append((other_codes, others))
            else:
                codes |= other_codes
                members += others
        groups = [*apart, (codes, members)]
    return [members for _, members in groups]


def _root(
    group: list[SmallCohort], ratios: dict[SmallCohort, float], spread: float
) -> tuple[Array, Array]:
    """Return a group's cells, and R such that RR' is their covariance."""
    codes = np.unique(np.concatenate([cohort.codes for cohort in group]))
    shares = np.vstack([cohort.shares @ (cohort.codes[:, None] == codes) for cohort in group])
    is_treated = np.concatenate([cohort.is_treated for cohort in group])
    residuals = np.vstack(
        [np.sqrt(ratios[cohort]) * cohort.control_residuals for cohort in group]
    )
    of_one_cluster = _pairwise_covariance(residuals)
    of_one_cluster += spread * np.outer(is_treated, is_treated)
    eigenvalues, axes = np.linalg.eigh(shares @ shares.T * of_one_cluster)
    # Gaps can make eigenvalues negative.
    kept = eigenvalues > 1e-12 * eigenvalues.max()
    cells = np.concatenate([cohort.cells for cohort in group])
    return cells, axes[:, kept] * np.sqrt(eigenvalues[kept])
