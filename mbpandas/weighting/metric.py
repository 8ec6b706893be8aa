"""The metric W that measures imbalance, stored as a square root R with R'R = W.

Unless the user gives W, it derives from S, the unweighted average of the arms' covariances.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mbpandas.utils.sample import Array, Matrix
from mbpandas.utils.sparse_factors import SparseBasis
from mbpandas.weighting.points import Points, positive_spectrum, row_blocks

# Eigenvalues of the correlation matrix below this fraction of the largest count as zero.
SINGULAR = 1e-11


def column_moments(values: Matrix, weights: Array) -> tuple[Array, Array]:
    """Return weighted means, and mean squares about them. Weights must sum to 1."""
    means = weights @ values
    if isinstance(values, SparseBasis):
        squares = np.where(means < 1 - 1e-11, means * (1 - means), 0.0)
        squares[values.places] = column_moments(values.numbers, weights)[1]
        return means, squares
    if len(values) > 2_000 and weights.min() == weights.max():
        # The one-pass formula is faster. Columns where it would lose many digits are redone.
        squares = weights[0] * np.array([column @ column for column in values.T]) - means**2
        for j in np.flatnonzero(squares <= 1e-3 * means**2):
            squares[j] = _squares(values[:, j : j + 1], weights, means[j : j + 1])[0]
        return means, squares
    return means, _squares(values, weights, means)


def _squares(values: Array, weights: Array, means: Array) -> Array:
    squares = np.zeros(len(means))
    for block in row_blocks(len(values), len(means), values=100_000):
        deviations = values[block] - means
        deviations *= deviations
        squares += weights[block] @ deviations
    # Rounding error in a constant column's mean must not be mistaken for variance.
    squares[squares <= (1e-12 * means) ** 2] = 0.0
    return squares


def unbiased(weights: Array) -> float:
    """Return n / (n - 1), with n the effective size of weights that sum to 1."""
    denominator = 1 - weights @ weights
    return 1 / denominator if denominator > 0 else 0.0


def arm_moments(
    values: Array, arms: tuple[slice, ...], sample_weight: Array
) -> tuple[Array, Array]:
    """Return each arm's column means and variances, both (arms, K)."""
    means, variances = np.empty((2, len(arms), values.shape[1]))
    for arm, rows in enumerate(arms):
        shares = sample_weight[rows] / sample_weight[rows].sum()
        means[arm], squares = column_moments(values[rows], shares)
        variances[arm] = squares * unbiased(shares)
    return means, variances


def diagonal_root(means: Array, variances: Array) -> Array:
    """Return diag(S)^(-1/2).

    Within a stratum a column can be constant in every arm. If the arms then differ, it is
    scaled by the range of their means, so that the imbalance shows. Otherwise its scale is 0.
    """
    spread = np.sqrt(variances.mean(axis=0))
    distance = np.ptp(means, axis=0)
    distance[distance <= 1e-12 * np.abs(means).max(axis=0)] = np.inf
    return 1 / np.where(spread > 0, spread, distance)


def metric_root(metric: str | Array, full: Callable[[], Array]) -> Array | None:
    """Return the root of a given matrix, or ``full()``, or None for the diagonal metric."""
    if not isinstance(metric, str):
        return np.linalg.cholesky(metric).T
    return full() if metric == "full" else None


def mixing(root: Array | None, scale: Array) -> Array | None:
    """Return the matrix that takes the standardised columns to a metric's coordinates."""
    if root is None:
        return None
    varies = scale > 0
    return root[:, varies] / scale[varies]


def full_root(
    values: Array, arms: tuple[slice, ...], sample_weight: Array, scale: Array
) -> Array:
    """Return an (r, K) root of the pseudo-inverse of S, by way of the correlations."""
    centred, weights = [], []
    for rows in arms:
        shares = sample_weight[rows] / sample_weight[rows].sum()
        centred.append(Points(values[rows], shares @ values[rows], scale))
        weights.append(shares * unbiased(shares) / len(arms))
    if values.shape[1] <= values.shape[0]:
        grams = [points.gram(w) for points, w in zip(centred, weights, strict=True)]
        eigenvalues, axes = positive_spectrum(np.sum(grams, axis=0))
    else:
        stacked = Points.of(np.vstack([points.dense() for points in centred]))
        eigenvalues, axes = stacked.spectrum(np.concatenate(weights))
    return inverse_root(eigenvalues, axes, scale)


def inverse_root(eigenvalues: Array, axes: Array, scale: Array) -> Array:
    """Return a root of the pseudo-inverse of S, from the eigenpairs of the correlations."""
    kept = eigenvalues > SINGULAR * eigenvalues.max(initial=0)
    return (axes[:, kept] / np.sqrt(eigenvalues[kept])).T * scale
