"""Residuals with each row, or each cluster, left out of the fit, without refitting."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from mbpandas.inference.augmentation.ridge import Fitted, Regression
from mbpandas.inference.variance import constants
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array
from mbpandas.utils.sparse_factors import SparseBasis, numeric_part
from mbpandas.weighting.points import BLOCK_VALUES, Points

# Batches of clusters: their codes, and what `fitted.slope_change` reads of them.
Moves: TypeAlias = list[tuple[Array, Any]]
# Batches of clusters: their codes (B,), and what they add to the slopes (B, K).
SlopeChanges: TypeAlias = Iterable[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster of each of some rows."""

    codes: Array
    in_target: Clusters | None = None  # of a separate list of target rows from the same frame

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        # Narrow integers are sorted in linear time.
        narrow_type = np.min_scalar_type(self.codes.max(initial=0))
        order = np.argsort(self.codes.astype(narrow_type), kind="stable")
        return order, self.codes[order]

    def members(self, code: int) -> Array:
        order, codes = self._sorted
        return order[codes.searchsorted(code) : codes.searchsorted(code, "right")]

    def _spans(self, codes: Array) -> tuple[Array, Array]:
        """Return where some clusters start among the sorted rows, and their sizes."""
        starts = self._sorted[1].searchsorted(codes)
        return starts, self._sorted[1].searchsorted(codes, "right") - starts

    def all_members(self, codes: Array) -> tuple[Array, Array]:
        """Return some clusters' rows, one cluster after another, and the clusters' sizes."""
        starts, sizes = self._spans(codes)
        offsets = np.repeat(starts + sizes - sizes.cumsum(), sizes)
        return self._sorted[0][offsets + np.arange(len(offsets))], sizes

    def batches(
        self, codes: Array, per_row: int, per_cluster: int
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the codes and the rows (B, size) of clusters that have the same size.

        A batch fills a few blocks, if each row and each cluster needs so many numbers.
        """
        starts, sizes = self._spans(codes)
        for size in np.unique(sizes):
            same_size = np.flatnonzero(sizes == size)
            step = max(4 * BLOCK_VALUES // (size * per_row + per_cluster), 1)
            for batch in np.split(same_size, range(step, len(same_size), step)):
                yield codes[batch], self._sorted[0][starts[batch, None] + np.arange(size)]

    def totals(self, values: Array) -> Array:
        """Return, for each row, the sum of ``values`` over its cluster."""
        return np.bincount(self.codes, values)[self.codes]


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """What a regression needs to know in advance of clusters that span partitions."""

    shares: Array  # each cluster's share of the regression's weight
    moves: dict[int, Any]  # what each influential cluster adds to the coefficients

    @property
    def batched(self) -> Moves:
        codes = list(self.moves)
        moves = list(self.moves.values())
        return [(np.array(codes), np.array(moves))] if codes else []


def influential_clusters(leverages: Array) -> list[int]:
    """Return the clusters whose summed leverage is enough to move the slope."""
    return np.flatnonzero(leverages > constants.LIGHT_CLUSTER).tolist()


def held_out(
    fitted: Fitted,
    penalties: Array,
    residuals: Array,
    leverage: Array,
    clusters: Clusters | None,
    cluster_sums: ClusterSums | None = None,
) -> tuple[Array, Moves]:
    """Return each row's residual from the regression without that row, or its cluster.

    Arrays are (rows, penalties). The second value holds what each influential cluster adds
    to the coefficients, in the form that ``fitted.slope_change`` reads.
    """
    divisor = 1 - leverage
    shares = fitted.shares
    if clusters is not None:
        totals = (
            cluster_sums.shares[clusters.codes] if cluster_sums else clusters.totals(shares)
        )
        divisor -= (totals - shares)[:, None]
    np.maximum(divisor, constants.RIDGE_FLOOR, out=divisor)
    held = np.divide(residuals, divisor, out=divisor)
    if clusters is None:
        return held, []
    if cluster_sums:
        for code, move in cluster_sums.moves.items():
            rows = clusters.members(code)
            if rows.size:
                scores = cast(Regression, fitted).scores_of(fitted.centred.take(rows))
                held[rows] = residuals[rows] + scores @ move
        return held, cluster_sums.batched
    influential = np.array(influential_clusters(np.bincount(clusters.codes, leverage[:, 0])))
    per_row = len(penalties) * fitted.unknowns
    per_cluster = per_row * fitted.unknowns + fitted.centred.shape[1]
    moves = []
    for codes, rows in clusters.batches(influential, per_row, per_cluster):
        cluster_residuals = residuals[rows]
        fit_change, move = fitted.without(rows, cluster_residuals, penalties)
        held[rows] = cluster_residuals + fit_change
        moves.append((codes, move))
    return held, moves


def jackknife_factor(units: int) -> float:
    """Return the root of the jackknife's (n - 1) / n, for so many rows or clusters."""
    return float(np.sqrt(1 - 1 / max(units, 1)))


def jackknife_factors(shares: Array, units: int) -> Array:
    """Return what turns a weighted mean's influence values into its jackknife's."""
    factors = 1 - shares
    np.maximum(factors, constants.SANDWICH_FLOOR, out=factors)
    return np.divide(jackknife_factor(units), factors, out=factors)


def target_shifts(
    changes: SlopeChanges, points: Points, shares: Array, clusters: Clusters
) -> dict[int, float]:
    """Return what to add to the influence of some target rows, one in each cluster.

    A cluster that is left out leaves the target too, so its rows there must be predicted
    without it. Otherwise a cluster's own dummy would count its effect twice.
    """
    shifts: dict[int, float] = {}
    for codes, slopes in changes:
        rows, sizes = clusters.all_members(codes)
        if rows.size:
            present = np.flatnonzero(sizes)
            starts = (sizes.cumsum() - sizes)[sizes > 0]
            owners = present.repeat(sizes[present])
            scores = _scores_by_cluster(points.take(rows), slopes, owners)
            sums = np.add.reduceat(shares[rows] * scores, starts)
            shifts.update(zip(rows[starts].tolist(), (-sums).tolist(), strict=True))
    return shifts


def _scores_by_cluster(points: Points, slopes: Array, owners: Array) -> Array:
    """Return z_i'θ, where each row's θ is the row of ``slopes`` that ``owners`` names."""
    values = points.values
    scale = points.scale
    numbers, places = numeric_part(values)
    scores = np.einsum("ij,ij->i", numbers, (slopes[:, places] * scale[places])[owners])
    if isinstance(values, SparseBasis):
        for factor in values.factors:
            columns = factor.columns.take(factor.codes, mode="clip")
            scores += slopes[owners, columns] * factor.padded(scale)[factor.codes]
    return scores - (slopes @ (points.center * scale))[owners]
