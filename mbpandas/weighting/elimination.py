"""Solve ridge systems without dummies, by absorbing the factor with the most levels.

As in fixed-effects regression, that factor's dummies give a diagonal block in the second
moments of [1, other columns, dummies]. Eliminating the block leaves a small reduced system of
size S: the scatter within the levels, plus a term in the levels' means that grows as the
penalty shrinks the levels' own coefficients. L counts the levels.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mbpandas.sample import Array, Rows
from mbpandas.sparse_factors import Dummies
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

    def without(self, rows: Rows, residuals: Array, penalties: Array) -> tuple[Array, Move]:
        """Return how much some rows contribute to their own fitted values and to the slopes.

        This gives the leave-one-cluster-out fit without refitting. ``residuals`` are those
        rows' residuals, as (rows, penalties).
        """
        points, shares = self.centred.take(rows), self.shares[rows]
        factor, x = points.values.factors[0], _projected(points, np.eye(len(self.within)))
        levels, codes = np.unique(factor.codes, return_inverse=True)
        weighted, weighted_residuals = x.T * shares, residuals.T * shares
        sums = np.zeros((len(levels), 1 + x.shape[1] + len(penalties)))
        np.add.at(sums, codes, np.vstack([shares, weighted, weighted_residuals]).T)
        theirs, residual_sums = sums[:, 1 : 1 + x.shape[1]], sums[:, 1 + x.shape[1] :].T

        masses, means, ridges = self.masses[levels], self.means[levels], penalties[:, None]
        scale = np.append(self.centred.scale[factor.columns], 0)[levels]
        emptied = masses - sums[:, 0] <= 1e-13 * masses
        whole, rest = masses[:, None] * means, np.where(emptied, 0, masses - sums[:, 0])
        left = np.where(emptied[:, None], 0, whole - theirs)
        before, after = (scale**2 / (m * scale**2 + ridges) for m in (masses, rest))
        systems = np.array([self._at(penalty).small for penalty in penalties]) - weighted @ x
        systems += whole.T * before[:, None] @ whole - left.T * after[:, None] @ left
        systems += 1e-14 * np.eye(x.shape[1])
        small = np.linalg.solve(
            systems, (weighted_residuals @ x - (after * residual_sums) @ left)[..., None]
        )[..., 0]
        own = after * (residual_sums - small @ left.T)
        return x @ small.T + own.T[codes], Move(penalties, small, levels, own)

    def slope_change(self, move: Move, place: int) -> Array:
        """Return the change in all K slopes at the penalty with index ``place``."""
        factor, small = self.centred.values.factors[0], move.small[place]
        levels = -(self._at(move.penalties[place]).absorbed @ small)
        levels[move.levels] = move.own[place]
        slope, scale = np.empty(self.centred.shape[1]), self.centred.scale[factor.columns]
        slope[self.places] = small[1:]
        slope[factor.columns] = levels[:-1] / np.where(scale > 0, scale, np.inf)
        return slope


@dataclass(frozen=True, eq=False)
class Move:
    """A change in the slopes at each penalty. For levels not listed it follows from `small`."""

    penalties: Array
    small: Array  # (penalties, S)
    levels: Array
    own: Array  # (penalties, levels) the change in those levels' 0/1 dummy coefficients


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
