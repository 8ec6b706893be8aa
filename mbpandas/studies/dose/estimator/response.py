"""The weighted regression of an outcome on functions of a dose."""

from __future__ import annotations

from dataclasses import dataclass

from mbpandas.inference.regression import Coefficients
from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class DoseResponse:
    """Some of a linear model's coefficients: a slope, or a spline's values at its knots.

    A spline's model may end in covariates, centred in the target, and then in their products
    with the dose's powers. Its values are then the mean predictions for the target's rows.
    """

    model: Coefficients
    reported: slice  # the coefficients that are the estimates
    knot_powers: Array | None = None  # (knots, powers) of the dose at each knot, from power 0

    def _covariates(self, knot_powers: Array) -> Array:
        adjusters = self.model.design[:, self.reported.stop :]
        return adjusters[:, : adjusters.shape[1] // knot_powers.shape[1]]

    def _row_deviations(self, coefficients: Array, knot_powers: Array) -> Array:
        """Return how far each row's prediction at each knot is from the mean."""
        slopes = coefficients[self.reported.stop :].reshape(knot_powers.shape[1], -1)
        return knot_powers @ (slopes @ self._covariates(knot_powers).T)

    def values(self, weights: Array, target_share: Array) -> Array:
        coefficients = self.model.values(weights, target_share)
        if self.knot_powers is None:
            return coefficients[self.reported]
        deviations = self._row_deviations(coefficients, self.knot_powers)
        return coefficients[self.reported] + deviations @ target_share

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        linear = self.model.linear(weights, target_share)
        on_target = None
        if self.knot_powers is not None:
            on_target = self._row_deviations(linear.values, self.knot_powers) * target_share
        scales = linear.scales and Scales(linear.scales.rows[self.reported])
        return Linearization(
            linear.values[self.reported], linear.slopes[self.reported], on_target, scales=scales
        )
