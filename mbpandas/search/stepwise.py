"""Stepwise least squares: add or drop one column at a time, judged by its t statistic."""

from __future__ import annotations

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# A column counts as collinear if the model leaves less than this fraction of its sum of
# squares.
COLLINEAR = 1e-4
# Residuals are winsorised at this multiple of the 99th percentile of their absolute values.
CLIP_MULTIPLE = 1.5


class Stepwise:
    """A weighted regression, held as orthonormal columns and the residuals from them."""

    def __init__(
        self,
        start: Array,
        response: Array,
        sample_weight: Array,
        cluster: Array | None,
        room: int,
    ) -> None:
        self.root_weight = np.sqrt(sample_weight)
        self.cluster = cluster
        scaled = Points.of(start * self.root_weight[:, None])
        eigenvalues, axes = scaled.spectrum(np.ones(len(sample_weight)))
        kept = eigenvalues > 1e-9 * eigenvalues.max()
        self.start_rank = self.rank = int(kept.sum())
        self.axes = np.empty((len(sample_weight), self.rank + room), order="F")
        self.axes[:, : self.rank] = scaled.project(axes[:, kept] / np.sqrt(eigenvalues[kept]))
        self.axes_float32 = np.empty_like(self.axes, np.float32)
        self.axes_float32[:, : self.rank] = self.axes[:, : self.rank]
        centred = (response - np.average(response, weights=sample_weight)) * self.root_weight
        self.unit = float(np.abs(centred).max()) or 1.0
        self.total_squares = float(np.sum((centred / self.unit) ** 2))
        self.start_residuals = self.residuals = self._residualised(centred / self.unit)
        self.columns: list[Array] = []
        self.excess = np.zeros(len(sample_weight))  # what clipping has taken off the response
        self.weight_design_effect = float(sample_weight @ sample_weight / len(sample_weight))
        self.intraclass_correlation = (
            0.0 if cluster is None else _intraclass_correlation(self.start_residuals, cluster)
        )

    @property
    def variance(self) -> float:
        """The sum of squares that a column of pure noise is expected to explain."""
        residual_squares = max(
            float(self.residuals @ self.residuals), 1e-9 * self.total_squares, 1e-300
        )
        return (
            self.weight_design_effect
            * residual_squares
            / max(len(self.root_weight) - self.rank, 1)
        )

    def clip(self) -> None:
        """Winsorise the residuals, so that outliers do not mask a real term."""
        for _ in range(2):
            unclipped = self.residuals + self.excess
            limit = self.root_weight * (
                CLIP_MULTIPLE * np.quantile(np.abs(unclipped / self.root_weight), 0.99)
            )
            change = np.clip(unclipped, -limit, limit) - self.residuals
            if not np.abs(change).max() > 1e-12:
                return
            self.excess -= change
            start_axes = self.axes[:, : self.start_rank]
            self.start_residuals = (
                self.start_residuals + change - start_axes @ (change @ start_axes)
            )
            self.residuals = self._residualised(self.start_residuals)

    def _residualised(self, column: Array) -> Array:
        axes = self.axes[:, : self.rank]
        return column - axes @ (column @ axes)

    def sums_of_squares(self, columns: Array) -> tuple[Array, Array]:
        """Return single-precision columns' sums of squares: net of the model, and in total."""
        projections = columns.T @ self.axes_float32[:, : self.rank]
        total = np.einsum("ij,ij->j", columns, columns)
        return total - np.einsum("ij,ij->i", projections, projections).astype(float), total

    def direction(self, column: Array) -> Array | None:
        """Return a column's residual from the model at unit length, or None if collinear."""
        column = column.astype(float)
        residual = self._residualised(column)
        squares = residual @ residual
        if squares > COLLINEAR * (column @ column) / 2:
            return residual / np.sqrt(squares)
        return None

    def scores(self, direction: Array) -> tuple[float, float]:
        """Return a direction's t², and a robust t² that no single row can inflate."""
        terms = direction * self.residuals
        gain = terms.sum() ** 2 / self._design_effect(direction)
        return gain / self.variance, gain / max(terms @ terms, 1e-300)

    def _design_effect(self, direction: Array) -> float:
        """Return Moulton's variance inflation for a column correlated within clusters."""
        if self.cluster is None:
            return 1.0
        cluster_ratio = np.sum(np.bincount(self.cluster, direction) ** 2) / (
            direction @ direction
        )
        return max(1 + self.intraclass_correlation * (cluster_ratio - 1), 1.0)

    def add(self, column: Array, direction: Array) -> None:
        self.axes[:, self.rank] = self.axes_float32[:, self.rank] = direction
        self.residuals = self.residuals - direction * (direction @ self.residuals)
        self.rank += 1
        self.columns.append(column)

    def prune(self, thresholds: Array) -> list[int]:
        """Drop, weakest first, the added columns that later ones have made redundant."""
        axes = self.axes[:, self.start_rank : self.rank]
        kept = list(range(len(self.columns)))
        if not kept:
            return kept
        loadings = axes.T @ np.column_stack(self.columns).astype(float)
        projections = self.start_residuals @ axes
        variance = self.variance
        inverse_loadings = np.linalg.inv(loadings)
        slopes = inverse_loadings @ projections
        inverse = inverse_loadings @ inverse_loadings.T
        while kept:
            margins = slopes[kept] ** 2 / inverse.diagonal()[kept] / variance / thresholds[kept]
            if margins.min() >= 1:
                break
            # Of columns that tie, the one that was added last is dropped.
            dropped = kept.pop(len(kept) - 1 - first_best(-margins[::-1]))
            share = inverse[dropped] / inverse[dropped, dropped]
            slopes = slopes - share * slopes[dropped]
            inverse = inverse - np.outer(share, inverse[dropped])
        if len(kept) < len(self.columns):
            axes = axes @ np.linalg.qr(loadings[:, kept])[0]
            self.rank = self.start_rank + len(kept)
            self.columns = [self.columns[j] for j in kept]
            self.axes[:, self.start_rank : self.rank] = axes
            self.axes_float32[:, self.start_rank : self.rank] = axes
            self.residuals = self.start_residuals - axes @ (self.start_residuals @ axes)
        return kept


def first_best(scores: Array, tie: float = 2e-3) -> int:
    """Return the index of the first near-maximal score, so that rounding cannot break a tie."""
    best = scores.max()
    return int(np.argmax(scores >= best - tie * abs(best)))


def _intraclass_correlation(residuals: Array, cluster: Array) -> float:
    sizes = np.bincount(cluster)
    squares = residuals @ residuals
    pairs = sizes @ (sizes - 1)
    if not (pairs and squares):
        return 0.0
    products = np.sum(np.bincount(cluster, residuals) ** 2) - squares
    return float(np.clip(products / pairs / (squares / len(residuals)), 0, 1))
