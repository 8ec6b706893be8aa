"""Solve one arm's entropy dual for many bootstrap replicates at once.

A replicate is the same problem with other base weights and a slightly shifted target, so the
linear predictors and gradients of a whole batch are one matrix product each. A replicate that
does not converge here is left to `newton.solve`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points, row_blocks
from mbpandas.weighting.solver.dual import norm
from mbpandas.weighting.solver.losses import MAX_EXPONENT
from mbpandas.weighting.solver.newton import ARMIJO, bfgs_update

# This tolerance is far below the Monte Carlo error of any bootstrap.
TOLERANCE = 1e-8
# A batch gives up after MAX_STEPS, and its K by K Hessians are too large above MAX_COLUMNS.
MAX_STEPS = 60
MAX_COLUMNS = 400
# Exact Hessians need z_j z_k for every row. Above this many such products, BFGS is used.
MAX_EXACT_PRODUCTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Batch:
    """The solutions of B replicates."""

    solved: Array  # (B,)
    means: Array  # (B,) weighted means of the outcome
    gaps: Array  # (B, K) weighted means of z, about each replicate's own target


def suits(points: Points, theta: Array) -> bool:
    """Tell whether batching helps: the Hessians are small, and θ ≠ 0 so the dual is smooth."""
    small = not points.coded and points.shape[1] <= min(points.shape[0], MAX_COLUMNS)
    return small and bool(theta.any())


def solve_batch(
    points: Points,
    outcome: Array,
    base_weights: Array,
    shifts: Array,
    radius: float,
    start: Array,
) -> Batch:
    """Solve for base weights (B, n) and targets moved by ``shifts`` (B, K)."""
    size, columns = shifts.shape
    sums = _Sums(points, outcome, start, base_weights.mean(axis=0))
    batch = Batch(np.zeros(size, bool), np.zeros(size), np.zeros((size, columns)))
    active = np.arange(size)
    theta = np.tile(start, (size, 1))
    with np.errstate(all="ignore"):
        state = _State.at(theta, sums.at_start(base_weights, shifts), shifts, radius)
        inverse = np.empty((size, 0, 0)) if sums.exact else sums.inverses(state, radius)
        step = sums.steps(state, inverse, shifts, radius)
        length = np.ones(size)
        for _ in range(MAX_STEPS):
            theta = state.theta + length[:, None] * step
            trial = _State.at(theta, sums.at(theta, base_weights, shifts), shifts, radius)
            slope = length * (state.gradient * step).sum(axis=1)
            change = trial.value - state.value
            noise = 1e-13 * state.value
            # Where rounding hides the change in the objective, the gradient decides.
            smaller_error = (np.abs(change) <= noise) & (trial.error < state.error)
            accepted = (change <= ARMIJO * slope) | smaller_error
            earlier = state
            state = state.where(accepted, trial)
            shrinkage = np.where(change < -10 * slope, 0.5, 0.1)
            length = np.where(accepted, 1.0, length * shrinkage)

            done = state.error <= TOLERANCE
            mass = state.sums[done, 1]
            batch.solved[active[done]] = True
            batch.means[active[done]] = state.sums[done, 0] / mass
            batch.gaps[active[done]] = (
                state.sums[done, 2 : columns + 2] / mass[:, None] - shifts[done]
            )
            keep = ~done & (length > 1e-12)
            if not keep.any():
                break
            if not keep.all():
                active = active[keep]
                base_weights = base_weights[keep]
                shifts = shifts[keep]
                state = state.take(keep)
                earlier = earlier.take(keep)
                inverse = inverse[keep]
                length = length[keep]
            if not sums.exact:
                moved = state.theta - earlier.theta
                inverse = bfgs_update(inverse, moved, state.gradient - earlier.gradient)
            step = sums.steps(state, inverse, shifts, radius)
    return batch


@dataclass(frozen=True, eq=False)
class _State:
    """The objective of each replicate that is still being solved."""

    theta: Array
    sums: Array
    value: Array
    gradient: Array
    error: Array

    @classmethod
    def at(cls, theta: Array, sums: Array, shifts: Array, radius: float) -> _State:
        mass = sums[:, 1]
        lengths = _lengths(theta)
        gradient = sums[:, 2 : theta.shape[1] + 2] - mass[:, None] * shifts
        gradient += (radius / lengths)[:, None] * theta
        return cls(theta, sums, mass + radius * lengths, gradient, _lengths(gradient) / mass)

    def take(self, rows: Array) -> _State:
        return _State(*(values[rows] for values in vars(self).values()))

    def where(self, chosen: Array, other: _State) -> _State:
        if chosen.all():
            return other
        pairs = zip(vars(other).values(), vars(self).values(), strict=True)
        return _State(*(np.where(chosen, new.T, old.T).T for new, old in pairs))


class _Sums:
    """Weighted sums of [y, 1, z] and, for exact Hessians, of the products z_j z_k."""

    def __init__(
        self, points: Points, outcome: Array, start: Array, base_weight: Array
    ) -> None:
        rows, columns = points.shape
        first, second = np.triu_indices(columns)
        self.exact = rows * len(first) <= MAX_EXACT_PRODUCTS
        products = len(first) if self.exact else 0
        self.table = np.empty((2 + columns + products, rows))
        self.table[0] = outcome
        self.table[1] = 1.0
        z = self.table[2 : columns + 2]
        np.subtract(points.values.T, points.center[:, None], out=z)
        z *= points.scale[:, None]
        self.start = start
        self.start_weights = np.exp(start @ z - 1)
        if self.exact:
            np.multiply(z[first], z[second], out=self.table[columns + 2 :])
            self.pair = np.empty((columns, columns), int)
            self.pair[first, second] = self.pair[second, first] = np.arange(len(first))
            self.pair += columns + 2
        else:
            weights = base_weight * self.start_weights
            self.shared = points.gram(weights / weights.sum())

    def at_start(self, base_weights: Array, shifts: Array) -> Array:
        """Return the sums at the starting θ, whose exponentials all replicates share."""
        sums = base_weights @ (self.table * self.start_weights).T
        return sums * np.exp(-shifts @ self.start)[:, None]

    def at(self, theta: Array, base_weights: Array, shifts: Array) -> Array:
        size, columns = theta.shape
        coefficients = np.column_stack([-1 - (theta * shifts).sum(axis=1), theta])
        sums = np.zeros((size, len(self.table)))
        for block in row_blocks(base_weights.shape[1], size, values=100_000):
            weights = coefficients @ self.table[1 : columns + 2, block]
            # An infinite weight on a row that was not drawn would give 0 * inf.
            if not weights.max() <= MAX_EXPONENT:
                np.minimum(weights, MAX_EXPONENT, out=weights)
            np.exp(weights, out=weights)
            weights *= base_weights[:, block]
            sums += weights @ self.table[:, block].T
        return sums

    def inverses(self, state: _State, radius: float) -> Array:
        """Return the inverse of one shared Hessian, scaled by each replicate's total weight."""
        mass = state.sums[:, 1]
        length = norm(self.start)
        penalty_curvature = radius / (length * np.median(mass))
        unit = self.start / length
        hessian = (
            self.shared
            - penalty_curvature * np.outer(unit, unit)
            + (penalty_curvature + 1e-10) * np.eye(len(unit))
        )
        return np.linalg.inv(hessian) / mass[:, None, None]

    def steps(self, state: _State, inverses: Array, shifts: Array, radius: float) -> Array:
        gradients = state.gradient[..., None]
        if not self.exact:
            return -(inverses @ gradients)[..., 0]
        try:
            return -np.linalg.solve(self._hessians(state, shifts, radius), gradients)[..., 0]
        except np.linalg.LinAlgError:
            return np.full_like(state.gradient, np.nan)

    def _hessians(self, state: _State, shifts: Array, radius: float) -> Array:
        columns = shifts.shape[1]
        mass = state.sums[:, 1]
        lengths = _lengths(state.theta)
        penalty_curvature = radius / lengths
        unit = state.theta / lengths[:, None]
        # A single product of rank 3 both recentres Σ w zz' at the shifted target and adds the
        # penalty's -uu'.
        half = state.sums[:, 2 : columns + 2] - mass[:, None] * shifts / 2
        left = np.stack([half, shifts, penalty_curvature[:, None] * unit], axis=2)
        hessians = state.sums[:, self.pair]
        hessians -= left @ np.stack([shifts, half, unit], axis=1)
        diagonal = np.einsum("bii->bi", hessians)
        diagonal += (penalty_curvature + 1e-12 * mass)[:, None]
        return hessians


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
