"""Clusters and strata: their codes, and whether they leave enough to work with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.design import text_kinds
from mbpandas.design.plain_columns import Labels
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.sample import Array, Sample


def cluster_codes(name: str, labels: Labels, order: Array, sample: Sample) -> Array:
    """Return each sample row's cluster."""
    codes = labels.codes[order]
    # Within one cluster an arm's residuals sum to zero, and its variance would vanish.
    for arm, rows in zip(sample.arm_names, sample.arms, strict=True):
        if np.ptp(codes[rows]) == 0:
            raise BalancingError(
                f"Clustering needs at least two clusters in each arm, but all "
                f"{len(codes[rows]):,} rows of {arm} have {name} = "
                f"{labels.levels[codes[rows][0]]!r}."
            )
    return codes


def stratum_codes(name: str, labels: Labels, order: Array, sample: Sample) -> Sample:
    """Return the sample with its strata, each of which must hold every arm."""
    if twins := text_kinds.case_twins(labels.levels):
        raise BalancingError(
            f"Labels of by={name!r} differ only in letter case: {listing(twins, 8)}. Make them "
            "agree, as with .str.lower()."
        )
    codes, names = labels.codes[order], tuple(f"{name} = {level}" for level in labels.levels)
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
    if sample.cluster is not None:
        _check_clusters(name, names, codes, sample.cluster, sample)
    outside = sample.outside and replace(sample.outside, stratum=labels.codes[len(order) :])
    return replace(sample, stratum=codes, stratum_names=names, outside=outside)


def _check_clusters(
    name: str, names: tuple[str, ...], codes: Array, cluster: Array, sample: Sample
) -> None:
    """Refuse an arm that is one cluster of a larger stratum: its variance would be lost."""
    spread = clusters_per_stratum(codes, cluster, slice(None)) > 1
    for arm, rows in zip(sample.arm_names, sample.arms, strict=True):
        for code in np.flatnonzero(spread & (clusters_per_stratum(codes, cluster, rows) == 1)):
            raise BalancingError(
                f"Where {names[code]}, {arm} is a single cluster, so its variance cannot be "
                f"estimated. For matched pairs of clusters use cluster={name!r}. Otherwise "
                "merge strata, or leave out by=."
            )


def clusters_per_stratum(stratum: Array, cluster: Array, rows: slice) -> Array:
    """Count the clusters that some rows have in each stratum."""
    count = int(cluster.max()) + 1
    pairs = np.unique(stratum[rows].astype(np.int64) * count + cluster[rows])
    return np.bincount(pairs // count, minlength=stratum.max() + 1)
