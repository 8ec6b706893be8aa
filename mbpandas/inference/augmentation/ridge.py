"""Weighted ridge regression at many penalties at once.

One eigendecomposition serves every penalty. The intercept is never penalised.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from mbpandas.inference.augmentation.factor_ridge import LevelRegression
from mbpandas.inference.variance import constants
from mbpandas.utils.memo import Memo
from mbpandas.utils.sample import Array
from mbpandas.weighting.elimination import eliminated
from mbpandas.weighting.points import BLOCK_VALUES, Points, row_blocks
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.solver.row_space import is_wide


@dataclass(frozen=True, eq=False)
class Regression:
    """An outcome on some points, ready to be solved at any penalty."""

    centred: Points
    shares: Array  # (n,) row weights that sum to 1
    response: Array  # (n,) the outcome less its mean
    eigenvalues: Array  # (r,)
    axes: Array  # (K, r)
    moments: Array  # (r,) the response's covariance with each axis
    scores: Array | None = field(default=None, kw_only=True)  # (n, r) the rows on the axes

    @property
    def unit(self) -> float:
        """The columns' mean variance, which gives penalties their scale."""
        return self.eigenvalues.sum() / max(np.count_nonzero(self.centred.scale), 1)

    @property
    def variance(self) -> float:
        """The outcome's variance."""
        return float(self.shares @ self.response**2)

    @property
    def unknowns(self) -> int:
        """The size of the system that holding out a cluster solves."""
        return 1 + len(self.eigenvalues)

    def on(self, rows: Any) -> Regression:
        """Return the regression on some `ArmRows`. One made in memory has its rows already."""
        return self

    def penalised_on(self, columns: Array) -> Regression:
        """Return the regression whose penalty falls on the slopes of z @ ``columns``."""
        root = np.sqrt(self.eigenvalues)[:, None] * (self.axes.T @ columns)
        _, singular_values, directions = np.linalg.svd(root, full_matrices=False)
        axes = columns @ directions[::-1].T
        moments = self.axes @ self.moments @ axes
        eigenvalues = singular_values[::-1] ** 2
        return replace(self, eigenvalues=eigenvalues, axes=axes, moments=moments, scores=None)

    def half_inverse(self, penalty: float) -> Array:
        """Return V with VV' = (C + penalty)⁻¹ on the span of the rows."""
        return self.axes / np.sqrt(self.eigenvalues + penalty)

    def solved(self, penalty: float, vector: Array) -> Array:
        """Return (C + penalty)⁻¹ times a vector."""
        return self.axes @ (vector @ self.axes / (self.eigenvalues + penalty))

    def slope(self, penalty: float) -> Array:
        return self.axes @ (self.moments / (self.eigenvalues + penalty))

    def residuals(self, penalty: float) -> Array:
        scores = self.centred.scores(self.slope(penalty))
        return np.subtract(self.response, scores, out=scores)

    def leverage(self, penalty: float) -> Array:
        points = self.centred
        axes = self.half_inverse(penalty)
        # Five digits of a small leverage are plenty, if the axes do not magnify the rounding.
        largest = self.eigenvalues.max(initial=0)
        smallest = self.eigenvalues.min(initial=np.inf)
        single_precision = points.costly and largest < 1e4 * smallest
        leverage = points.squared_lengths(axes, single_precision)
        leverage += 1
        leverage *= self.shares
        if single_precision:
            high = np.flatnonzero(leverage > 0.3)
            if high.size:
                lengths = points.take(high).squared_lengths(axes)
                leverage[high] = self.shares[high] * (1 + lengths)
        return leverage

    def approximate_leverage(self, penalty: float, coefficients: Array) -> Array:
        """Return the leverages, using their mean for rows too light to move Σ a² e².

        Leverages add up to the rank, so that bounds what the light rows can change.
        """
        rank = 1 + float(np.sum(self.eigenvalues / (self.eigenvalues + penalty)))
        threshold = np.sqrt(constants.LEVERAGE_TOLERANCE * (coefficients @ coefficients) / rank)
        heavy = np.flatnonzero(np.abs(coefficients) > threshold)
        if not self.centred.costly or len(heavy) > len(coefficients) / 4:
            return self.leverage(penalty)
        leverage = self.shares * rank
        if heavy.size:
            lengths = self.centred.take(heavy).squared_lengths(self.half_inverse(penalty))
            leverage[heavy] = self.shares[heavy] * (1 + lengths)
        return leverage

    def along(self, penalties: Array, rows: slice) -> tuple[Array, Array]:
        """Return some rows' residuals and leverages, both (rows, penalties)."""
        inverses = 1 / (self.eigenvalues[:, None] + penalties)
        if self.scores is None:
            scores = self.centred.take(rows).project(self.axes)
        else:
            scores = self.scores[rows]
        residuals = self.response[rows, None] - scores @ (self.moments[:, None] * inverses)
        return residuals, self.shares[rows, None] * (1 + scores**2 @ inverses)

    def expected_errors(self, penalties: Array, effective: float) -> Array:
        """Return the mean squared held-out residuals, if all rows have the mean leverage."""
        inverses = 1 / (self.eigenvalues[:, None] + penalties)
        explained = self.moments**2 @ (inverses * (1 + penalties * inverses))
        mean_leverage = (1 + self.eigenvalues @ inverses) / effective
        return (self.variance - explained) / (1 - mean_leverage) ** 2

    def blocks(self, penalties: Array) -> list[slice]:
        width = self.centred.shape[1] + 3 * len(penalties)
        return row_blocks(len(self.shares), width, max(BLOCK_VALUES, self.axes.size))

    def without(self, rows: Array, residuals: Array, penalties: Array) -> tuple[Array, Any]:
        """Return what each cluster adds to its own fitted values, and to the slope.

        ``rows`` are (B, rows), for B clusters of one size, and ``residuals`` are
        (B, rows, penalties).
        """
        scores = self.scores_of(self.centred.take(rows.ravel())).reshape(*rows.shape, -1)
        move = _slope_change(scores, self.shares[rows], residuals, self.diagonal(penalties))
        return scores @ move, move

    def scores_of(self, centred: Points) -> Array:
        """Return rows on the axes. The intercept is one more axis, of variance 1."""
        return np.column_stack([np.ones(centred.shape[0]), centred.project(self.axes)])

    def diagonal(self, penalties: Array) -> Array:
        """Return the diagonal of the penalised Gram matrix on the axes, at each penalty."""
        return np.column_stack([np.ones(len(penalties)), self.eigenvalues + penalties[:, None]])

    def slope_change(self, move: Any, place: int) -> Array:
        """Return what each cluster adds to the slope at one penalty, as (B, K)."""
        return move[:, 1:, place] @ self.axes.T


Fitted: TypeAlias = Regression | LevelRegression


def regress(
    points: Points,
    shares: Array,
    outcome: Array,
    gap: Array | None = None,
    memo: Memo | None = None,
) -> Fitted:
    """Set up the regression, with row weights that sum to 1.

    Given the points' mean as ``gap``, large data take short cuts that keep some six digits.
    ``memo`` keeps what does not depend on the outcome, for these points and weights.
    """
    response = outcome - shares @ outcome
    if memo is None:
        memo = Memo()
    if points.coded:
        scatter = memo.once("scatter", lambda: eliminated(points, shares))
        return LevelRegression(scatter, response, scatter.centred.total(shares * response))
    center, eigenvalues, axes = memo.once("spectrum", lambda: _spectrum(points, shares, gap))
    return _on_axes(replace(points, center=center), eigenvalues, axes, shares, response)


def _spectrum(points: Points, shares: Array, gap: Array | None) -> tuple[Array, Array, Array]:
    """Return the points' mean, and the eigenvalues and axes of their covariance."""
    if gap is None:
        centred = points.centred(shares)
    else:
        center = points.center + gap / np.where(points.scale, points.scale, 1)
        centred = replace(points, center=center)
    if gap is not None and len(shares) > constants.AMPLE_ROWS and points.costly:
        # Single precision would blur a null space, so first look for one in a few rows.
        step = len(shares) // (4 * len(gap) + 500) + 1
        subsample = centred.take(slice(None, None, step)).dense()
        subsample -= subsample.mean(axis=0)
        if _well_conditioned(np.linalg.eigvalsh(subsample.T @ subsample)):
            eigenvalues, axes = np.linalg.eigh(centred.gram(shares, rough=True))
            if _well_conditioned(eigenvalues):
                return centred.center, eigenvalues, axes
    return centred.center, *centred.spectrum(shares)


def _well_conditioned(eigenvalues: Array) -> bool:
    return bool(eigenvalues[0] > 1e-3 * eigenvalues[-1])


def regress_arm(problem: Problem, arm: int, y: Array) -> Fitted:
    """Set up the regression of an arm's own outcomes, under the sampling weights."""
    points = problem.points(arm)
    shares = problem.shares(arm)
    if points.coded:
        return regress(points, shares, y)
    fitted = _on_axes(*problem.spectrum(arm), shares, y - shares @ y)
    if not is_wide(points):
        return fitted
    # The bias and the variance both need this slow product, which is about the axes' size.
    scores = problem.memo.once(("scores", arm), lambda: fitted.centred.project(fitted.axes))
    return replace(fitted, scores=scores)


def is_ample(effective: float, columns: int) -> bool:
    """Tell whether there are so many rows that the choice of a penalty does not matter."""
    return effective > max(constants.AMPLE_PER_COLUMN * columns, constants.AMPLE_ROWS)


def _on_axes(
    centred: Points, eigenvalues: Array, axes: Array, shares: Array, response: Array
) -> Regression:
    moments = centred.total(shares * response) @ axes
    return Regression(centred, shares, response, eigenvalues, axes, moments)


def _slope_change(scores: Array, shares: Array, residuals: Array, diagonal: Array) -> Array:
    """Solve (diagonal - U'WU) move = U'W r at each penalty, in the fewer of two dimensions."""
    weighted = scores.swapaxes(1, 2) * shares[:, None]
    _, rows, unknowns = scores.shape
    if rows > unknowns:
        return slope_change_from_sums(weighted @ scores, weighted @ residuals, diagonal)
    identity = (1 + constants.RIDGE_FLOOR) * np.eye(rows)
    systems = identity - scores[:, None] / diagonal[:, None] @ weighted[:, None]
    return weighted @ _solve_each(systems, residuals) / diagonal.T


def slope_change_from_sums(gram: Array, moments: Array, diagonal: Array) -> Array:
    """Return what clusters add to the slope, from their U'WU and U'W r at each penalty."""
    full_gram = (1 + constants.RIDGE_FLOOR) * diagonal[:, None] * np.eye(gram.shape[-1])
    return _solve_each(full_gram - gram[..., None, :, :], moments)


def _solve_each(systems: Array, columns: Array) -> Array:
    """Solve each penalty's system, (..., P, S, S), for its own column of (..., S, P)."""
    solutions = np.linalg.solve(systems, columns.swapaxes(-1, -2)[..., None])
    return solutions[..., 0].swapaxes(-1, -2)
