"""The exact Kolmogorov-Smirnov statistic of weighted groups, without sorting every row."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from mbpandas.utils.sample import Array

# Sorting this many rows is as quick as binning them.
FEW_ROWS = 20_000
# Bins hold this many rows on average, so that few rows are left to sort.
ROWS_PER_BIN = 25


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
