"""The dual's Hessian where columns are nearly as many as rows.

The rows' inner products are formed once. A Newton step then takes one Cholesky factor, of
only the rows that still carry weight, and no new Gram matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.sample import Array
from mbpandas.weighting.points import Points

LEAST_COLUMNS, MOST_ROWS_A_COLUMN = 500, 1.7
# A row whose curvature is below this share of the penalty's is left out.
UNFELT = 0.03


def is_wide(points: Points) -> bool:
    rows, columns = points.shape
    return (
        not points.coded and columns >= LEAST_COLUMNS and rows <= MOST_ROWS_A_COLUMN * columns
    )


@dataclass(frozen=True, eq=False)
class RowCurvature:
    """Z'DZ + bend (I - uu'), with the methods of `Curvature`."""

    points: Points
    products: Array  # ZZ'
    weights: Array  # D
    bend: float
    unit: Array

    @property
    def mass(self) -> float:
        return float(self.weights.sum())

    def along(self, vector: Array) -> float:
        bent = vector @ vector - (self.unit @ vector) ** 2
        return float(self.weights @ self.points.scores(vector) ** 2 + self.bend * bent)

    def solved(self, vector: Array, shift: float) -> Array:
        from scipy.linalg import cho_solve

        sizes = self.weights * self.products.diagonal()
        ridge = self.bend + shift + 1e-13 * sizes.sum()
        rows = np.flatnonzero(sizes >= min(UNFELT * ridge, sizes.max()))
        roots, system = np.sqrt(self.weights[rows]), self.products[rows].take(rows, 1)
        system *= roots
        system *= roots[:, None]
        system.flat[:: len(rows) + 1] += ridge
        # NumPy's factor: SciPy's has BLAS threads of its own, which would compete with those.
        factor = np.linalg.cholesky(system).T, False
        spread = np.zeros(len(sizes))

        def inverse(v: Array) -> Array:
            pulls = roots * self.points.scores(v)[rows]
            spread[rows] = roots * cho_solve(factor, pulls, check_finite=False)
            return (v - self.points.total(spread)) / ridge

        x, u = inverse(vector), inverse(self.unit)
        return x + u * self.bend * (self.unit @ x) / max(1 - self.bend * self.unit @ u, 1e-12)
