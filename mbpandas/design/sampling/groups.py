"""Code the clusters and the ``by=`` strata, and check that each arm has enough data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Labels, crossed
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


def group_notes(roles: Roles, table: RowTable) -> list[str]:
    """Return notes on suspect cluster or stratum labels, such as "n/a"."""
    pairs = (
        p for r, each in table.groups.items() for p in zip(roles.groups[r], each, strict=True)
    )
    return [n for name, labels in pairs for n in text.doubtful_labels(str(name), labels.levels)]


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
    names = {role: [str(label) for label in each] for role, each in roles.groups.items()}
    titles = {role: " and ".join(each) for role, each in names.items()}
    if "by" in names:
        sample = _stratified(names["by"], table.groups["by"], order, sample)
    size, ways = len(order), []
    for name, labels in zip(
        names.get("cluster", ()), table.groups.get("cluster", ()), strict=True
    ):
        own = replace(labels, codes=labels.codes[:size]).used()
        if sample.survey is not None:  # A label reused in another design stratum is a new unit.
            _, firsts, codes = np.unique(
                sample.survey.unit, return_index=True, return_inverse=True
            )
            levels = tuple(own.levels[code] for code in own.codes[order][firsts])
            own = Labels(codes[np.argsort(order)], levels)
        check_clusters(
            replace(sample, cluster=own.codes[order]), name, own, names.get("by", [])
        )
        ways.append(
            (
                len(own.levels),
                name,
                own.codes[order],
                numbered_like(labels.codes[:size], labels.codes[size:]),
            )
        )
    ways.sort(key=lambda way: way[:2])
    first, second = [*(way[2] for way in ways), None, None][:2]
    sample = replace(sample, cluster=first, crossed=second)
    for role, (_, name, _, target_codes) in zip(("cluster", "crossed"), ways, strict=False):
        titles[role] = name
        if sample.external and sample.external.cluster is None and len(target_codes):
            sample = replace(
                sample, external=replace(sample.external, cluster=target_clusters(target_codes))
            )
    if sample.external and shared.size:
        units = [way[3] for way in ways] if survey is None else [survey.unit[size:]]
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
            raise BalancingError(
                f"Labels of by={name!r} {twins[0]}. Make them agree, as with {twins[1]}."
            )
    labels = crossed(parts)
    cells = labels.levels if len(parts) > 1 else [(level,) for level in labels.levels]
    names = tuple(
        ", ".join(f"{c} = {v}" for c, v in zip(columns, cell, strict=True)) for cell in cells
    )
    codes = labels.codes[order]
    counts = np.array([np.bincount(codes[rows], minlength=len(names)) for rows in sample.arms])
    if (short := np.flatnonzero(counts.min(axis=0) < 2)).size:
        pairs = zip(sample.arm_names, counts[:, short[0]], strict=True)
        held = " and ".join(f"{counted(n, 'row')} of {arm}" for arm, n in pairs)
        others = f" The same goes for {listing(names[j] for j in short[1:])}." * (
            len(short) > 1
        )
        raise BalancingError(
            f"Each stratum needs at least 2 rows of each arm, but {names[short[0]]} has "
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
        whole = stratum is not sample.stratum
        # A stratum inside one cluster is allowed: variation between strata captures its error.
        checked = whole | (clusters_per_stratum(stratum, cluster, slice(None)) > 1)
        for arm, rows in zip(sample.arm_names, sample.arms, strict=True):
            single = clusters_per_stratum(stratum, cluster, rows) == 1
            for code in np.flatnonzero(checked & single):
                if whole:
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
