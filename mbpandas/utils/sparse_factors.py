"""A basis matrix that stores factors with many levels as integer codes instead of dummies.

Products and indexing give the same results as the matrix of dummies would, but memory and the
time of a pass over the rows do not grow with the number of levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpandas.limits import check_size
from mbpandas.utils.sample import Array, Matrix, take_rows

# Codes are used once a factor has MANY_LEVELS, and then for every factor with SEVERAL_LEVELS.
MANY_LEVELS = 100
SEVERAL_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Dummies:
    """One factor's columns."""

    codes: Array  # (n,) positions in `columns`, or L for a level that has no column
    columns: Array  # (L,) the dummies' positions in the basis

    def padded(self, values: Array) -> Array:
        """Return the entries of ``values`` (K,) by code, and 0 for a level with no column."""
        return np.append(values[self.columns], 0.0)

    def totals(self, weights: Array) -> Array:
        return np.bincount(self.codes, weights, len(self.columns) + 1)


@dataclass(frozen=True, eq=False)
class SparseBasis:
    """An (n, K) matrix, stored as numeric columns and the codes of factors."""

    numbers: Array  # (n, D) column-major
    places: Array  # (D,) the numeric columns' positions in the basis
    factors: tuple[Dummies, ...]  # the largest first

    # This makes NumPy pass `weights @ basis` to `__rmatmul__`, and refuse other arithmetic.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.places) + sum(len(f.columns) for f in self.factors)

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + sum(factor.codes.nbytes for factor in self.factors)

    def __len__(self) -> int:
        return len(self.numbers)

    def __matmul__(self, slope: Array) -> Array:
        scores = self.numbers @ slope[self.places]
        for factor in self.factors:
            scores += factor.padded(slope).take(factor.codes)
        return scores

    def __rmatmul__(self, weights: Array) -> Array:
        totals = np.empty(self.shape[1])
        totals[self.places] = weights @ self.numbers
        for factor in self.factors:
            totals[factor.columns] = factor.totals(weights)[:-1]
        return totals

    def __getitem__(self, key: Any) -> Matrix:
        if isinstance(key, tuple):
            rows = self[key[0]]
            columns = key[1]
            return rows._select(columns) if np.ndim(columns) else rows._column(columns)
        if isinstance(key, int | np.integer):
            return np.asarray(self[[key]])[0]
        factors = tuple(replace(factor, codes=factor.codes[key]) for factor in self.factors)
        return SparseBasis(take_rows(self.numbers, key), self.places, factors)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        rows, width = self.shape
        check_size("The basis, with a dummy for every level as this needs,", width, rows)
        values = np.zeros((rows, width), order="F")
        values[:, self.places] = self.numbers
        for factor in self.factors:
            with_dummy = np.flatnonzero(factor.codes < len(factor.columns))
            values[with_dummy, factor.columns[factor.codes[with_dummy]]] = 1.0
        return values

    def _column(self, place: int) -> Array:
        for factor in self.factors:
            matches = np.flatnonzero(factor.columns == place)
            if matches.size:
                return (factor.codes == matches[0]).astype(float)
        return self.numbers[:, np.searchsorted(self.places, place)]

    def _select(self, kept: Any) -> Matrix:
        """Keep some columns, which must be in increasing order."""
        new_places = np.full(self.shape[1], -1)
        new_places[kept] = np.arange(len(kept))
        factors = []
        for factor in self.factors:
            kept_levels = new_places[factor.columns] >= 0
            if not kept_levels.any():
                continue
            # A dropped level gets the last code, which is that of levels without a column.
            count = kept_levels.sum()
            new_codes = np.full(len(factor.columns) + 1, count)
            new_codes[np.flatnonzero(kept_levels)] = np.arange(count)
            columns = new_places[factor.columns[kept_levels]]
            factors.append(Dummies(new_codes[factor.codes], columns))
        kept_numbers = new_places[self.places] >= 0
        numbers = self.numbers if kept_numbers.all() else self.numbers[:, kept_numbers]
        return joined(numbers, new_places[self.places[kept_numbers]], factors)


def joined(numbers: Array, places: Array, factors: list[Dummies]) -> Matrix:
    """Combine numeric columns and factors. Without factors the result is an ordinary array."""
    ranked = sorted(factors, key=lambda factor: -len(factor.columns))
    return SparseBasis(numbers, places, tuple(ranked)) if factors else numbers


def numeric_part(values: Matrix) -> tuple[Array, Array]:
    """Return the numeric columns and their positions in the basis."""
    if isinstance(values, SparseBasis):
        return values.numbers, values.places
    return values, np.arange(values.shape[1])
