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
    small: Array  # (S, S)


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
        rest = (
            self.within.diagonal() + self.masses @ (self.means - self.masses @ self.means) ** 2
        )
        scale = self.centred.values.factors[0].padded(self.centred.scale)
        return float(rest.sum() + scale**2 @ (self.masses * (1 - self.masses)))

    def _at(self, penalty: float) -> _Factored:
        if (penalty := max(penalty, LEAST_PENALTY)) not in self._factored:
            squares = self.centred.values.factors[0].padded(self.centred.scale) ** 2
            diagonal = self.masses * squares + penalty
            small = self.within + self.means.T * (self.masses * penalty / diagonal) @ self.means
            small[1:, 1:] += penalty * np.eye(len(self.places))
            units = 1 / np.sqrt(small.diagonal())
            eigenvalues, axes = np.linalg.eigh(small * units * units[:, None])
            inverse_root = units[:, None] * axes / np.sqrt(np.maximum(eigenvalues, 1e-15))
            absorbed = self.means * (self.masses * squares / diagonal)[:, None]
            self._factored[penalty] = _Factored(
                squares / diagonal, absorbed, inverse_root, small
            )
        return self._factored[penalty]

    def solved(self, penalty: float, vector: Array) -> Array:
        """Return (C + penalty)⁻¹ times a vector."""
        at, factor = self._at(penalty), self.centred.values.factors[0]
        scale, own = factor.padded(self.centred.scale), factor.padded(vector)
        diagonal, scaled_mass = (
            self.masses * scale**2 + max(penalty, LEAST_PENALTY),
            scale * self.masses,
        )
        right = np.append(0, vector[self.places]) - (scaled_mass * own / diagonal) @ self.means
        small, solution = at.inverse_root @ (right @ at.inverse_root), np.empty(len(vector))
        solution[self.places] = small[1:]
        solution[factor.columns] = ((own - scaled_mass * (self.means @ small)) / diagonal)[:-1]
        return solution

    def null_part(self, vector: Array) -> Array:
        """Return the part of a vector along which the points do not vary."""
        return LEAST_PENALTY * self.solved(0.0, vector)

    def leverage(self, penalty: float, rows: slice = slice(None)) -> Array:
        at, points = self._at(penalty), self.centred.take(rows)
        by_level, leverage = at.absorbed @ at.inverse_root, np.empty(points.shape[0])
        for block in row_blocks(len(leverage), len(at.inverse_root), 100_000):
            some = points.take(block)
            projected, codes = _projected(some, at.inverse_root), some.values.factors[0].codes
            projected -= by_level.take(codes, axis=0)
            leverage[block] = np.einsum("ij,ij->i", projected, projected) + at.inverse[codes]
        return leverage * self.shares[rows]

    def without(self, rows: Array, residuals: Array, penalties: Array) -> tuple[Array, Move]:
        """Return how much each cluster contributes to its own fitted values and to the slopes.

        This gives the leave-one-cluster-out fits without refitting. ``rows`` are those of B
        clusters of one size, as (B, rows), and their ``residuals`` are (B, rows, penalties).
        """
        points, size = self.centred.take(rows.ravel()), len(self.within)
        factor, shares = points.values.factors[0], self.shares[rows][..., None]
        x = _projected(points, np.eye(size)).reshape(*rows.shape, size)
        weighted, weighted_residuals = x * shares, residuals * shares
        cells = _cells(factor.codes.reshape(rows.shape))
        theirs, residual_sums = cells.totals(weighted), cells.totals(weighted_residuals)

        # Each cell's level, with the cluster and without it. The first column is its mass.
        masses = (self.masses[cells.levels] * cells.used)[..., None]
        whole = masses * self.means.take(cells.levels, axis=0)
        left = whole - theirs
        left[left[..., 0] <= 1e-13 * masses[..., 0]] = 0
        squares = factor.padded(self.centred.scale)[cells.levels, None] ** 2
        before, after = (squares / (m * squares + penalties) for m in (masses, left[..., :1]))

        systems = _grams(whole, before) - _grams(left, after)
        systems += np.array([self._at(penalty).small for penalty in penalties])
        systems -= (weighted.swapaxes(1, 2) @ x - 1e-14 * np.eye(size))[:, None]
        own = after * residual_sums
        right = weighted_residuals.swapaxes(1, 2) @ x - own.swapaxes(1, 2) @ left
        small = np.linalg.solve(systems, right[..., None])[..., 0].swapaxes(1, 2)
        own -= after * (left @ small)
        fitted = x @ small + own.reshape(-1, len(penalties)).take(cells.places, axis=0)
        return fitted, Move(penalties, small, cells.levels, cells.used, own)

    def slope_change(self, move: Move, place: int) -> Array:
        """Return the changes in the slopes, (B, K), at the penalty with index ``place``."""
        factor, small = self.centred.values.factors[0], move.small[..., place]
        scale, width = factor.padded(self.centred.scale), self.centred.shape[1]
        absorbed = self._at(move.penalties[place]).absorbed
        units = 1 / np.where(scale > 0, scale, np.inf)
        axes = np.zeros((width, small.shape[1]))
        axes[self.places, 1:] = np.eye(len(self.places))
        axes[factor.columns] = -(absorbed * units[:, None])[:-1]
        slopes = small @ axes.T
        listed = move.used & (move.levels < len(factor.columns))
        levels, own = move.levels[listed], move.own[..., place][listed]
        slopes[listed.nonzero()[0], factor.columns[levels]] = own * units[levels]
        return slopes


@dataclass(frozen=True, eq=False)
class Move:
    """B clusters' changes in the slopes. For levels not listed they follow from `small`."""

    penalties: Array
    small: Array  # (B, S, penalties)
    levels: Array  # this and `used` are as in `_Cells`
    used: Array
    own: Array  # (B, cells, penalties) the change in those levels' 0/1 dummy coefficients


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

    order, clusters = codes.argsort(axis=1), np.arange(len(codes))[:, None]
    ranks = (np.diff(codes[clusters, order], prepend=-1) > 0).cumsum(axis=1)
    counts, places = ranks[:, -1:], np.empty_like(order)
    used = np.arange(counts.max()) < counts
    places[clusters, order] = ranks - 1 + clusters * used.shape[1]
    levels = np.zeros(used.size, np.intp)
    levels[places] = codes
    entries = np.ones(codes.size), places.ravel(), np.arange(codes.size + 1)
    members = csc_array(entries, shape=(used.size, codes.size))
    return _Cells(levels.reshape(used.shape), used, places, members)


def _grams(x: Array, weights: Array) -> Array:
    """Return X'WX as (B, P, S, S), for X (B, rows, S) and P weightings (B, rows, P)."""
    (count, rows, size), weights = x.shape, weights.swapaxes(1, 2)
    if size > weights.shape[1]:  # Take the way with the smaller temporary array.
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
        own = np.zeros((len(factor.columns) + 1, axes.shape[1]))
        own[:-1] = points.scale[factor.columns, None] * axes[start : start + len(own) - 1]
        projected += own.take(factor.codes, axis=0)
        start += len(own) - 1
    return projected


def eliminated(points: Points, shares: Array) -> Elimination:
    """Accumulate the sums that the elimination needs, in a few passes over the rows."""
    centred, (largest, *others) = points.centred(shares), points.values.factors
    z = _numbers(centred)
    weighted = z * shares

    def by_level(factor: Dummies) -> Array:
        """Return the weighted sums of the reduced system's columns in each level."""
        count, blocks = len(factor.columns) + 1, [factor.totals(w) for w in (shares, *weighted)]
        for other in others:
            width = len(other.columns) + 1
            cells = np.bincount(factor.codes * width + other.codes, shares, count * width)
            blocks.append(cells.reshape(count, width)[:, :-1] * points.scale[other.columns])
        return np.column_stack(blocks)

    sums, lead = by_level(largest), 1 + len(z)
    masses = sums[:, 0]
    means = sums / np.where(masses > 0, masses, np.inf)[:, None]
    second = np.zeros((sums.shape[1],) * 2)
    second[1:lead, 1:lead] = weighted @ z.T
    if others:
        second[lead:] = np.vstack(
            [by_level(f)[:-1] * points.scale[f.columns, None] for f in others]
        )
        second[:, lead:] = second[lead:].T
    within = second - sums.T @ means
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
        x, g, u = (self.scatter.solved(penalty, v) for v in (vector, self.gap, self.unit))
        x, u = (v - g * (self.gap @ v) / (1 + self.gap @ g) for v in (x, u))
        penalty_curvature = self.penalty_curvature / self.mass
        return (
            x
            + u
            * penalty_curvature
            * (self.unit @ x)
            / max(1 - penalty_curvature * self.unit @ u, 1e-12)
        ) / self.mass
