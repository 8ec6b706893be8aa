"""Solve ridge systems without dummies, by absorbing the factor with the most levels.

As in fixed-effects regression, that factor's dummies give a diagonal block in the second
moments of [1, other columns, dummies]. Eliminating the block leaves a small reduced system of
size S: the scatter within the levels, plus a term in the levels' means that grows as the
penalty shrinks the levels' own coefficients. L counts the levels.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.utils.sparse_factors import Dummies
from mbpandas.weighting.points import Points, row_blocks

# This replaces a penalty of 0, so that a singular system gets its minimum-norm solution.
LEAST_PENALTY = 1e-10


@dataclass(frozen=True, eq=False)
class _Factored:
    """The factorisation of the system at one penalty."""

    inverse: Array  # (L,) the inverse of the diagonal block, for 0/1 dummies
    absorbed: Array  # (L, S) the part of the levels' means that their coefficients absorb
    inverse_root: Array  # (S, S) V such that VV' is the reduced system's inverse
    reduced: Array  # (S, S) the reduced system


@dataclass(frozen=True, eq=False)
class Elimination:
    """The covariance C of points that hold a factor as codes, under weights that sum to 1."""

    centred: Points
    shares: Array
    places: Array  # (S - 1,) basis positions of the reduced system's non-intercept columns
    masses: Array  # (L,) each level's total weight
    means: Array  # (L, S)
    within: Array  # (S, S)
    _factored: dict[float, _Factored] = field(default_factory=dict)

    @property
    def trace(self) -> float:
        between = self.masses @ (self.means - self.masses @ self.means) ** 2
        other_variances = self.within.diagonal() + between
        scale = self.centred.values.factors[0].padded(self.centred.scale)
        return float(other_variances.sum() + scale**2 @ (self.masses * (1 - self.masses)))

    def _at(self, penalty: float) -> _Factored:
        penalty = max(penalty, LEAST_PENALTY)
        if penalty not in self._factored:
            squares = self.centred.values.factors[0].padded(self.centred.scale) ** 2
            diagonal = self.masses * squares + penalty
            between = self.means.T * (self.masses * penalty / diagonal) @ self.means
            reduced = self.within + between
            reduced[1:, 1:] += penalty * np.eye(len(self.places))
            units = 1 / np.sqrt(reduced.diagonal())
            eigenvalues, axes = np.linalg.eigh(reduced * units * units[:, None])
            inverse_root = units[:, None] * axes / np.sqrt(np.maximum(eigenvalues, 1e-15))
            absorbed = self.means * (self.masses * squares / diagonal)[:, None]
            self._factored[penalty] = _Factored(
                squares / diagonal, absorbed, inverse_root, reduced
            )
        return self._factored[penalty]

    def solved(self, penalty: float, vector: Array) -> Array:
        """Return (C + penalty)⁻¹ times a vector."""
        inverse_root = self._at(penalty).inverse_root
        factor = self.centred.values.factors[0]
        scale = factor.padded(self.centred.scale)
        by_level = factor.padded(vector)
        diagonal = self.masses * scale**2 + max(penalty, LEAST_PENALTY)
        scaled_mass = scale * self.masses
        absorbed = (scaled_mass * by_level / diagonal) @ self.means
        right_side = np.append(0, vector[self.places]) - absorbed
        reduced = inverse_root @ (right_side @ inverse_root)
        dummies = (by_level - scaled_mass * (self.means @ reduced)) / diagonal
        solution = np.empty(len(vector))
        solution[self.places] = reduced[1:]
        solution[factor.columns] = dummies[:-1]
        return solution

    def null_part(self, vector: Array) -> Array:
        """Return the part of a vector along which the points do not vary."""
        return LEAST_PENALTY * self.solved(0.0, vector)

    def leverage(self, penalty: float, rows: slice = slice(None)) -> Array:
        factored = self._at(penalty)
        points = self.centred.take(rows)
        by_level = factored.absorbed @ factored.inverse_root
        leverage = np.empty(points.shape[0])
        for block in row_blocks(len(leverage), len(factored.inverse_root), 100_000):
            block_points = points.take(block)
            codes = block_points.values.factors[0].codes
            projected = _projected(block_points, factored.inverse_root)
            projected -= by_level.take(codes, axis=0)
            squared_lengths = np.einsum("ij,ij->i", projected, projected)
            leverage[block] = squared_lengths + factored.inverse[codes]
        return leverage * self.shares[rows]

    def without(self, rows: Array, residuals: Array, penalties: Array) -> tuple[Array, Move]:
        """Return how much each cluster contributes to its own fitted values and to the slopes.

        This gives the leave-one-cluster-out fits without refitting. ``rows`` are those of B
        clusters of one size, as (B, rows), and their ``residuals`` are (B, rows, penalties).
        """
        points = self.centred.take(rows.ravel())
        size = len(self.within)
        factor = points.values.factors[0]
        shares = self.shares[rows][..., None]
        x = _projected(points, np.eye(size)).reshape(*rows.shape, size)
        weighted = x * shares
        weighted_residuals = residuals * shares
        cells = _cells(factor.codes.reshape(rows.shape))
        cell_sums = cells.totals(weighted)
        residual_sums = cells.totals(weighted_residuals)

        # These are the sums over each cell's level, with the cluster and without it. Their
        # first column is the level's mass.
        masses = (self.masses[cells.levels] * cells.used)[..., None]
        sums_with = masses * self.means.take(cells.levels, axis=0)
        sums_without = sums_with - cell_sums
        sums_without[sums_without[..., 0] <= 1e-13 * masses[..., 0]] = 0
        squares = factor.padded(self.centred.scale)[cells.levels, None] ** 2
        inverse_with = squares / (masses * squares + penalties)
        inverse_without = squares / (sums_without[..., :1] * squares + penalties)

        systems = _grams(sums_with, inverse_with) - _grams(sums_without, inverse_without)
        systems += np.array([self._at(penalty).reduced for penalty in penalties])
        systems -= (weighted.swapaxes(1, 2) @ x - 1e-14 * np.eye(size))[:, None]
        dummies = inverse_without * residual_sums
        right_side = (
            weighted_residuals.swapaxes(1, 2) @ x - dummies.swapaxes(1, 2) @ sums_without
        )
        reduced = np.linalg.solve(systems, right_side[..., None])[..., 0].swapaxes(1, 2)
        dummies -= inverse_without * (sums_without @ reduced)
        fitted = x @ reduced + dummies.reshape(-1, len(penalties)).take(cells.places, axis=0)
        return fitted, Move(penalties, reduced, cells.levels, cells.used, dummies)

    def slope_change(self, move: Move, place: int) -> Array:
        """Return the changes in the slopes, (B, K), at the penalty with index ``place``."""
        factor = self.centred.values.factors[0]
        reduced = move.reduced[..., place]
        scale = factor.padded(self.centred.scale)
        absorbed = self._at(move.penalties[place]).absorbed
        units = 1 / np.where(scale > 0, scale, np.inf)
        axes = np.zeros((self.centred.shape[1], reduced.shape[1]))
        axes[self.places, 1:] = np.eye(len(self.places))
        axes[factor.columns] = -(absorbed * units[:, None])[:-1]
        slopes = reduced @ axes.T
        listed = move.used & (move.levels < len(factor.columns))
        levels = move.levels[listed]
        dummies = move.dummies[..., place][listed]
        slopes[listed.nonzero()[0], factor.columns[levels]] = dummies * units[levels]
        return slopes


@dataclass(frozen=True, eq=False)
class Move:
    """B clusters' changes in the slopes. For levels not listed they follow from `reduced`."""

    penalties: Array
    reduced: Array  # (B, S, penalties) the change in the reduced system's coefficients
    levels: Array  # this and `used` are as in `_Cells`
    used: Array
    dummies: Array  # (B, cells, penalties) the change in those levels' 0/1 dummy coefficients


@dataclass(frozen=True, eq=False)
class _Cells:
    """The levels that each of B clusters has, padded to the same number."""

    levels: Array  # (B, cells)
    used: Array  # (B, cells) False for the padding
    places: Array  # (B, rows) each row's cell, as a position in the flattened `levels`
    members: Any  # the sparse 0/1 matrix of those cells by rows

    def totals(self, values: Array) -> Array:
        """Sum (B, rows, columns) within the cells."""
        sums = self.members @ values.reshape(self.places.size, -1)
        return sums.reshape(*self.levels.shape, -1)


def _cells(codes: Array) -> _Cells:
    """Find the cells of clusters whose rows have these levels, given as (B, rows)."""
    from scipy.sparse import csc_array

    order = codes.argsort(axis=1)
    clusters = np.arange(len(codes))[:, None]
    ranks = (np.diff(codes[clusters, order], prepend=-1) > 0).cumsum(axis=1)
    counts = ranks[:, -1:]
    used = np.arange(counts.max()) < counts
    places = np.empty_like(order)
    places[clusters, order] = ranks - 1 + clusters * used.shape[1]
    levels = np.zeros(used.size, np.intp)
    levels[places] = codes
    entries = np.ones(codes.size), places.ravel(), np.arange(codes.size + 1)
    members = csc_array(entries, shape=(used.size, codes.size))
    return _Cells(levels.reshape(used.shape), used, places, members)


def _grams(x: Array, weights: Array) -> Array:
    """Return X'WX as (B, P, S, S), for X (B, rows, S) and P weightings (B, rows, P)."""
    count, rows, size = x.shape
    weights = weights.swapaxes(1, 2)
    # The order of the products is chosen to keep the temporary array small.
    if size > weights.shape[1]:
        return (x.swapaxes(1, 2)[:, None] * weights[:, :, None]) @ x[:, None]
    products = np.einsum("bri,brj->brij", x, x).reshape(count, rows, -1)
    return (weights @ products).reshape(count, -1, size, size)


def _numbers(points: Points) -> Array:
    """Return the standardised numeric columns, as (D, n)."""
    places = points.values.places
    z = points.values.numbers.T - points.center[places, None]
    z *= points.scale[places, None]
    return z


def _projected(points: Points, axes: Array) -> Array:
    """Return the reduced system's rows, [1, numeric columns, other dummies], times ``axes``."""
    start = 1 + len(points.values.places)
    projected = _numbers(points).T @ axes[1:start]
    projected += axes[0]
    for factor in points.values.factors[1:]:
        stop = start + len(factor.columns)
        by_level = np.zeros((len(factor.columns) + 1, axes.shape[1]))
        by_level[:-1] = points.scale[factor.columns, None] * axes[start:stop]
        projected += by_level.take(factor.codes, axis=0)
        start = stop
    return projected


def eliminated(points: Points, shares: Array) -> Elimination:
    """Accumulate the sums that the elimination needs, in a few passes over the rows."""
    centred = points.centred(shares)
    largest, *others = points.values.factors
    z = _numbers(centred)
    weighted = z * shares

    def by_level(factor: Dummies) -> Array:
        """Return the weighted sums of the reduced system's columns in each level."""
        count = len(factor.columns) + 1
        blocks = [factor.totals(column) for column in (shares, *weighted)]
        for other in others:
            width = len(other.columns) + 1
            cells = np.bincount(factor.codes * width + other.codes, shares, count * width)
            blocks.append(cells.reshape(count, width)[:, :-1] * points.scale[other.columns])
        return np.column_stack(blocks)

    sums = by_level(largest)
    first_dummy = 1 + len(z)
    masses = sums[:, 0]
    means = sums / np.where(masses > 0, masses, np.inf)[:, None]
    moments = np.zeros((sums.shape[1],) * 2)
    moments[1:first_dummy, 1:first_dummy] = weighted @ z.T
    if others:
        moments[first_dummy:] = np.vstack(
            [
                by_level(other_factor)[:-1] * points.scale[other_factor.columns, None]
                for other_factor in others
            ]
        )
        moments[:, first_dummy:] = moments[first_dummy:].T
    within = moments - sums.T @ means
    within[0] = within[:, 0] = 0.0
    places = np.concatenate([points.values.places, *(factor.columns for factor in others)])
    return Elimination(centred, shares, places, masses, means, within)


@dataclass(frozen=True, eq=False)
class Curvature:
    """The dual's Hessian for factor codes: mass (C + gg') + penalty_curvature (I - uu')."""

    scatter: Elimination
    mass: float
    gap: Array
    penalty_curvature: float
    unit: Array

    def along(self, vector: Array) -> float:
        """Return v'Hv."""
        spread = self.scatter.shares @ self.scatter.centred.scores(vector) ** 2
        orthogonal = vector @ vector - (self.unit @ vector) ** 2
        return float(
            self.mass * (spread + (self.gap @ vector) ** 2)
            + self.penalty_curvature * orthogonal
        )

    def solved(self, vector: Array, shift: float) -> Array:
        """Return (H + shift)⁻¹ times a vector, by two Sherman-Morrison updates."""
        penalty = (self.penalty_curvature + shift) / self.mass + LEAST_PENALTY
        solved_gap = self.scatter.solved(penalty, self.gap)

        def inverse(right_side: Array) -> Array:
            """Return (C + gg' + penalty)⁻¹ times a vector."""
            solved = self.scatter.solved(penalty, right_side)
            return solved - solved_gap * (self.gap @ solved) / (1 + self.gap @ solved_gap)

        solution = inverse(vector)
        solved_unit = inverse(self.unit)
        penalty_curvature = self.penalty_curvature / self.mass
        denominator = max(1 - penalty_curvature * self.unit @ solved_unit, 1e-12)
        update = solved_unit * penalty_curvature * (self.unit @ solution) / denominator
        return (solution + update) / self.mass
