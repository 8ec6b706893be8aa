"""Standardised rows z = (x - center) * scale, and the sums and products computed from them.

z is never stored. The raw values are processed in blocks of rows: a block stays in cache
between its uses, BLAS threads share it, and the temporary memory is only one block.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mbpandas.utils.parallel import step_done
from mbpandas.utils.sample import Array, Matrix, Rows, take_rows
from mbpandas.utils.sparse_factors import SparseBasis

# A block of about 4 MB is large enough for BLAS to use its threads, and still stays in cache.
BLOCK_VALUES = 480_000
# NumPy broadcasts slowly over fewer rows than this.
SCRATCH_ROWS = 8_192
# Above this many multiplications a Hessian costs more than a few extra passes.
COSTLY = 5_000_000
# Eigenvalues below this share of the largest are rounding noise.
RANK_TOLERANCE = 1e-13


def row_blocks(rows: int, columns: int, values: int = BLOCK_VALUES) -> list[slice]:
    """Cut the rows of a matrix into blocks of about ``values`` numbers."""
    least_rows = max(values // max(columns, 1), 256)
    count = max(rows // least_rows, 1)
    step = max((rows + count - 1) // count, 1)
    return [slice(start, start + step) for start in range(0, rows, step)]


@dataclass(frozen=True, eq=False)
class Points:
    """n points in K dimensions."""

    values: Matrix  # (n, K)
    center: Array  # (K,)
    scale: Array  # (K,)

    @classmethod
    def of(cls, z: Array) -> Points:
        """Wrap rows that are standardised already."""
        return cls(z, np.zeros(z.shape[1]), np.ones(z.shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def coded(self) -> bool:
        """Whether a factor is stored as integer codes. `Elimination` then replaces `gram`."""
        return isinstance(self.values, SparseBasis)

    @property
    def costly(self) -> bool:
        """Whether a Hessian, at K² operations per row, is slow enough to approximate."""
        return not self.coded and self.shape[0] * self.shape[1] ** 2 > COSTLY

    def blocks(self) -> list[slice]:
        # With codes, each block also costs one sum per level, so longer blocks are used.
        return row_blocks(self.shape[0], 10 if self.coded else self.shape[1])

    def scratch_blocks(self) -> list[slice]:
        """Return blocks for a pass that writes a copy of each into one reused buffer."""
        rows, columns = self.shape
        return row_blocks(rows, columns, min(SCRATCH_ROWS * columns, 4 * BLOCK_VALUES))

    def take(self, rows: Rows) -> Points:
        return Points(take_rows(self.values, rows), self.center, self.scale)

    def select(self, columns: Array | slice | None) -> Points:
        """Keep the given columns, or all of them for None."""
        if columns is None:
            return self
        return Points(self.values[:, columns], self.center[columns], self.scale[columns])

    def centred(self, weights: Array) -> Points:
        """Return the points about their own mean, for weights that sum to 1."""
        return Points(self.values, weights @ self.values, self.scale)

    def dense(self) -> Array:
        return (np.asarray(self.values) - self.center) * self.scale

    def scores(self, theta: Array) -> Array:
        """Return z_i'θ for each row."""
        slope = theta * self.scale
        scores = self.values @ slope
        scores -= self.center @ slope
        return scores

    def total(self, weights: Array) -> Array:
        """Return Σ w_i z_i."""
        return (weights @ self.values - weights.sum() * self.center) * self.scale

    def project(self, axes: Array) -> Array:
        """Return z_i'V for each row, column-major."""
        scaled = axes.T * self.scale
        projected = scaled @ self.values.T
        projected -= (scaled @ self.center)[:, None]
        return projected.T

    def gram(
        self, weights: Array, blocks: list[slice] | None = None, rough: bool = False
    ) -> Array:
        """Return Σ w_i z_i z_i', over some blocks or all. ``rough`` is in single precision."""
        unit = weights.max() or 1.0
        gram = np.zeros((self.shape[1],) * 2)
        blocks = blocks or self.scratch_blocks()
        for block, rows in self._deviations(blocks, self._precision(rough)):
            rows *= np.sqrt(weights[block] / unit, dtype=rows.dtype)
            gram += rows @ rows.T
        return gram * (unit * self.scale) * self.scale[:, None]

    def squared_lengths(self, axes: Array, rough: bool = False) -> Array:
        """Return ‖V'z_i‖² for each row. ``rough`` is in single precision."""
        blocks = self.scratch_blocks()
        dtype = self._precision(rough)
        scaled: Array = (axes.T * self.scale).astype(dtype)
        lengths = np.empty(self.shape[0])
        buffer = np.empty((len(scaled), blocks[0].stop), dtype)
        for block, rows in self._deviations(blocks, dtype):
            projected = np.matmul(scaled, rows, out=buffer[:, : rows.shape[1]])
            lengths[block] = np.einsum("ij,ij->j", projected, projected)
        return lengths

    def _precision(self, rough: bool) -> type:
        """Allow single precision only if the columns have moderate scales and centres."""
        if not rough or np.any(np.abs(self.center * self.scale) > 10):
            return np.float64
        moderate_scales = np.all(np.abs(np.log10(self.scale[self.scale > 0])) < 12)
        return np.float32 if moderate_scales else np.float64

    def _deviations(self, blocks: list[slice], dtype: type) -> Iterator[tuple[slice, Array]]:
        """Yield each block's x - center, as (K, rows)."""
        buffer: Array = np.empty((self.shape[1], blocks[0].stop), dtype)
        center: Array = self.center[:, None].astype(dtype)
        for block in blocks:
            values = self.values[block].T
            rows = buffer[:, : values.shape[1]]
            # A separate conversion is faster than one that happens during the subtraction.
            if values.dtype != dtype:
                rows[:] = values
                values = rows
            yield block, np.subtract(values, center, out=rows)

    def spectrum(self, weights: Array) -> tuple[Array, Array]:
        """Return the positive eigenvalues (r,) and their eigenvectors (K, r) of `gram`.

        With K > n the work is done in n dimensions, so no K by K matrix is formed.
        """
        rows, columns = self.shape
        step_done()
        if columns <= rows:
            return positive_spectrum(self.gram(weights))
        weighted = self.dense() * np.sqrt(weights)[:, None]
        eigenvalues, left_vectors = positive_spectrum(weighted @ weighted.T)
        return eigenvalues, weighted.T @ (left_vectors / np.sqrt(eigenvalues))


def positive_spectrum(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of a positive semi-definite matrix, less its null space."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    # The points are standardised, so a matrix with only tiny eigenvalues is all rounding error.
    kept = eigenvalues > RANK_TOLERANCE * max(eigenvalues.max(initial=0), 1e-10)
    return eigenvalues[kept], axes[:, kept]
