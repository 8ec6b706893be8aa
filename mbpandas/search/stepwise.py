"""Stepwise least squares: add or drop one column at a time, judged by its t statistic."""

from __future__ import annotations

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# A column counts as collinear if the model leaves less than this fraction of its sum of
# squares.
NOVEL = 1e-4
# Residuals are winsorised at this multiple of the 99th percentile of their absolute values.
CLIP_MULTIPLE = 1.5


class Stepwise:
    """A weighted regression, held as orthonormal columns and the residuals from them."""

    def __init__(
        self, start: Array, response: Array, weights: Array, cluster: Array | None, room: int
    ) -> None:
        self.root, self.cluster = np.sqrt(weights), cluster
        scaled = Points.of(start * self.root[:, None])
        eigenvalues, axes = scaled.spectrum(np.ones(len(weights)))
        kept = eigenvalues > 1e-9 * eigenvalues.max()
        self.fixed = self.rank = int(kept.sum())
        self.axes = np.empty((len(weights), self.rank + room), order="F")
        self.axes[:, : self.rank] = scaled.project(axes[:, kept] / np.sqrt(eigenvalues[kept]))
        self.rough_axes = np.empty_like(self.axes, np.float32)
        self.rough_axes[:, : self.rank] = self.axes[:, : self.rank]
        centred = (response - np.average(response, weights=weights)) * self.root
        self.unit = float(np.abs(centred).max()) or 1.0
        self.total = float(np.sum((centred / self.unit) ** 2))
        self.first = self.residuals = self._residualised(centred / self.unit)
        self.columns: list[Array] = []
        self.excess = np.zeros(len(weights))  # what clipping has taken off the response
        self.uneven = float(weights @ weights / len(weights))
        self.alike = 0.0 if cluster is None else _intraclass_correlation(self.first, cluster)

    @property
    def variance(self) -> float:
        """The sum of squares that a column of pure noise is expected to explain."""
        left = max(float(self.residuals @ self.residuals), 1e-9 * self.total, 1e-300)
        return self.uneven * left / max(len(self.root) - self.rank, 1)

    def clip(self) -> None:
        """Winsorise the residuals, so that outliers do not mask a real term."""
        for _ in range(2):
            whole = self.residuals + self.excess
            limit = self.root * (CLIP_MULTIPLE * np.quantile(np.abs(whole / self.root), 0.99))
            change = np.clip(whole, -limit, limit) - self.residuals
            if not np.abs(change).max() > 1e-12:
                return
            self.excess -= change
            fixed = self.axes[:, : self.fixed]
            self.first = self.first + change - fixed @ (change @ fixed)
            self.residuals = self._residualised(self.first)

    def _residualised(self, column: Array) -> Array:
        axes = self.axes[:, : self.rank]
        return column - axes @ (column @ axes)

    def novelty(self, columns: Array) -> tuple[Array, Array]:
        """Return single-precision columns' sums of squares: net of the model, and in total."""
        inside, whole = (
            columns.T @ self.rough_axes[:, : self.rank],
            np.einsum("ij,ij->j", columns, columns),
        )
        return whole - np.einsum("ij,ij->i", inside, inside).astype(float), whole

    def direction(self, column: Array) -> Array | None:
        """Return a column's residual from the model at unit length, or None if collinear."""
        new = self._residualised(column := column.astype(float))
        return new / np.sqrt(new @ new) if new @ new > NOVEL * (column @ column) / 2 else None

    def scores(self, direction: Array) -> tuple[float, float]:
        """Return a direction's t², and a robust t² that no single row can inflate."""
        terms = direction * self.residuals
        gain = terms.sum() ** 2 / self._design_effect(direction)
        return gain / self.variance, gain / max(terms @ terms, 1e-300)

    def _design_effect(self, direction: Array) -> float:
        """Return Moulton's variance inflation for a column correlated within clusters."""
        if self.cluster is None:
            return 1.0
        together = np.sum(np.bincount(self.cluster, direction) ** 2) / (direction @ direction)
        return max(1 + self.alike * (together - 1), 1.0)

    def add(self, column: Array, direction: Array) -> None:
        self.axes[:, self.rank] = self.rough_axes[:, self.rank] = direction
        self.residuals = self.residuals - direction * (direction @ self.residuals)
        self.rank += 1
        self.columns.append(column)

    def prune(self, thresholds: Array) -> list[int]:
        """Drop, weakest first, the added columns that later ones have made redundant."""
        axes, kept = self.axes[:, self.fixed : self.rank], list(range(len(self.columns)))
        if not kept:
            return kept
        loadings = axes.T @ np.column_stack(self.columns).astype(float)
        projections, variance, root = self.first @ axes, self.variance, np.linalg.inv(loadings)
        slopes, inverse = root @ projections, root @ root.T
        while kept:
            margins = slopes[kept] ** 2 / inverse.diagonal()[kept] / variance / thresholds[kept]
            if margins.min() >= 1:
                break
            dropped = kept.pop(len(kept) - 1 - first_best(-margins[::-1]))
            share = inverse[dropped] / inverse[dropped, dropped]
            slopes, inverse = (
                slopes - share * slopes[dropped],
                inverse - np.outer(share, inverse[dropped]),
            )
        if len(kept) < len(self.columns):
            axes = axes @ np.linalg.qr(loadings[:, kept])[0]
            self.rank, self.columns = self.fixed + len(kept), [self.columns[j] for j in kept]
            self.axes[:, self.fixed : self.rank] = self.rough_axes[
                :, self.fixed : self.rank
            ] = axes
            self.residuals = self.first - axes @ (self.first @ axes)
        return kept


def first_best(scores: Array, tie: float = 2e-3) -> int:
    """Return the index of the first near-maximal score, so that rounding cannot break a tie."""
    best = scores.max()
    return int(np.argmax(scores >= best - tie * abs(best)))


def _intraclass_correlation(residuals: Array, cluster: Array) -> float:
    sizes, squares = np.bincount(cluster), residuals @ residuals
    pairs = sizes @ (sizes - 1)
    if not (pairs and squares):
        return 0.0
    products = np.sum(np.bincount(cluster, residuals) ** 2) - squares
    return float(np.clip(products / pairs / (squares / len(residuals)), 0, 1))
