"""The dual's Hessian for wide data, inverted in n dimensions by the Woodbury identity.

The rows' inner products are formed once. A Newton step then takes one Cholesky factor, of only
the rows that still carry weight, and no new Gram matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# Data count as wide with at least this many columns, and at most this many rows per column.
MIN_COLUMNS = 500
MAX_ROWS_PER_COLUMN = 1.7
# A row whose curvature is below this fraction of the penalty's is left out of the Hessian.
NEGLIGIBLE_CURVATURE = 0.03


def is_wide(points: Points) -> bool:
    rows, columns = points.shape
    return not points.coded and columns >= MIN_COLUMNS and rows <= MAX_ROWS_PER_COLUMN * columns


@dataclass(frozen=True, eq=False)
class RowCurvature:
    """The Hessian Z'DZ + penalty_curvature (I - uu'), with the same methods as `Curvature`."""

    points: Points
    products: Array  # ZZ'
    weights: Array  # D
    penalty_curvature: float
    unit: Array

    @property
    def mass(self) -> float:
        return float(self.weights.sum())

    def along(self, vector: Array) -> float:
        orthogonal = vector @ vector - (self.unit @ vector) ** 2
        return float(
            self.weights @ self.points.scores(vector) ** 2 + self.penalty_curvature * orthogonal
        )

    def solved(self, vector: Array, shift: float) -> Array:
        from scipy.linalg import cho_solve

        sizes = self.weights * self.products.diagonal()
        ridge = self.penalty_curvature + shift + 1e-13 * sizes.sum()
        rows = np.flatnonzero(sizes >= min(NEGLIGIBLE_CURVATURE * ridge, sizes.max()))
        roots = np.sqrt(self.weights[rows])
        system = self.products[rows].take(rows, 1)
        system *= roots
        system *= roots[:, None]
        system.flat[:: len(rows) + 1] += ridge
        # NumPy does the Cholesky, because SciPy's own BLAS threads would compete with NumPy's.
        factor = np.linalg.cholesky(system).T, False
        coefficients = np.zeros(len(sizes))

        def inverse(v: Array) -> Array:
            right_side = roots * self.points.scores(v)[rows]
            coefficients[rows] = roots * cho_solve(factor, right_side, check_finite=False)
            return (v - self.points.total(coefficients)) / ridge

        # A Sherman-Morrison update accounts for the penalty's -uu'.
        solution = inverse(vector)
        solved_unit = inverse(self.unit)
        denominator = max(1 - self.penalty_curvature * self.unit @ solved_unit, 1e-12)
        update = solved_unit * self.penalty_curvature * (self.unit @ solution) / denominator
        return solution + update
