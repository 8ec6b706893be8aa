"""Averages of an outcome model's predictions, with their derivatives in the weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.inference.regression import Coefficients, _mean_and_slope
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

    def _shares(self, masses: Array) -> list[Array]:
        if min(totals := [float(masses @ group) for group in self.groups]) <= 0:
            raise BalancingError("A subgroup has no rows in the target.")
        return [group / total for group, total in zip(self.groups, totals, strict=True)]

    def values(self, weights: Array, target_share: Array) -> Array:
        beta, masses = (
            self.model.values(weights, target_share),
            weights if self.over_weighted_rows else target_share,
        )
        means = [
            _mean_and_slope(self.model.family, design @ beta + self.offset)[0]
            for design in self.designs
        ]
        return np.array(
            [masses * unit @ mean for unit in self._shares(masses) for mean in means]
        )

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        fitted, masses = (
            self.model.linear(weights, target_share),
            weights if self.over_weighted_rows else target_share,
        )
        values, slopes, direct = [], [], []
        for unit in self._shares(masses):
            for design in self.designs:
                mean, slope = _mean_and_slope(
                    self.model.family, design @ fitted.values + self.offset
                )
                values.append(masses * unit @ mean)
                slopes.append(masses * unit * slope @ design @ fitted.slopes)
                direct.append(unit * (mean - values[-1]))
        if self.over_weighted_rows:
            return Linearization(np.array(values), np.add(slopes, direct))
        return Linearization(
            np.array(values), np.array(slopes), np.array(direct) * target_share
        )
