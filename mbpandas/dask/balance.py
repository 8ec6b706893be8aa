"""Balance statistics from the stored sums. Only the KS statistics need another pass."""

from __future__ import annotations

from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.passes import Sums
from mbpandas.dask.weights import WeightedFrame
from mbpandas.inference.balance import Description, Moments, binary_columns
from mbpandas.utils.sample import Array

# The distribution functions are compared at this many quantiles of the sample.
QUANTILES = 256


def described(weighted: WeightedFrame, ks: bool) -> Description:
    """Return the statistics of a balance table for the basis columns."""
    arms = weighted.moments.arms
    sample = weighted.moments.design.sample
    binary = binary_columns(sample.basis)
    varies = np.array([np.ptp(sample.basis[rows], axis=0) > 0 for rows in sample.arms])

    def moments(means: Array, squares: Array, effective: Array, varies: Array) -> Moments:
        bessel = np.where(effective > 1, 1 - 1 / effective, np.inf)[:, None]
        return Moments(means, squares * varies / np.where(binary, 1.0, bessel))

    scatters = [arm.scatter for arm in arms]
    whole = reduce(add, scatters)
    scatters.append(whole)
    effective = [arm.effective for arm in arms]
    effective.append(whole.mass**2 / sum(arm.squares for arm in arms))
    before = moments(
        np.array([scatter.means[:-1] for scatter in scatters]),
        np.array([scatter.cov.diagonal()[:-1] for scatter in scatters]),
        np.array(effective),
        np.vstack([varies, np.ptp(sample.basis, axis=0) > 0]),
    )
    sizes = [weighted.size(arm) for arm in range(len(arms))]
    arm_moments = np.array([weighted.basis_moments(arm) for arm in range(len(arms))])
    means, squares = arm_moments.swapaxes(0, 1)
    after = moments(means, squares, np.array([size.effective for size in sizes]), varies)

    def rows_of(rows: list[int] | slice) -> Moments:
        return Moments(before.means[rows], before.variances[rows])

    target = rows_of([-1 if weighted.focal is None else weighted.focal])
    if sample.external is not None:
        target = Moments(sample.external.basis, np.nan * sample.external.basis)
    ks_statistics = _ks(weighted) if ks and len(arms) > 1 else np.full((2, len(binary)), np.nan)
    counts: list[tuple[int, float | None]] = [(size.rows, size.effective) for size in sizes]
    return Description(
        binary, [rows_of(slice(-1)), after], target, rows_of([-1]), ks_statistics, counts, True
    )


def _ks(weighted: WeightedFrame) -> Array:
    grids = []
    for column in weighted.moments.design.sample.basis.T:
        grid = np.unique(column)
        if len(grid) > QUANTILES:
            grid = np.quantile(column, np.linspace(0, 1, QUANTILES), method="lower")
        grids.append(grid)
    histograms = weighted.passes(partial(_histograms, weighted.coordinates, grids))
    # The axes are the arm, before or after weighting, the basis column and the grid point.
    heights = np.array(list(histograms.values())).cumsum(axis=3)
    return np.ptp(heights / heights[..., -1:], axis=0).max(axis=2)


def _histograms(coordinates: Coordinates, grids: list[Array], part: pd.DataFrame) -> Sums:
    sums = {}
    for arm, rows in coordinates(part).items():
        sums[arm] = counts = np.empty((2, len(grids), QUANTILES + 1))
        for j, grid in enumerate(grids):
            bins = grid.searchsorted(rows.x[:, j])
            counts[:, j] = [
                np.bincount(bins, w, QUANTILES + 1) for w in (rows.sample_weight, rows.weights)
            ]
    return sums
