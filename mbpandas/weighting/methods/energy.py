"""Energy balancing (Huling and Mak 2024): the least energy distance to the target.

That distance is the squared gap in the features of the kernel ‖x‖ + ‖y‖ - ‖x - y‖. The weights
minimise it plus λ Σp² over the simplex. They are multiples of (1 + θ'z)₊, for the θ that
minimises Σ q (1 + θ'z)₊² + λ‖θ‖².
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.landmarks import choose_landmarks, nystrom, standardised
from mbpandas.weighting.problem import ArmWeights, Problem, Settings
from mbpandas.weighting.solver.dual import Dual, Hessian, Iterate
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.solver.newton import converged, solve
from mbpandas.weighting.solver.row_space import RowCurvature

# This λ, as in WeightIt, shares the weight evenly among rows that are alike.
RIDGE = 1e-4
# The kernel is flat far from the rows, so an outcome model of its features could not see the
# bias from poor overlap. That model also gets the formula's columns, times this.
TREND = 3.0


def expand(problem: Problem, settings: Settings) -> Problem:
    """Return the problem on the kernel's features, followed by the formula's columns."""
    points = standardised(problem)
    landmarks = choose_landmarks(problem, points, settings)
    expanded = nystrom(problem, points, landmarks, _kernel, TREND)
    # What the features leave out of each row is nearly orthogonal to that of the others, so it
    # adds its mean square times Σp² to the distance.
    lengths = [np.linalg.norm(points.take(block).dense(), axis=1) for block in points.blocks()]
    features = expanded.features[:, : -expanded.trend]
    left_out = 2 * np.concatenate(lengths) - np.einsum("ij,ij->i", features, features)
    nugget = float(np.average(left_out, weights=problem.sample_weight))
    return replace(expanded, nugget=max(nugget, 0.0))


def _kernel(rows: Array, landmarks: Array) -> Array:
    from scipy.spatial.distance import cdist

    lengths = np.linalg.norm(rows, axis=1)[:, None] + np.linalg.norm(landmarks, axis=1)
    return lengths - cdist(rows, landmarks)


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Bring one arm's distribution as near to the target's as it can come."""
    sample_weight = problem.sample_weight[problem.arms[arm]]
    ridge = RIDGE + problem.nugget
    points = problem.points(arm).select(slice(-problem.trend))
    point = solve(_RidgedDual(points, sample_weight, LOSSES["quadratic"], ridge=ridge))
    weights = sample_weight * point.weights / point.mass
    return ArmWeights(weights, converged=converged(point))


@dataclass(frozen=True, eq=False)
class _RidgedDual(Dual):
    """A dual plus ridge ‖θ‖² / 2, which always has a minimum."""

    ridge: float = field(kw_only=True)

    def at(self, theta: Array) -> Iterate:
        point = super().at(theta)
        value = point.value + self.ridge * float(theta @ theta) / 2
        gradient = point.gradient + self.ridge * theta
        return replace(point, value=value, gradient=gradient, top_score=np.inf)

    @property
    def sketch_size(self) -> int:
        return 0

    def hessian(self, point: Iterate, sample_size: int | None = None) -> Hessian:
        hessian = super().hessian(point)
        if isinstance(hessian, RowCurvature):
            return replace(hessian, penalty_curvature=self.ridge, unit=0 * hessian.unit)
        return np.asarray(hessian) + self.ridge * np.eye(self.columns)
