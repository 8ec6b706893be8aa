"""What imbalance weights leave on the user's columns, and the verdict on it."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mbpandas.sample import Array
from mbpandas.weighting.metric import full_root
from mbpandas.weighting.problem import Problem

# The paper's guideline.
MAX_GMIM = 1.0
MAX_GMIM_PER_COLUMN = 0.01


@dataclass(frozen=True, eq=False)
class Imbalance:
    """Each arm's distance from the target."""

    gaps: Array  # (arms, K) in pooled standard deviations
    gmim: Array  # (arms,) in the fit's metric
    judged: float  # the total GMIM that the verdict rests on
    stuck: Array  # (arms, K) constant in the arm, at another value than the target's

    @property
    def limit(self) -> float:
        return min(MAX_GMIM, MAX_GMIM_PER_COLUMN * self.gaps.shape[1])

    @property
    def balanced(self) -> bool:
        return bool(self.judged <= self.limit)


def arm_gaps(problem: Problem, weights: Array) -> Array:
    """Return each arm's weighted mean of z, as (arms, K)."""
    arms = enumerate(problem.arms)
    return np.array([problem.points(arm).total(weights[rows]) for arm, rows in arms])


def measure(
    plain: Problem, weights: Array, constant: Array, root: Array | None, unit_free: bool
) -> Imbalance:
    """Measure weights on ``plain``, the problem under the diagonal metric.

    ``root`` is the root of another metric, if the fit used one. A pseudo-inverse is
    blind to some directions and a user's matrix has any scale, so the verdict always
    takes in the diagonal metric too, and only that unless the other is ``unit_free``.
    """
    gaps = arm_gaps(plain, weights)
    if plain.focal is not None:
        gaps[plain.focal] = 0.0
    gmim = (gaps**2).sum(axis=1)
    judged = gmim.sum()
    if root is not None:
        gmim = ((_unscaled(plain, gaps) @ root.T) ** 2).sum(axis=1)
        judged = max(judged, gmim.sum()) if unit_free else judged
    return Imbalance(gaps, gmim, float(judged), constant & (np.abs(gaps) > 1e-9))


def between_arms(plain: Problem, weights: Array) -> tuple[float, float]:
    """Return the squared Mahalanobis distance between arms, before and after weighting.

    With more than two arms it is the largest over pairs; with one, from the target.
    """
    root = full_root(plain.features, plain.arms, plain.base, plain.scale)
    before = np.concatenate([plain.shares(arm) for arm in range(len(plain.arms))])

    def distance(weights: Array) -> float:
        means = _unscaled(plain, arm_gaps(plain, weights)) @ root.T
        pairs = combinations(means, 2) if len(means) > 1 else [(means[0], 0)]
        return max(float(((a - b) ** 2).sum()) for a, b in pairs)

    return distance(before), distance(weights)


def _unscaled(plain: Problem, gaps: Array) -> Array:
    return gaps / np.where(plain.scale > 0, plain.scale, np.inf)


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
