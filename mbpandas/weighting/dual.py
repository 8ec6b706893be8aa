"""The dual objective  Σ q_i f*(θ'z_i) + radius ‖θ‖ + linear'θ  and its derivatives.

Mahalanobis balancing has radius √δ and no linear term. The linear term serves the
comparators whose estimating equations have the same shape.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mbpandas.sample import Array
from mbpandas.weighting.losses import Loss
from mbpandas.weighting.points import Points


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

    @property
    def error(self) -> float:
        """The gradient relative to the weights' sum, which bad overlap makes tiny."""
        return norm(self.gradient) / self.mass if self.mass > 0 else math.inf


@dataclass(frozen=True, eq=False)
class Dual:
    """One arm's problem."""

    points: Points
    base: Array  # q, all positive
    loss: Loss
    radius: float = 0.0
    linear: Array | None = None

    def at(self, theta: Array) -> Iterate:
        """Evaluate in one pass. At θ = 0 the gradient leaves out the penalty's kink."""
        points = self.points
        weights = np.empty(points.shape[0])
        slope = theta * points.scale
        offset = points.center @ slope
        value, mass, top, moment = 0.0, 0.0, -math.inf, np.zeros(len(theta))
        for block in points.blocks():
            rows, base = points.values[block], self.base[block]
            eta = rows @ slope
            eta -= offset
            conjugate, weights[block] = self.loss.conjugate(eta)
            weighted = base * weights[block]
            value += base @ conjugate
            mass += weighted.sum()
            moment += weighted @ rows
            top = max(top, eta.max())
        gradient = (moment - mass * points.center) * points.scale
        if length := norm(theta):
            value += self.radius * length
            gradient += self.radius / length * theta
        if self.linear is not None:
            value += self.linear @ theta
            gradient += self.linear
        return Iterate(theta, value, gradient, weights, mass, top)

    def hessian(self, point: Iterate, sample_size: float = math.inf) -> Array:
        """Return the Hessian, or an estimate from ``sample_size`` effective rows."""
        curvature = self.base * self.loss.slope(point.weights)
        total, stride = curvature.sum(), 1
        if len(curvature) >= 2 * sample_size and total > 0:
            shares = curvature / total
            stride = max(int(1 / (shares @ shares) / sample_size), 1)
        rows = slice(None, None, stride)
        hessian = self.points.take(rows).gram(curvature[rows])
        if stride > 1 and (seen := curvature[rows].sum()) > 0:
            hessian *= total / seen
        if self.radius and (length := norm(point.theta)):
            unit, bend = point.theta / length, self.radius / length
            hessian -= bend * unit * unit[:, None]
            hessian.flat[:: len(unit) + 1] += bend
        return hessian

    def refuted_by(self, point: Iterate) -> bool:
        """Tell whether θ separates the target from all rows, so no balance is exact."""
        return self.radius == 0 and point.top_score < -1e-6 * (1 + norm(point.theta))
