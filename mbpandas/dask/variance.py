"""The last pass: the covariance of the arms' means, from each row's influence function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.passes import Sums, added
from mbpandas.dask.weights import WeightedFrame
from mbpandas.inference.arm import ArmRows
from mbpandas.inference.held_out import jackknife_factor, jackknife_factors, target_shifts
from mbpandas.inference.intervals.estimates import Estimates, with_bias
from mbpandas.inference.variance.degrees_of_freedom import (
    cluster_shares,
    df_of_means,
    inverse_df_from_sums,
)
from mbpandas.inference.variance.few_clusters import (
    cluster_moments,
    focal_moments,
    focal_residuals,
    own_weights,
    pool,
)
from mbpandas.inference.variance.sandwich import POWERS, ArmEstimate
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class _Job:
    """What a worker needs."""

    coordinates: Coordinates
    estimates: dict[int, ArmEstimate]  # of the reweighted arms, or of all if conditional
    means: Array
    targeted: list[int]  # the arms whose rows vary the target
    target_mass: float
    target_by_cluster: Array | None  # the clusters' shares of the target
    target_units: int | None  # the target's rows or clusters; None for a plain sandwich
    pooled_counts: Array | None  # each arm's number of clusters, if their variances are pooled


def summed_estimates(
    weighted: WeightedFrame,
    estimates: dict[int, ArmEstimate],
    cov_type: str,
    effective: Array | None,
) -> Estimates:
    """Return the arms' means with their covariance."""
    arms = weighted.moments.arms
    clustered = bool(weighted.coordinates.builder.counts.clusters)
    default_interval = cov_type not in POWERS
    means = np.array(
        [estimates[a].mean if a in estimates else weighted.mean(a) for a in range(len(arms))]
    )
    targets = [arms[arm] for arm in weighted.targeted]
    mass = sum(arm.scatter.mass for arm in targets) or 1.0
    target_share = sum((arm.clusters for arm in targets), 0 * arms[0].clusters) / mass
    units = int(np.count_nonzero(target_share)) if clustered else sum(a.rows for a in targets)
    sizes = np.array([arm.clusters for arm in arms if clustered])
    weights = own_weights(sizes) if clustered and default_interval else None
    job = _Job(
        weighted.coordinates,
        estimates,
        means,
        [] if cov_type == "conditional" else weighted.targeted,
        mass,
        target_share if clustered else None,
        units if default_interval else None,
        None if weights is None else np.count_nonzero(sizes, axis=1),
    )
    sums = weighted.passes(partial(_sum, job))
    values = means + weighted.coordinates.builder.constant
    pooling = None
    if clustered:
        sums |= _over_clusters(job, sums)
    if weights is not None:
        moments = np.array([sums["moments", arm] for arm in range(len(arms))])
        pooling, kept = pool(moments, weights)
        sums |= _kept_sums(job, sums, kept)
    if not default_interval:
        correction = len(target_share) / (len(target_share) - 1) if clustered else 1
        return Estimates((), values, sums["cov"] * correction)

    estimated = sorted(estimates)
    bias = np.array([estimates[a].bias if a in estimates else 0.0 for a in range(len(arms))])
    parts = np.ix_([*estimated, -1], [*estimated, -1])
    totals = np.where(sums["spreads"] > 0, sums["spreads"], 1)
    borrowed = [*sums["borrowed"][estimated], 0.0]
    overlaps = (sums["overlaps"] / totals / totals[:, None])[parts]
    inverse_df = inverse_df_from_sums(
        overlaps, sums["units"][[*estimated, -1]], [1] * len(borrowed), borrowed
    )
    variances = {arm: sums["direct"][arm] for arm in estimated}
    dof = df_of_means(variances, sums["target"], bias, inverse_df)
    dof = dof.within(len(target_share) if clustered else sum(arm.rows for arm in arms))
    if pooling is None:
        return with_bias(values, sums["cov"], dof, bias, effective)
    cov = sums["cov"] + pooling.terms @ pooling.terms.T
    dof = pooling.added_to(dof, estimated)
    return replace(with_bias(values, cov, dof, bias, effective), pooled_arms=pooling.arms)


def _sum(job: _Job, part: pd.DataFrame) -> Sums:
    return added(
        {}, *(_arm_sums(job, arm, rows) for arm, rows in job.coordinates(part).items())
    )


def _arm_sums(job: _Job, arm: int, rows: ArmRows) -> Sums:
    count = len(job.means)
    size = len(rows.y)
    direct = np.zeros(size)
    spread = np.zeros(size)
    borrowed = np.zeros(count)
    if arm in job.estimates:
        influence = job.estimates[arm].influence(rows)
        direct = influence.values
        spread = influence.spread
        borrowed[arm] = influence.borrowed
    target_share = rows.sample_weight * (arm in job.targeted) / job.target_mass
    target = np.zeros((count, size))
    for other in range(count) if arm in job.targeted else ():
        estimate = job.estimates.get(other)
        if estimate is None:
            target[other] = target_share * (rows.y - job.means[arm])
            continue
        if estimate.predict:
            target[other] = target_share * estimate.predict(rows.points)
        if estimate.slope_changes and rows.clusters:
            changes = estimate.slope_changes(rows)
            shifts = target_shifts(changes, rows.points, target_share, rows.clusters)
            for row, shift in shifts.items():
                target[other, row] += shift
    if job.target_units is not None:
        shares = target_share
        if job.target_by_cluster is not None and rows.clusters:
            shares = job.target_by_cluster[rows.clusters.codes]
        target *= jackknife_factors(shares, job.target_units)
    # The variance has one component for each arm, and a last one for the target.
    places = [arm, count]
    spreads = np.array([spread, target_share])
    squares = np.zeros(count + 1)
    squares[places] = direct @ direct, np.vdot(target, target)
    sums: Sums = {"borrowed": borrowed, "direct": squares}
    if rows.clusters and job.pooled_counts is not None and job.target_by_cluster is not None:
        codes = rows.clusters.codes
        if arm in job.estimates:
            factor = jackknife_factor(job.pooled_counts[arm])
            moments = cluster_moments(codes, len(job.target_by_cluster), spread, direct, factor)
        else:
            residuals = focal_residuals(target, arm, "differences")
            moments = focal_moments(codes, target_share, job.target_by_cluster, residuals)
        sums["moments", arm] = moments
    if rows.clusters:
        return sums | _by_cluster(job, arm, rows.clusters.codes, direct, target, spreads)

    sums["target"] = target @ target.T
    spreads = spreads**2
    target[arm] += direct
    sums |= {"cov": target @ target.T, "overlaps": np.zeros((count + 1,) * 2)}
    sums["overlaps"][np.ix_(places, places)] = spreads @ spreads.T
    sums["spreads"] = np.bincount(places, spreads.sum(axis=1))
    sums["units"] = np.bincount(places, (spreads > 0).sum(axis=1))
    return sums


def _by_cluster(
    job: _Job, arm: int, codes: Array, direct: Array, target: Array, spreads: Array
) -> Sums:
    count = len(job.means)
    clusters = len(job.coordinates.builder.counts.clusters)

    def totals(values: Array) -> Array:
        return np.array([np.bincount(codes, row, clusters) for row in values])

    sums: Sums = {"on target": totals(target), ("terms", arm): totals(direct[None])[0]}
    for part, spread in zip((arm, count), spreads, strict=True):
        sums["sizes", part] = totals(np.array([spread**2, np.abs(spread)]))
    return sums


def _over_clusters(job: _Job, sums: Sums) -> Sums:
    """Turn cluster totals into the sums that `_arm_sums` gives for unclustered rows."""
    count = len(job.means)
    target = sums["on target"]
    direct = np.array([sums["terms", arm] for arm in range(count)])
    cluster_squares = np.append((direct**2).sum(axis=1), np.vdot(target, target))
    shares = np.array(
        [
            cluster_shares(sums["sizes", j], cluster_squares[j], sums["direct"][j])
            for j in range(count + 1)
        ]
    )
    return {
        "cov": (direct + target) @ (direct + target).T,
        "target": target @ target.T,
        "direct": cluster_squares,
        "overlaps": shares @ shares.T,
        "spreads": shares.sum(axis=1),
        "units": np.count_nonzero(shares, axis=1),
    }


def _kept_sums(job: _Job, sums: Sums, kept: Array) -> Sums:
    """Return the covariances that are left when each arm's own terms are so multiplied."""
    target = sums["on target"].copy()
    direct = np.array([factor * sums["terms", arm] for arm, factor in enumerate(kept)])
    for focal in set(range(len(kept))) - set(job.estimates):
        target[focal] -= (1 - kept[focal]) * sums["moments", focal][0]
    return {
        "cov": (direct + target) @ (direct + target).T,
        "target": target @ target.T,
        "direct": (direct**2).sum(axis=1),
    }
