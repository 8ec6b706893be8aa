"""Finitely many features for a kernel, from its values at some of the rows.

Every row is such a landmark in a small sample. A large one uses a fixed number of them, so
that time and memory are linear in the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mbpandas.limits import check_size
from mbpandas.utils.parallel import step_done
from mbpandas.utils.sample import Array
from mbpandas.weighting.metric import column_moments
from mbpandas.weighting.points import Points, row_blocks
from mbpandas.weighting.problem import Problem, Settings

# Above ALL_ROWS_UP_TO rows, LANDMARKS of them are drawn. A fixed seed makes fits repeatable.
ALL_ROWS_UP_TO = 2_000
LANDMARKS = 500
LANDMARK_SEED = 0
# Eigenvalues below this share of the largest are lost in rounding.
SINGULAR = 1e-10


def standardised(problem: Problem) -> Points:
    """Return the sample's rows about their mean, in their standard deviations."""
    means, squares = column_moments(
        problem.features, problem.sample_weight / problem.sample_weight.sum()
    )
    return Points(problem.features, means, 1 / np.sqrt(np.where(squares > 0, squares, np.inf)))


def choose_landmarks(problem: Problem, points: Points, settings: Settings) -> Array:
    """Return the landmarks among ``points``, if the size limits allow their features."""
    rows = len(problem.sample_weight)
    default = rows if rows <= ALL_ROWS_UP_TO else LANDMARKS
    count = min(settings.n_landmarks or default, rows)
    external_rows = 0 if problem.external is None else len(problem.external)
    check_size("The kernel basis (n_landmarks=)", count, rows + external_rows)
    # The bandwidth and the solver each work with some square matrices of the landmarks.
    check_size(
        "The kernel basis with its work space (n_landmarks=)",
        count,
        rows + external_rows + 6 * count,
    )
    if count == rows:
        return points.dense()
    # Drawing by rank of distance from the mean makes the order of rows irrelevant.
    lengths = [(points.take(block).dense() ** 2).sum(axis=1) for block in points.blocks()]
    ranks = np.random.default_rng(LANDMARK_SEED).choice(rows, count, replace=False)
    return points.take(np.argsort(np.concatenate(lengths))[ranks]).dense()


def nystrom(
    problem: Problem,
    points: Points,
    landmarks: Array,
    kernel: Callable[[Array, Array], Array],
    trend: float = 0.0,
) -> Problem:
    """Return the problem on features whose inner products approximate the kernel.

    Their products with the landmarks' are exact. ``points`` are the kernel's arguments. Given
    a ``trend``, they follow the features as further columns, multiplied by it.
    """
    eigenvalues, axes = np.linalg.eigh(kernel(landmarks, landmarks))
    kept = eigenvalues > SINGULAR * eigenvalues[-1]
    root = axes[:, kept] / np.sqrt(eigenvalues[kept])
    trend_columns = points.shape[1] if trend else 0

    def features_of(rows: Array) -> Array:
        features = np.empty((len(rows), root.shape[1] + trend_columns), order="F")
        for block in row_blocks(len(features), len(landmarks)):
            step_done()
            z = replace(points, values=rows[block]).dense()
            features[block] = np.hstack(
                [kernel(z, landmarks) @ root, trend * z[:, :trend_columns]]
            )
        return features

    sample_features = features_of(problem.features)
    external = None if problem.external is None else features_of(problem.external)
    expanded = problem.with_features(
        sample_features, external, np.ones(sample_features.shape[1])
    )
    return replace(expanded, trend=trend_columns)
