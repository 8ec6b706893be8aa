"""The statistics of a balance table: means, variances and the Kolmogorov-Smirnov distance."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mbpandas.utils.sample import Array, Matrix, Sample, is_binary
from mbpandas.utils.sparse_factors import numeric_part
from mbpandas.weighting.imbalance import effective_size
from mbpandas.weighting.metric import column_moments, unbiased
from mbpandas.weighting.problem import target_weights

# Sorting this many rows is as quick as binning them.
FEW_ROWS = 20_000
# Bins hold this many rows on average, so that few rows are left to sort.
ROWS_PER_BIN = 25


@dataclass(frozen=True, eq=False)
class Moments:
    """Means and variances, both (groups, K)."""

    means: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class Description:
    """The statistics that a balance table reports for a set of columns."""

    binary: Array
    stages: list[Moments]  # the arms' moments before weighting and, with weights, after
    target: Moments
    everyone: Moments
    ks: Array  # (stages, K)
    sizes: list[tuple[int, float | None]]  # each arm's rows and effective sample size
    rough_ks: bool = False


def binary_columns(values: Matrix) -> Array:
    """Mark the columns that have at most two values."""
    (numbers, places), binary = numeric_part(values), np.ones(values.shape[1], bool)
    binary[places] = [is_binary(column) for column in numbers.T]
    return binary


def moments(values: Array, groups: tuple[slice, ...], weights: Array, binary: Array) -> Moments:
    """Return weighted moments. A two-valued column has variance p(1 - p), uncorrected."""
    means, variances = np.empty((2, len(groups), values.shape[1]))
    for group, rows in enumerate(groups):
        shares = weights[rows] / weights[rows].sum()
        means[group], squares = column_moments(values[rows], shares)
        variances[group] = squares * np.where(binary, 1.0, unbiased(shares))
    return Moments(means, variances)


def standardised(differences: Array, spread: Array) -> Array:
    """Divide differences by a standard deviation, taking 0 / 0 as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            (spread == 0) & (np.abs(differences) < 1e-12), 0.0, differences / spread
        )


def between(means: Array) -> Array:
    """Return the second group's mean minus the first's, or for more groups the range."""
    return means[1] - means[0] if len(means) == 2 else np.ptp(means, axis=0)


def variance_ratios(variances: Array, binary: Array) -> Array:
    """Return the second group's variance over the first's, or for more groups max over min."""
    low, high = variances if len(variances) == 2 else (variances.min(0), variances.max(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(binary, np.nan, high / low)


def describe(
    sample: Sample,
    focal: int | None,
    weights: Array | None,
    extra: Array | None = None,
    ks: bool = True,
) -> Description:
    """Describe the basis, or else ``extra`` columns, which an external target does not have."""
    values, external = sample.basis if extra is None else extra, sample.external
    binary, whole, target_share = (
        binary_columns(values),
        (slice(None),),
        target_weights(sample, focal),
    )
    weightings = [sample.sample_weight] if weights is None else [sample.sample_weight, weights]
    stages = [moments(values, sample.arms, each, binary) for each in weightings]
    everyone = moments(values, whole, sample.sample_weight, binary)
    target_values = values if external is None else external.basis if extra is None else None
    target = Moments(*np.full((2, 1, values.shape[1]), np.nan))
    if target_values is not None:
        target = (
            everyone
            if target_share is sample.sample_weight
            else moments(target_values, whole, target_share, binary)
        )
    if external is not None and external.means_only:
        target, target_values = Moments(target.means, target.variances * np.nan), None

    gaps = np.full((len(stages), values.shape[1]), np.nan)
    if ks and len(sample.arms) > 1:
        gaps = _ks([values], sample.arms, weightings, [stage.means for stage in stages])
    elif ks and target_values is not None:
        groups = sample.arms[0], slice(len(values), len(values) + len(target_values))
        means = [np.vstack([stage.means, target.means]) for stage in stages]
        gaps = _ks(
            [values, target_values],
            groups,
            [np.append(w, target_share) for w in weightings],
            means,
        )
    sizes = [
        (rows.stop - rows.start, None if weights is None else effective_size(weights[rows]))
        for rows in sample.arms
    ]
    return Description(binary, stages, target, everyone, gaps, sizes)


def _ks(
    parts: list[Matrix], groups: tuple[slice, ...], weightings: list[Array], means: list[Array]
) -> Array:
    """Return each column's Kolmogorov-Smirnov statistic, with ``parts`` stacked by rows."""
    shares = [np.concatenate([w[rows] / w[rows].sum() for rows in groups]) for w in weightings]
    statistics = np.ptp(means, axis=1)  # For a dummy, the statistic is the range of the means.
    for j in numeric_part(parts[0])[1]:
        column = parts[0][:, j] if len(parts) == 1 else np.concatenate([p[:, j] for p in parts])
        if is_binary(column):
            statistics[:, j] /= np.ptp(column) or 1.0
        else:
            statistics[:, j] = largest_gaps(column, groups, shares)
    return statistics


def largest_gaps(column: Array, groups: tuple[slice, ...], shares: list[Array]) -> list[float]:
    """Return the largest gap between the groups' distribution functions, for each weighting.

    ``shares`` sum to 1 in each group. The functions are first found at the edges of narrow
    bins. Only a bin that could hold a larger gap than those at the edges is then sorted.
    """
    count = 1 if len(column) <= FEW_ROWS else len(column) // ROWS_PER_BIN
    some = column[:: len(column) // 2000 + 1]
    low, high = np.quantile(some, [0.001, 0.999])
    places = column - low
    places *= count / (high - low if high > low else np.ptp(column) or 1.0)
    bins = np.clip(places, 0, count - 1, out=places).astype(np.intp)
    masses = np.array([[np.bincount(bins[g], w[g], count) for g in groups] for w in shares])
    upper = masses.cumsum(axis=2)
    best, lower = _spread(upper).max(axis=1), upper - masses
    pairs = combinations(range(len(groups)), 2)
    bounds = [
        np.maximum(upper[:, a] - lower[:, b], upper[:, b] - lower[:, a]) for a, b in pairs
    ]
    undecided = (np.max(bounds, axis=0) > best[:, None]).any(axis=0)
    if len(np.unique(some)) < len(some):  # A bin of one tied value has no step inside it.
        undecided &= _mixed(column, bins, count)

    rows = np.flatnonzero(undecided[bins])
    rows = rows[np.argsort(column[rows])]
    member = np.array([(rows >= g.start) & (rows < g.stop) for g in groups])
    skipped = (masses * ~undecided).cumsum(axis=2)[..., bins[rows]]
    heights = skipped + (np.array([w[rows] for w in shares])[:, None] * member).cumsum(axis=2)
    ends = np.diff(column[rows], append=np.inf) > 0
    return np.maximum(best, _spread(heights[..., ends]).max(axis=1, initial=0)).tolist()


def _mixed(column: Array, bins: Array, count: int) -> Array:
    """Mark the bins that hold more than one value."""
    any_value, mixed = np.empty(count), np.zeros(count, bool)
    any_value[bins] = column
    mixed[bins[any_value.take(bins) != column]] = True
    return mixed


def _spread(heights: Array) -> Array:
    return (
        np.abs(heights[:, 0] - heights[:, 1])
        if heights.shape[1] == 2
        else np.ptp(heights, axis=1)
    )
