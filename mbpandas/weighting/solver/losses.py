"""The losses f, each given by its convex conjugate f* and two derivatives of it."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# exp(300) is far past any solution, and its square is still finite.
MAX_EXPONENT = 300.0


class Loss(Protocol):
    """What the solver needs to know of a loss, at η = θ'z."""

    def conjugate(self, eta: Array) -> tuple[Array, Array]:
        """Return f*(η), up to a constant, and the weight w = f*'(η)."""

    def slope(self, weight: Array) -> Array:
        """Return f*''(η), given the weight at η."""


class Entropy:
    """f(w) = w log w."""

    def conjugate(self, eta: Array) -> tuple[Array, Array]:
        weight = eta - 1.0
        if weight.max() > MAX_EXPONENT:
            np.minimum(weight, MAX_EXPONENT, out=weight)
        np.exp(weight, out=weight)
        return weight, weight

    def slope(self, weight: Array) -> Array:
        return weight


class Quadratic:
    """f(w) = (w - 1)² / 2 on w ≥ 0."""

    def conjugate(self, eta: Array) -> tuple[Array, Array]:
        weight = np.maximum(1.0 + eta, 0.0)
        return 0.5 * weight**2, weight

    def slope(self, weight: Array) -> Array:
        return (weight > 0).astype(float)


class EmpiricalLikelihood:
    """f(w) = w - log w.

    A bare -log w has no minimum when exact balance is feasible, since nothing fixes
    the weights' sum. With the linear term, δ → 0 gives the usual empirical likelihood.
    """

    def conjugate(self, eta: Array) -> tuple[Array, Array]:
        if eta.max() >= 1:
            return np.full_like(eta, np.inf), np.ones_like(eta)
        return -np.log1p(-eta), 1.0 / (1.0 - eta)

    def slope(self, weight: Array) -> Array:
        return weight**2


class Logistic:
    """The conjugate is log(1 + exp η), so that the dual is a logistic regression's loss."""

    def conjugate(self, eta: Array) -> tuple[Array, Array]:
        value = np.logaddexp(0, eta)
        return value, np.exp(eta - value)

    def slope(self, weight: Array) -> Array:
        return weight * (1 - weight)


LOSSES: dict[str, Loss] = {
    "entropy": Entropy(),
    "quadratic": Quadratic(),
    "empirical_likelihood": EmpiricalLikelihood(),
}


def tilted_ratio(
    loss: Loss, theta: Array, offset: float, factor: float, points: Points, floor: float = 0.0
) -> Array:
    """Return floor + factor f*'(θ'z + offset) for any rows, or NaN past the loss's domain."""
    eta = points.scores(theta) + offset
    if isinstance(loss, EmpiricalLikelihood):
        eta[eta >= 1] = np.nan
        return factor / (1 - eta)
    return floor + factor * loss.conjugate(eta)[1]
