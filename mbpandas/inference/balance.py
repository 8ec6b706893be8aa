"""The statistics of a balance table: means, variances and the Kolmogorov-Smirnov distance.

They are those of weighted groups, under the conventions of R's cobalt.
"""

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


def describe(
    sample: Sample,
    focal: int | None,
    weights: Array | None,
    extra: Array | None = None,
    ks: bool = True,
) -> Description:
    """Describe the basis, or else ``extra`` columns, which an external target does not have."""
    values = sample.basis if extra is None else extra
    external = sample.external
    binary = binary_columns(values)
    one_group = (slice(None),)
    target_weight = target_weights(sample, focal)
    weightings = [sample.sample_weight] if weights is None else [sample.sample_weight, weights]
    stages = [moments(values, sample.arms, row_weights, binary) for row_weights in weightings]
    whole_sample = moments(values, one_group, sample.sample_weight, binary)

    target_values: Matrix | None = values
    if external is not None:
        target_values = external.basis if extra is None else None
    if target_values is None:
        target = Moments(*np.full((2, 1, values.shape[1]), np.nan))
    elif target_weight is sample.sample_weight:
        target = whole_sample
    else:
        target = moments(target_values, one_group, target_weight, binary)
    if external is not None and external.means_only:
        target = Moments(target.means, target.variances * np.nan)
        target_values = None

    distances = np.full((len(stages), values.shape[1]), np.nan)
    if ks and len(sample.arms) > 1:
        means = [stage.means for stage in stages]
        distances = _ks_statistics([values], sample.arms, weightings, means)
    elif ks and target_values is not None:
        groups = sample.arms[0], slice(len(values), len(values) + len(target_values))
        means = [np.vstack([stage.means, target.means]) for stage in stages]
        stacked = [np.append(row_weights, target_weight) for row_weights in weightings]
        distances = _ks_statistics([values, target_values], groups, stacked, means)
    sizes = [
        (rows.stop - rows.start, None if weights is None else effective_size(weights[rows]))
        for rows in sample.arms
    ]
    return Description(binary, stages, target, whole_sample, distances, sizes)


def binary_columns(values: Matrix) -> Array:
    """Mark the columns that have at most two values."""
    numbers, places = numeric_part(values)
    binary = np.ones(values.shape[1], bool)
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
        both_zero = (spread == 0) & (np.abs(differences) < 1e-12)
        return np.where(both_zero, 0.0, differences / spread)


def between(means: Array) -> Array:
    """Return the second group's mean minus the first's, or for more groups the range."""
    return means[1] - means[0] if len(means) == 2 else np.ptp(means, axis=0)


def variance_ratios(variances: Array, binary: Array) -> Array:
    """Return the second group's variance over the first's, or for more groups max over min."""
    low, high = variances if len(variances) == 2 else (variances.min(0), variances.max(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(binary, np.nan, high / low)


def _ks_statistics(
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

    This is the exact Kolmogorov-Smirnov statistic, computed without sorting every row. The
    functions are first evaluated at the edges of narrow bins. Only a bin that could hold a
    larger gap than those at the edges is then sorted. ``shares`` sum to 1 in each group.
    """
    bin_count = 1 if len(column) <= FEW_ROWS else len(column) // ROWS_PER_BIN
    subsample = column[:: len(column) // 2000 + 1]
    low, high = np.quantile(subsample, [0.001, 0.999])
    span = high - low if high > low else (np.ptp(column) or 1.0)
    positions = column - low
    positions *= bin_count / span
    bins = np.clip(positions, 0, bin_count - 1, out=positions).astype(np.intp)
    masses = np.array([[np.bincount(bins[g], w[g], bin_count) for g in groups] for w in shares])
    upper = masses.cumsum(axis=2)
    largest_at_edges = _range_over_groups(upper).max(axis=1)
    lower = upper - masses
    pairs = combinations(range(len(groups)), 2)
    bounds = [
        np.maximum(upper[:, a] - lower[:, b], upper[:, b] - lower[:, a]) for a, b in pairs
    ]
    undecided = (np.max(bounds, axis=0) > largest_at_edges[:, None]).any(axis=0)
    if len(np.unique(subsample)) < len(subsample):
        # A bin of one tied value has no step inside it.
        undecided &= _mixed_bins(column, bins, bin_count)

    rows = np.flatnonzero(undecided[bins])
    rows = rows[np.argsort(column[rows])]
    member = np.array([(rows >= group.start) & (rows < group.stop) for group in groups])
    skipped = (masses * ~undecided).cumsum(axis=2)[..., bins[rows]]
    heights = skipped + (np.array([w[rows] for w in shares])[:, None] * member).cumsum(axis=2)
    last_of_ties = np.diff(column[rows], append=np.inf) > 0
    largest_inside = _range_over_groups(heights[..., last_of_ties]).max(axis=1, initial=0)
    return np.maximum(largest_at_edges, largest_inside).tolist()


def _mixed_bins(column: Array, bins: Array, bin_count: int) -> Array:
    """Mark the bins that hold more than one value."""
    any_value = np.empty(bin_count)
    mixed = np.zeros(bin_count, bool)
    any_value[bins] = column
    mixed[bins[any_value.take(bins) != column]] = True
    return mixed


def _range_over_groups(heights: Array) -> Array:
    if heights.shape[1] == 2:
        return np.abs(heights[:, 0] - heights[:, 1])
    return np.ptp(heights, axis=1)
