"""The Gaussian kernel basis: a column exp(-‖x - x_j‖² / s) for each landmark x_j."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.landmarks import choose_landmarks, standardised
from mbpandas.weighting.metric import arm_moments, diagonal_root
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import Problem, Settings


def expand(problem: Problem, settings: Settings) -> Problem:
    """Return the problem on kernel features, under their diagonal metric."""
    points = standardised(problem)
    landmarks = choose_landmarks(problem, points, settings)
    bandwidth = _median_squared_distance(landmarks)
    features = _features(points, landmarks, bandwidth)
    external = None
    if problem.external is not None:
        external = _features(replace(points, values=problem.external), landmarks, bandwidth)
    root = diagonal_root(*arm_moments(features, problem.arms, problem.sample_weight))
    return problem.with_features(features, external, root)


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
        median = float(np.median(candidates)) if candidates.size else 0.0
        if median > 1e-9:
            return median
    return 1.0


def _features(points: Points, landmarks: Array, bandwidth: float) -> Array:
    features = np.empty((points.shape[0], len(landmarks)), order="F")
    for block in Points.of(features).blocks():
        distances = _squared_distances(points.take(block).dense(), landmarks)
        np.exp(distances / -bandwidth, out=features[block])
    return features
