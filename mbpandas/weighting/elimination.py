"""Ridge systems of coded points, solved by eliminating the factor with the most levels.

With an intercept, the second moments of [1, other columns, that factor's dummies] have a
diagonal block. What is left after eliminating it is small: the scatter within the levels,
plus their means as far as the penalty holds their own coefficients back.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mbpandas.sample import Array, Rows
from mbpandas.sparse_factors import Dummies
from mbpandas.weighting.points import Points, row_blocks

# Stands in for no penalty, at which the solution of least length is wanted.
LEAST_PENALTY = 1e-10


@dataclass(frozen=True, eq=False)
class _Factored:
    """The system at one penalty."""

    inverse: Array  # (L,) of the diagonal block, for dummies of 0 and 1
    free: Array  # (L, S) the levels' means, as far as their coefficients absorb them
    half: Array  # (S, S) V with VV' the small system's inverse
    small: Array  # (S, S)


@dataclass(frozen=True, eq=False)
class Elimination:
    """The covariance C of coded points, under row weights that sum to 1."""

    centred: Points
    shares: Array
    places: Array  # (S - 1,) of the small system's columns after its intercept
    masses: Array  # (L,) of the levels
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
            half = units[:, None] * axes / np.sqrt(np.maximum(eigenvalues, 1e-15))
            free = self.means * (self.masses * squares / diagonal)[:, None]
            self._factored[penalty] = _Factored(squares / diagonal, free, half, small)
        return self._factored[penalty]

    def solved(self, penalty: float, vector: Array) -> Array:
        """Return (C + penalty)⁻¹ times a vector."""
        at, factor = self._at(penalty), self.centred.values.factors[0]
        scale, own = factor.padded(self.centred.scale), factor.padded(vector)
        diagonal, reach = (
            self.masses * scale**2 + max(penalty, LEAST_PENALTY),
            scale * self.masses,
        )
        right = np.append(0, vector[self.places]) - (reach * own / diagonal) @ self.means
        small, solution = at.half @ (right @ at.half), np.empty(len(vector))
        solution[self.places] = small[1:]
        solution[factor.columns] = ((own - reach * (self.means @ small)) / diagonal)[:-1]
        return solution

    def null_part(self, vector: Array) -> Array:
        """Return the part of a vector along which the points do not vary."""
        return LEAST_PENALTY * self.solved(0.0, vector)

    def leverage(self, penalty: float, rows: slice = slice(None)) -> Array:
        at, points = self._at(penalty), self.centred.take(rows)
        by_level, leverage = at.free @ at.half, np.empty(points.shape[0])
        for block in row_blocks(len(leverage), len(at.half), 100_000):
            some = points.take(block)
            projected, codes = _projected(some, at.half), some.values.factors[0].codes
            projected -= by_level.take(codes, axis=0)
            leverage[block] = np.einsum("ij,ij->i", projected, projected) + at.inverse[codes]
        return leverage * self.shares[rows]

    def without(self, rows: Rows, residuals: Array, penalties: Array) -> tuple[Array, Move]:
        """Return what some rows add to their own fitted values, and to the slope.

        ``residuals`` are theirs, as (rows, penalties).
        """
        points, shares = self.centred.take(rows), self.shares[rows]
        factor, x = points.values.factors[0], _projected(points, np.eye(len(self.within)))
        levels, codes = np.unique(factor.codes, return_inverse=True)
        weighted, pulls = x.T * shares, residuals.T * shares
        sums = np.zeros((len(levels), 1 + x.shape[1] + len(penalties)))
        np.add.at(sums, codes, np.vstack([shares, weighted, pulls]).T)
        theirs, pulled = sums[:, 1 : 1 + x.shape[1]], sums[:, 1 + x.shape[1] :].T

        masses, means, ridges = self.masses[levels], self.means[levels], penalties[:, None]
        scale = np.append(self.centred.scale[factor.columns], 0)[levels]
        gone = masses - sums[:, 0] <= 1e-13 * masses
        whole, rest = masses[:, None] * means, np.where(gone, 0, masses - sums[:, 0])
        left = np.where(gone[:, None], 0, whole - theirs)
        before, after = (scale**2 / (m * scale**2 + ridges) for m in (masses, rest))
        systems = np.array([self._at(penalty).small for penalty in penalties]) - weighted @ x
        systems += whole.T * before[:, None] @ whole - left.T * after[:, None] @ left
        systems += 1e-14 * np.eye(x.shape[1])
        small = np.linalg.solve(systems, (pulls @ x - (after * pulled) @ left)[..., None])[
            ..., 0
        ]
        own = after * (pulled - small @ left.T)
        return x @ small.T + own.T[codes], Move(penalties, small, levels, own)

    def slope_change(self, move: Move, place: int) -> Array:
        """Return a move of the slope at one of its penalties, on all K columns."""
        factor, small = self.centred.values.factors[0], move.small[place]
        levels = -(self._at(move.penalties[place]).free @ small)
        levels[move.levels] = move.own[place]
        slope, scale = np.empty(self.centred.shape[1]), self.centred.scale[factor.columns]
        slope[self.places] = small[1:]
        slope[factor.columns] = levels[:-1] / np.where(scale > 0, scale, np.inf)
        return slope


@dataclass(frozen=True, eq=False)
class Move:
    """A change of slope at some penalties, kept short: levels that it omits follow `small`."""

    penalties: Array
    small: Array  # (penalties, S)
    levels: Array
    own: Array  # (penalties, levels) on dummies of 0 and 1


def _numbers(points: Points) -> Array:
    """Return the standardised numeric columns, as (D, n)."""
    places = points.values.places
    z = points.values.numbers.T - points.center[places, None]
    z *= points.scale[places, None]
    return z


def _projected(points: Points, axes: Array) -> Array:
    """Return the small system's rows, [1, numbers, the other factors' dummies], times axes."""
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
    """Sum what the elimination needs, in a few passes over the rows."""
    centred, (largest, *others) = points.centred(shares), points.values.factors
    z = _numbers(centred)
    weighted = z * shares

    def by_level(factor: Dummies) -> Array:
        """Return each of a factor's levels' sums of the small system's columns."""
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
    """The dual's Hessian on coded points: mass (C + gg') + bend (I - uu')."""

    scatter: Elimination
    mass: float
    gap: Array
    bend: float
    unit: Array

    def along(self, vector: Array) -> float:
        """Return v'Hv."""
        spread = self.scatter.shares @ self.scatter.centred.scores(vector) ** 2
        bent = vector @ vector - (self.unit @ vector) ** 2
        return float(self.mass * (spread + (self.gap @ vector) ** 2) + self.bend * bent)

    def solved(self, vector: Array, shift: float) -> Array:
        """Return (H + shift)⁻¹ times a vector, by two updates of rank 1."""
        penalty = (self.bend + shift) / self.mass + LEAST_PENALTY
        x, g, u = (self.scatter.solved(penalty, v) for v in (vector, self.gap, self.unit))
        x, u = (v - g * (self.gap @ v) / (1 + self.gap @ g) for v in (x, u))
        bend = self.bend / self.mass
        return (
            x + u * bend * (self.unit @ x) / max(1 - bend * self.unit @ u, 1e-12)
        ) / self.mass
