"""The last pass: the rows' influences on the arms' means, as in `inference/means.py`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.dask.choices import Choice
from mbpandas.dask.coordinates import ArmRows, Coordinates
from mbpandas.dask.passes import Sums, added
from mbpandas.dask.weights import WeightedFrame
from mbpandas.inference.augmentation.ridge import Clusters
from mbpandas.inference.intervals.estimates import Estimates, with_bias
from mbpandas.inference.variance.degrees_of_freedom import (
    cluster_shares,
    df_of_means,
    inverse_df_from_sums,
)
from mbpandas.inference.variance.sandwich import LEAST_SPARE
from mbpandas.sample import Array


@dataclass(frozen=True, eq=False)
class _Job:
    coordinates: Coordinates
    choices: dict[int, Choice]
    means: Array
    counts: list[int]  # each arm's rows
    targeted: list[int]
    target_mass: float
    cluster_aims: Array | None  # the clusters' shares of the target
    # Of the default: the jackknife's factors, for each arm and then for the target.
    factors: Array | None


def summed_estimates(
    weighted: WeightedFrame, choices: dict[int, Choice], auto: bool, effective: Array | None
) -> Estimates:
    """Return the arms' means with their covariance."""
    arms, clustered = weighted.moments.arms, bool(weighted.coordinates.builder.counts.clusters)
    means = np.array(
        [
            choices[a].estimate.mean if a in choices else weighted.mean(a)
            for a in range(len(arms))
        ]
    )
    targets = [arms[arm] for arm in weighted.targeted]
    mass, counts = sum(arm.scatter.mass for arm in targets) or 1.0, [arm.rows for arm in arms]
    target_share = sum((arm.clusters for arm in targets), 0 * arms[0].clusters) / mass
    units = np.array([*counts, sum(arm.rows for arm in targets)])
    if clustered:
        units = np.count_nonzero([*(arm.clusters for arm in arms), target_share], axis=1)
    factors = np.sqrt(1 - 1 / np.maximum(units, 1)) if auto else None
    job = _Job(
        weighted.coordinates,
        choices,
        means,
        counts,
        weighted.targeted,
        mass,
        target_share if clustered else None,
        factors,
    )
    sums, values = (
        weighted.passes(partial(_sum, job)),
        means + weighted.coordinates.builder.constant,
    )
    if clustered:
        sums |= _over_clusters(job, sums)
    if not auto:
        return Estimates(
            (),
            values,
            sums["cov"] * (len(target_share) / (len(target_share) - 1) if clustered else 1),
        )

    own, bias = (
        sorted(choices),
        np.array([choices[a].bias if a in choices else 0.0 for a in range(len(arms))]),
    )
    kept = np.ix_([*own, -1], [*own, -1])
    totals = np.where(sums["spreads"] > 0, sums["spreads"], 1)
    borrowed = [*sums["borrowed"][own], 0.0]
    overlaps = (sums["overlaps"] / totals / totals[:, None])[kept]
    rough = inverse_df_from_sums(
        overlaps, sums["units"][[*own, -1]], [1] * len(borrowed), borrowed
    )
    noise = {arm: sums["direct"][arm] for arm in own}
    dof = df_of_means(noise, sums["target"], bias, rough)
    return with_bias(values, sums["cov"], dof, bias, effective)


def _sum(job: _Job, part: pd.DataFrame) -> Sums:
    return added(
        {}, *(_arm_sums(job, arm, rows) for arm, rows in job.coordinates(part).items())
    )


def _held_out(job: _Job, shares: Array) -> Array:
    """Return what turns the target's terms into those of its jackknife."""
    if job.factors is None:
        return np.ones(len(shares))
    return job.factors[-1] / np.maximum(1 - shares, LEAST_SPARE)


def _arm_sums(job: _Job, arm: int, rows: ArmRows) -> Sums:
    count, size = len(job.means), len(rows.y)
    direct, spread, borrowed = np.zeros(size), np.zeros(size), np.zeros(count)
    if arm in job.choices:
        direct, spread, borrowed[arm] = job.choices[arm].terms(rows, job.counts[arm])
        direct *= 1.0 if job.factors is None else job.factors[arm]
    target_share, target = (
        rows.base * (arm in job.targeted) / job.target_mass,
        np.zeros((count, size)),
    )
    for other in range(count) if arm in job.targeted else ():
        choice = job.choices.get(other)
        target[other] = choice.predictions(rows) if choice else rows.y - job.means[arm]
    target *= target_share * _held_out(
        job, target_share if job.cluster_aims is None else job.cluster_aims[rows.cluster]
    )
    # The arm's own part and the target's, by their places among all parts.
    places, spreads = [arm, count], np.array([spread, target_share])
    squares = np.zeros(count + 1)
    squares[places] = direct @ direct, np.vdot(target, target)
    sums: Sums = {"borrowed": borrowed, "direct": squares}
    if job.cluster_aims is not None:
        return sums | _by_cluster(job, arm, rows, direct, target, spreads)

    sums["target"], spreads = target @ target.T, spreads**2
    target[arm] += direct
    sums |= {"cov": target @ target.T, "overlaps": np.zeros((count + 1,) * 2)}
    sums["overlaps"][np.ix_(places, places)] = spreads @ spreads.T
    for name, values in ("spreads", spreads.sum(axis=1)), ("units", (spreads > 0).sum(axis=1)):
        sums[name] = np.bincount(places, values)
    return sums


def _by_cluster(
    job: _Job, arm: int, rows: ArmRows, direct: Array, target: Array, spreads: Array
) -> Sums:
    target_share, count = np.asarray(job.cluster_aims), len(job.means)

    def totals(values: Array) -> Array:
        return np.array([np.bincount(rows.cluster, row, len(target_share)) for row in values])

    on_target, groups = totals(target), Clusters(rows.cluster)
    factors = _held_out(job, target_share)
    # A cluster that is held out leaves the target too, so its rows there get the same slope.
    for other, choice in job.choices.items() if arm in job.targeted else ():
        for code, move in choice.model.moves.items() if choice.sizes else ():
            if (own := groups.members(code)).size:
                pull = rows.points.take(own).total(spreads[1, own])
                on_target[other, code] -= (
                    factors[code] * pull @ choice.model.fitted.slope_change(move, 0)
                )
    sums: Sums = {"on target": on_target, ("terms", arm): totals(direct[None])[0]}
    for part, spread in zip((arm, count), spreads, strict=True):
        sums["sizes", part] = totals(np.array([spread**2, np.abs(spread)]))
    return sums


def _over_clusters(job: _Job, sums: Sums) -> Sums:
    """Return the sums that rows give, for clusters as the units."""
    count, target = len(job.means), sums["on target"]
    direct = np.array([sums["terms", arm] for arm in range(count)])
    together = np.append((direct**2).sum(axis=1), np.vdot(target, target))
    shares = np.array(
        [
            cluster_shares(sums["sizes", j], together[j], sums["direct"][j])
            for j in range(count + 1)
        ]
    )
    return {
        "cov": (direct + target) @ (direct + target).T,
        "target": target @ target.T,
        "direct": together,
        "overlaps": shares @ shares.T,
        "spreads": shares.sum(axis=1),
        "units": np.count_nonzero(shares, axis=1),
    }
