"""Code the clusters and the ``by=`` strata, and check that each arm has enough data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Labels, crossed
from mbpandas.design.columns.lookup import grouping_title
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.roles import Roles
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.utils.sample import (
    Array,
    ExternalTarget,
    Sample,
    Survey,
    numbered_like,
    target_clusters,
)


@dataclass(frozen=True, eq=False)
class _Clustering:
    """One of the columns given as ``cluster=``."""

    name: str
    count: int  # of the sample's clusters
    codes: Array  # on the sample's rows
    target_codes: Array  # on a target frame's rows


def group_notes(roles: Roles, table: RowTable) -> list[str]:
    """Return notes on suspect cluster or stratum labels, such as "n/a"."""
    notes = []
    for role, parts in table.groups.items():
        doubtful = text.doubtful_identifiers if role == "cluster" else text.doubtful_labels
        for name, labels in zip(roles.groups[role], parts, strict=True):
            notes += doubtful(str(name), labels.levels)
    return notes


def with_groups(
    sample: Sample,
    roles: Roles,
    table: RowTable,
    order: Array,
    survey: Survey | None,
    shared: Array,
) -> tuple[Sample, dict[str, str]]:
    """Return the sample with its strata and clusters, and their names.

    ``shared`` has the frame positions of a target's rows, if it comes from the same frame.
    The ``survey`` then lists their units after the sample's.
    """
    sample = replace(sample, survey=survey and replace(survey, unit=survey.unit[: len(order)]))
    names = {role: list(map(str, columns)) for role, columns in roles.groups.items()}
    if "cluster" in names:
        names["cluster"] = list(map(grouping_title, roles.groups["cluster"]))
    titles = {role: " and ".join(columns) for role, columns in names.items()}
    if "by" in names:
        sample = _stratified(names["by"], table.groups["by"], order, sample)
    size = len(order)
    clusterings = []
    for name, labels in zip(
        names.get("cluster", ()), table.groups.get("cluster", ()), strict=True
    ):
        clusters = replace(labels, codes=labels.codes[:size]).used()
        if sample.survey is not None:  # A label reused in another design stratum is a new unit.
            _, firsts, codes = np.unique(
                sample.survey.unit, return_index=True, return_inverse=True
            )
            levels = tuple(clusters.levels[code] for code in clusters.codes[order][firsts])
            clusters = Labels(codes[np.argsort(order)], levels)
        check_clusters(
            replace(sample, cluster=clusters.codes[order]), name, clusters, names.get("by", [])
        )
        target_codes = numbered_like(labels.codes[:size], labels.codes[size:])
        clusterings.append(
            _Clustering(name, len(clusters.levels), clusters.codes[order], target_codes)
        )
    clusterings.sort(key=lambda clustering: (clustering.count, clustering.name))
    sample = replace(
        sample,
        cluster=clusterings[0].codes if clusterings else None,
        crossed=clusterings[1].codes if len(clusterings) > 1 else None,
    )
    for role, clustering in zip(("cluster", "crossed"), clusterings, strict=False):
        titles[role] = clustering.name
        if sample.external and sample.external.cluster is None and len(clustering.target_codes):
            external = replace(
                sample.external, cluster=target_clusters(clustering.target_codes)
            )
            sample = replace(sample, external=external)
    if sample.external and shared.size:
        if survey is None:
            units = [clustering.target_codes for clustering in clusterings]
        else:
            units = [survey.unit[size:]]
        if not units:  # Each row is a unit, and the sample's are numbered in their order.
            rows = numbered_like(table.rows, shared)
            units = [np.append(np.argsort(order), np.arange(size, rows.max() + 1))[rows]]
        external = replace(sample.external, shared=tuple(units))
        sample = replace(
            sample, external=external, in_target=_in_target(external, shared, table)[order]
        )
    return sample, titles


def _in_target(external: ExternalTarget, shared: Array, table: RowTable) -> Array:
    """Return the weight that each of the sample's rows has in a target from the same frame."""
    weights = np.zeros(len(table.index))
    weights[shared] = external.sample_weight
    return weights[table.rows]


def _stratified(
    columns: list[str], parts: list[Labels], order: Array, sample: Sample
) -> Sample:
    """Return the sample with its strata, each of which must hold every arm."""
    for name, part in zip(columns, parts, strict=True):
        if twins := text.near_twins(part.levels):
            difference, remedy = twins
            raise BalancingError(
                f"Labels of by={name!r} {difference}. Make them agree, as with {remedy}."
            )
    labels = crossed(parts)
    cells = labels.levels if len(parts) > 1 else [(level,) for level in labels.levels]
    names = tuple(
        ", ".join(f"{c} = {v}" for c, v in zip(columns, cell, strict=True)) for cell in cells
    )
    codes = labels.codes[order]
    counts = np.array([np.bincount(codes[rows], minlength=len(names)) for rows in sample.arms])
    too_small = np.flatnonzero(counts.min(axis=0) < 2)
    if too_small.size:
        pairs = zip(sample.arm_names, counts[:, too_small[0]], strict=True)
        held = " and ".join(f"{counted(n, 'row')} of {arm}" for arm, n in pairs)
        others = ""
        if len(too_small) > 1:
            others = f" The same goes for {listing(names[j] for j in too_small[1:])}."
        raise BalancingError(
            f"Each stratum needs at least 2 rows of each arm, but {names[too_small[0]]} has "
            f"{held}.{others} Merge or drop such strata."
        )
    external = sample.external and replace(sample.external, stratum=labels.codes[len(order) :])
    return replace(sample, stratum=codes, stratum_names=names, external=external)


def check_clusters(sample: Sample, name: str, labels: Labels, by: list[str]) -> None:
    """Refuse an arm that is a single cluster, overall or in a stratum of several clusters.

    An arm's residuals sum to zero, so with one cluster its estimated variance would be zero.
    """
    cluster = sample.cluster
    if cluster is None:
        return
    for stratum in np.zeros(len(cluster), np.int8), sample.stratum:
        if stratum is None:
            break
        overall = stratum is not sample.stratum
        # A stratum inside one cluster is allowed: variation between strata captures its error.
        checked = overall | (clusters_per_stratum(stratum, cluster, slice(None)) > 1)
        for arm, rows in zip(sample.arm_names, sample.arms, strict=True):
            single = clusters_per_stratum(stratum, cluster, rows) == 1
            for code in np.flatnonzero(checked & single):
                if overall:
                    raise one_cluster(
                        len(cluster[rows]), arm, name, labels.levels[cluster[rows][0]]
                    )
                pair = repr(by[0]) if len(by) == 1 else " with a column that names the pair"
                raise BalancingError(
                    f"Where {sample.stratum_names[code]}, {arm} is a single cluster, so "
                    "its variance cannot be estimated. For matched pairs of clusters use "
                    f"cluster={pair}. Otherwise merge strata, or leave out by=."
                )


def one_cluster(rows: int, arm: str, name: str, label: object) -> BalancingError:
    """Return the error for an arm that is a single cluster."""
    return BalancingError(
        f"Clustering needs at least two clusters in each arm, but all {rows:,} rows of {arm} "
        f"have {name} = {label!r}."
    )


def clusters_per_stratum(stratum: Array, cluster: Array, rows: slice) -> Array:
    """Count the distinct clusters in each stratum, among the given rows."""
    count = int(cluster.max()) + 1
    pairs = pd.unique(stratum[rows].astype(np.int64) * count + cluster[rows])
    return np.bincount(pairs // count, minlength=stratum.max() + 1)
