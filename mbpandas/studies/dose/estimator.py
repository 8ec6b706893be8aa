"""The weighted regression of an outcome on functions of a dose."""

from __future__ import annotations

from dataclasses import dataclass

from mbpandas.inference.regression import Coefficients
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class DoseResponse:
    """Some of a linear model's coefficients: a slope, or a spline's values at its knots.

    A spline's model may end in covariates, centred in the target, and then in their products
    with the dose's powers. Its values are then the mean predictions for the target's rows.
    """

    model: Coefficients
    kept: slice
    powers: Array | None = None  # (knots, groups of columns) 1, and the dose's powers there

    def _by_target(self, beta: Array, powers: Array) -> Array:
        """Return how far each row's prediction at each knot is from the mean."""
        slopes = beta[self.kept.stop :].reshape(powers.shape[1], -1)
        covariates = self.model.design[:, self.kept.stop :][:, : slopes.shape[1]]
        return powers @ (slopes @ covariates.T)

    def values(self, weights: Array, target_share: Array) -> Array:
        beta = self.model.values(weights, target_share)
        if self.powers is None:
            return beta[self.kept]
        return beta[self.kept] + self._by_target(beta, self.powers) @ target_share

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        found = self.model.linear(weights, target_share)
        moved = (
            None
            if self.powers is None
            else self._by_target(found.values, self.powers) * target_share
        )
        return Linearization(found.values[self.kept], found.slopes[self.kept], moved)
