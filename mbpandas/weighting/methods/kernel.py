"""The Gaussian kernel basis, φ_j(x) = exp(-‖x - x_j‖² / s).

Every row is a landmark x_j in a small sample. A large one uses a fixed number of them,
so that time and memory are linear in the rows.
"""

from __future__ import annotations

import numpy as np

from mbpandas.limits import check_size
from mbpandas.sample import Array
from mbpandas.weighting.metric import arm_moments, column_moments, diagonal_root
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import Problem, Settings

# Above ALL_ROWS_UP_TO rows, LANDMARKS of them are drawn. A fixed seed makes fits repeatable.
ALL_ROWS_UP_TO = 2_000
LANDMARKS = 500
LANDMARK_SEED = 0


def expand(problem: Problem, settings: Settings) -> Problem:
    """Return the problem on kernel features, under their diagonal metric."""
    rows = len(problem.base)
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

    means, squares = column_moments(problem.features, problem.base / problem.base.sum())
    scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
    points = Points(problem.features, means, scale)
    landmarks = _landmarks(points, count)
    bandwidth = _median_squared_distance(landmarks)
    features = _features(points, landmarks, bandwidth)
    external = None
    if problem.external is not None:
        external = _features(Points(problem.external, means, scale), landmarks, bandwidth)
    root = diagonal_root(*arm_moments(features, problem.arms, problem.base))
    return problem.with_features(features, external, root)


def _landmarks(points: Points, count: int) -> Array:
    rows = points.shape[0]
    if count == rows:
        return points.dense()
    # Drawing by rank of distance from the mean makes the order of rows irrelevant.
    lengths = [(points.take(b).dense() ** 2).sum(axis=1) for b in points.blocks()]
    ranks = np.random.default_rng(LANDMARK_SEED).choice(rows, count, replace=False)
    return points.take(np.argsort(np.concatenate(lengths))[ranks]).dense()


def _squared_distances(rows: Array, landmarks: Array) -> Array:
    distances = (-2 * landmarks @ rows.T).T
    distances += (rows**2).sum(axis=1)[:, None]
    distances += (landmarks**2).sum(axis=1)
    return np.maximum(distances, 0, out=distances)


def _median_squared_distance(landmarks: Array) -> float:
    distances = _squared_distances(landmarks, landmarks)
    pairs = distances[np.tri(len(landmarks), k=-1, dtype=bool)]
    # With discrete columns most pairs can coincide. The distinct pairs then set the bandwidth.
    for candidates in pairs, pairs[pairs > 1e-9]:
        if candidates.size and (median := float(np.median(candidates))) > 1e-9:
            return median
    return 1.0


def _features(points: Points, landmarks: Array, bandwidth: float) -> Array:
    features = np.empty((points.shape[0], len(landmarks)), order="F")
    for block in Points.of(features).blocks():
        distances = _squared_distances(points.take(block).dense(), landmarks)
        np.exp(distances / -bandwidth, out=features[block])
    return features
