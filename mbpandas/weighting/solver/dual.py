"""The dual objective Σ q_i f*(θ'z_i) + radius ‖θ‖ + linear'θ, and its derivatives.

q are the sampling weights and f* is the loss's convex conjugate. Mahalanobis balancing has
radius √δ and no linear term. CBPS and minimal-dispersion weights need the linear term.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array
from mbpandas.weighting.elimination import Curvature, eliminated
from mbpandas.weighting.points import Points, row_blocks
from mbpandas.weighting.solver.losses import Loss
from mbpandas.weighting.solver.row_space import RowCurvature, is_wide

Hessian: TypeAlias = Array | Curvature | RowCurvature


def norm(vector: Array) -> float:
    """Return the Euclidean length, without the overhead of `numpy.linalg.norm`."""
    return math.sqrt(vector @ vector)


@dataclass(frozen=True, eq=False)
class Iterate:
    """The objective at one θ."""

    theta: Array
    value: float
    gradient: Array
    weights: Array  # w_i, without the base weights
    mass: float  # Σ q_i w_i
    top_score: float  # the largest θ'z_i
    radius: float
    offset: float = 0.0  # is added to θ'z in the weights, under a cap

    @property
    def error(self) -> float:
        """The error in the imbalance g: in SDs, or relative to g if that is larger.

        The gradient is rescaled because poor overlap makes both it and the weights' sum tiny.
        """
        return norm(self.gradient) / max(self.mass, self.radius) if self.mass > 0 else math.inf

    @property
    def proves_infeasible(self) -> bool:
        """Whether θ separates the target from all rows, proving exact balance infeasible."""
        return self.radius == 0 and self.top_score < -1e-6 * (1 + norm(self.theta))


class Objective(Protocol):
    """What the solver needs from a dual objective, whether or not its rows are in memory."""

    @property
    def radius(self) -> float: ...
    @property
    def columns(self) -> int: ...
    @property
    def idle_value(self) -> float: ...
    @property
    def wide(self) -> bool: ...
    @property
    def sketch_size(self) -> int: ...
    def at(self, theta: Array) -> Iterate: ...
    def hessian(self, point: Iterate, sample_size: int | None = None) -> Hessian: ...


@dataclass(frozen=True, eq=False)
class Dual:
    """One arm's problem, on rows that are in memory."""

    points: Points
    base: Array  # q, all positive
    loss: Loss
    radius: float = 0.0
    linear: Array | None = None

    def at(self, theta: Array) -> Iterate:
        """Evaluate in one pass. At θ = 0 the gradient omits ‖θ‖, which has no derivative."""
        points = self.points
        weights = np.empty(points.shape[0])
        slope = theta * points.scale
        offset = points.center @ slope
        length = norm(theta)
        value = mass = 0.0
        top_score = -math.inf
        moment = np.zeros(len(theta))
        for block in points.blocks():
            rows = points.values[block]
            base_weight = self.base[block]
            eta = rows @ slope if length else np.zeros(1)  # At θ = 0 all rows are alike.
            eta -= offset
            conjugate, weights[block] = self.loss.conjugate(eta)
            weighted = base_weight * weights[block]
            value += base_weight @ conjugate if length else base_weight.sum() * conjugate[0]
            mass += weighted.sum()
            moment += weighted @ rows
            top_score = max(top_score, eta.max())
        gradient = (moment - mass * points.center) * points.scale
        if length:
            value += self.radius * length
            gradient += self.radius / length * theta
        if self.linear is not None:
            value += self.linear @ theta
            gradient += self.linear
        return Iterate(theta, value, gradient, weights, mass, top_score, self.radius)

    def slopes(self, point: Iterate) -> Array:
        """Return ∂w/∂η for each row."""
        return self.loss.slope(point.weights)

    @cached_property
    def _products(self) -> Array:
        z = self.points.dense()
        return z @ z.T

    @property
    def columns(self) -> int:
        return self.points.shape[1]

    @property
    def wide(self) -> bool:
        return is_wide(self.points)

    @property
    def idle_value(self) -> float:
        """The objective at θ = 0."""
        return float(self.base.sum() * self.loss.conjugate(np.zeros(1))[0][0])

    @property
    def sketch_size(self) -> int:
        """The subsample size for an approximate Hessian, or 0 if that would save no time.

        A larger subsample costs more but saves iterations. This size roughly balances the two.
        """
        if not self.points.costly or self.wide:
            return 0
        rows, columns = self.points.shape
        return 10_000 + 100 * columns + rows // 25

    def hessian(self, point: Iterate, sample_size: int | None = None) -> Hessian:
        """Return the Hessian, or a quick estimate from ``sample_size`` effective rows."""
        curvature = self.base * self.slopes(point)
        length = norm(point.theta) or math.inf
        if self.wide:
            penalty_curvature = self.radius / length
            unit = point.theta / length
            return RowCurvature(self.points, self._products, curvature, penalty_curvature, unit)
        if self.points.coded:
            mass = curvature.sum()
            scatter = eliminated(self.points, curvature / mass)
            gap = (scatter.centred.center - self.points.center) * self.points.scale
            return Curvature(scatter, mass, gap, self.radius / length, point.theta / length)
        gram = sampled_gram(self.points, curvature, sample_size)
        return add_penalty_hessian(gram, point.theta, self.radius)


def add_penalty_hessian(hessian: Array, theta: Array, radius: float) -> Array:
    """Add the Hessian of the penalty radius ‖θ‖, in place."""
    if radius and (length := norm(theta)):
        unit = theta / length
        penalty_curvature = radius / length
        hessian -= penalty_curvature * unit * unit[:, None]
        hessian.flat[:: len(unit) + 1] += penalty_curvature
    return hessian


def sampled_gram(points: Points, weights: Array, size: int | None) -> Array:
    """Return Σ w_i z_i z_i', or given a ``size`` estimate it from evenly spaced blocks."""
    if size is None:
        return points.gram(weights)
    total = weights.sum()
    effective_rows = total**2 / max(weights @ weights, 1e-300)
    stride = max(round(effective_rows / size), 1)
    blocks = row_blocks(len(weights), 1, values=size // 5)[::stride]
    sampled_total = sum(weights[block].sum() for block in blocks)
    gram = points.gram(weights, blocks, rough=True) * (total / max(sampled_total, 1e-300))
    # The diagonal is raised to keep the estimate positive definite: the blocks can miss a rare
    # level, and single precision perturbs zero eigenvalues.
    floor = 0.05 * total if stride > 1 else 0.0
    np.fill_diagonal(gram, np.maximum(gram.diagonal() * (1 + 1e-5), floor))
    return gram
