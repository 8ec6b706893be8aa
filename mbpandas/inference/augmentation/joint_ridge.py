"""The outcome model that follows a search: one ridge regression for all arms.

An arm's slope is a common one plus a deviation. The common slopes of the columns that the
search picked, those of the rest, and the deviations make three groups. Each gets the
penalty that maximises the marginal likelihood, so the data decide how far the arms' slopes
are shrunk towards each other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.augmentation.ridge import Regression
from mbpandas.sample import Array
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.problem import Problem

STEPS, GROUPS = 8, 3
# Penalties are on standardised columns, where a penalty of 1 weighs as much as one row.
PENALTY_RANGE = (1e-6, 1e7)
FREE = 0.1  # the penalty on directions that are meant to be almost unpenalised


@dataclass(frozen=True, eq=False)
class JointRidge:
    """The fitted model. Coefficients are in blocks of r: common slopes, then deviations."""

    centred: list[Points]  # each arm's rows, about their own mean
    masses: list[Array]  # row weights, which sum over all arms to the effective sample size
    responses: list[Array]
    axes: Array  # (K, r)
    loadings: Array  # (arms, arms) how each arm's slope is made of the blocks
    inverse: Array  # of the penalised Gram matrix
    coefficients: Array

    def slope(self, arm: int) -> Array:
        return self.axes @ (
            self.loadings[arm] @ self.coefficients.reshape(len(self.loadings), -1)
        )

    def _between(self, arm: int, other: int) -> Array:
        """Return the covariance of two arms' slopes on `axes`, for an error variance of 1."""
        count, rank = len(self.loadings), self.axes.shape[1]
        blocks = self.inverse.reshape(count, rank, count, rank)
        return np.einsum(
            "a,aibj,b->ij", self.loadings[arm], blocks, self.loadings[other], optimize=True
        )

    def derivatives(self, arm: int, gap: Array) -> list[Array]:
        """Return the derivative of ``gap @ slope(arm)`` in each row's outcome, by arm."""
        return [
            masses * points.scores(self.axes @ (gap @ self.axes @ self._between(arm, other)))
            for other, (points, masses) in enumerate(
                zip(self.centred, self.masses, strict=True)
            )
        ]

    def regression(self, arm: int) -> Regression:
        """Return the model for one arm. It is penalised already, so use a penalty of 0."""
        total = self.masses[arm].sum()
        variances, turn = np.linalg.eigh(self._between(arm, arm) * total)
        eigenvalues, axes = 1 / np.maximum(variances, 1e-30), self.axes @ turn
        moments = eigenvalues * (self.slope(arm) @ axes)
        return Regression(
            self.centred[arm],
            self.masses[arm] / total,
            self.responses[arm],
            eigenvalues,
            axes,
            moments,
        )


def fit_joint_ridge(problem: Problem, outcome: Array, picked: Array) -> JointRidge:
    """Fit the model, with the rows under their sampling weights."""
    count, base = len(problem.arms), problem.base
    worth = base * (base.sum() / (base @ base))
    masses, shares = [worth[rows] for rows in problem.arms], map(problem.shares, range(count))
    centred, responses = [], []
    for arm, (rows, own) in enumerate(zip(problem.arms, shares, strict=True)):
        centred.append(problem.points(arm).centred(own))
        responses.append(outcome[rows] - own @ outcome[rows])
    axes, picked = _coordinates(problem, centred, picked)
    narrowed = [
        Points.of(points.project(axes)) if len(axes) > len(axes.T) else points
        for points in centred
    ]
    grams = [points.gram(weights) for points, weights in zip(narrowed, masses, strict=True)]
    totals = [p.total(w * y) for p, w, y in zip(narrowed, masses, responses, strict=True)]
    loadings = np.ones((count, count))
    loadings[:, 1:] = positive_spectrum(np.eye(count) - 1 / count)[1]
    gram = np.sum(
        [np.kron(np.outer(h, h), g) for h, g in zip(loadings, grams, strict=True)], axis=0
    )
    moments = np.sum(
        [np.kron(h, total) for h, total in zip(loadings, totals, strict=True)], axis=0
    )
    squares = sum(weights @ y**2 for weights, y in zip(masses, responses, strict=True))
    means = np.array(
        [(points.center - problem.target) * problem.scale @ axes for points in centred]
    )
    free = _propensity_axes(
        np.sum(grams, axis=0), means, np.array([m.sum() for m in masses]), picked
    )
    free = np.vstack([free, np.zeros((len(gram) - len(free), free.shape[1]))])
    groups = np.append(picked, np.full(len(picked) * (count - 1), 2))
    inverse = _most_likely(gram, moments, squares, worth.sum() - count, groups, free)
    return JointRidge(centred, masses, responses, axes, loadings, inverse, inverse @ moments)


def _propensity_axes(within: Array, means: Array, sizes: Array, picked: Array) -> Array:
    """Return ridge slopes of the arm indicators on the columns, scaled to unit-variance fits.

    Shrinking the outcome's slope in these directions would leave confounding bias, so they
    are almost unpenalised.
    """
    total, apart = sizes.sum(), means - sizes @ means / sizes.sum()
    gram, slopes = within + apart.T * sizes @ apart, []
    for arm in {1: [], 2: [0]}.get(len(sizes), range(len(sizes))):
        moments, squares = sizes[arm] * apart[arm], sizes[arm] * (1 - sizes[arm] / total)
        none = np.empty((len(gram), 0))
        slope = _most_likely(gram, moments, squares, total - 1, 1 * picked, none) @ moments
        slopes.append(slope / np.sqrt(max(slope @ gram @ slope / total, 1e-200)))
    return np.reshape(slopes, (-1, len(gram))).T


def _coordinates(problem: Problem, centred: list[Points], picked: Array) -> tuple[Array, Array]:
    """Return the axes to regress on, and which of them are picked columns.

    If the other columns outnumber the rows, a basis of their row space replaces them.
    """
    rows, columns = problem.features.shape
    own, rest = np.flatnonzero(picked), np.flatnonzero(~picked)
    if len(rest) <= rows:
        return np.eye(columns), picked
    stacked = Points.of(np.vstack([points.select(rest).dense() for points in centred]))
    span = stacked.spectrum(np.ones(rows))[1]
    axes = np.zeros((columns, len(own) + span.shape[1]))
    axes[own, np.arange(len(own))], axes[rest, len(own) :] = 1.0, span
    return axes, np.arange(axes.shape[1]) < len(own)


def _most_likely(
    gram: Array, moments: Array, squares: float, rows: float, groups: Array, free: Array
) -> Array:
    """Return (gram + penalties)⁻¹, by MacKay's fixed point for the groups' penalties.

    ``free`` holds directions that are added as columns with hardly any penalty.
    """
    size, penalties = len(gram), np.ones(GROUPS)
    side = gram @ free
    gram, moments = (
        np.block([[gram, side], [side.T, free.T @ side]]),
        np.append(moments, moments @ free),
    )
    for _ in range(STEPS):
        each = np.append(penalties[groups], np.full(free.shape[1], FREE))
        inverse = np.linalg.inv(gram + np.diag(each))
        slopes, used = inverse @ moments, 1 - each * inverse.diagonal()
        left = max(squares - slopes @ (2 * moments - gram @ slopes), 1e-12 * squares)
        variance = left / max(rows - used.sum(), 0.5)
        sizes = np.maximum(np.bincount(groups, slopes[:size] ** 2, GROUPS), 1e-200)
        penalties = np.clip(
            variance * np.bincount(groups, used[:size], GROUPS) / sizes, *PENALTY_RANGE
        )
    across = inverse[:size] + free @ inverse[size:]
    return across[:, :size] + across[:, size:] @ free.T
