"""Averages of an outcome model's predictions, with their derivatives in the weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.inference.regression import Coefficients, mean_and_slope
from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Averages:
    """G-computation: each arm's mean prediction, in each of some groups of the target."""

    model: Coefficients
    designs: list[Array]  # by arm, (m, q) with the treatment set to that arm
    groups: list[Array]  # (m,) masks
    over_weighted_rows: bool  # average over the weighted sample instead of the target's rows
    offset: Array | float = 0.0  # of the rows that are predicted for

    def _scaled_masks(self, masses: Array) -> list[Array]:
        """Return each group's mask, divided by the group's total mass."""
        totals = [float(masses @ group) for group in self.groups]
        if min(totals) <= 0:
            raise BalancingError("A subgroup has no rows in the target.")
        return [group / total for group, total in zip(self.groups, totals, strict=True)]

    def _predict(self, design: Array, beta: Array) -> tuple[Array, Array]:
        return mean_and_slope(self.model.family, design @ beta + self.offset)

    def values(self, weights: Array, target_share: Array) -> Array:
        beta = self.model.values(weights, target_share)
        masses = weights if self.over_weighted_rows else target_share
        predictions = [self._predict(design, beta)[0] for design in self.designs]
        averages = []
        for mask in self._scaled_masks(masses):
            averages += [masses * mask @ prediction for prediction in predictions]
        return np.array(averages)

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        coefficients = self.model.linear(weights, target_share)
        masses = weights if self.over_weighted_rows else target_share
        averages, gradients, through_masses, masks = [], [], [], []
        for mask in self._scaled_masks(masses):
            for design in self.designs:
                prediction, slope = self._predict(design, coefficients.values)
                average = masses * mask @ prediction
                averages.append(average)
                gradients.append(masses * mask * slope @ design)
                through_masses.append(mask * (prediction - average))
                masks.append(mask)
        through_model = np.array(gradients) @ coefficients.slopes
        scales = coefficients.scales and Scales(
            np.array(gradients) @ coefficients.scales.rows,
            None if self.over_weighted_rows else np.array(masks),
        )
        if self.over_weighted_rows:
            slopes = through_model + np.array(through_masses)
            return Linearization(np.array(averages), slopes, scales=scales)
        on_target = np.array(through_masses) * target_share
        return Linearization(np.array(averages), through_model, on_target, scales=scales)
