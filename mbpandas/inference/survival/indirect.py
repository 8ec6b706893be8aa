"""Bucher's anchored indirect comparison of two trials that share a comparator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.delta_method import Estimator, Linearization
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Anchored:
    """A combination of an estimator's log ratios, less an independent published one."""

    estimator: Estimator
    row: Array  # (1, values)
    published: float
    error: float

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.row @ self.estimator.values(weights, target_share) - self.published

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        own = self.estimator.linear(weights, target_share)
        values, slopes = self.row @ own.values - self.published, self.row @ own.slopes
        outside = np.array([[self.error]])
        if own.outside is not None:  # Comparisons can be chained, and each adds its variance.
            earlier = self.row @ own.outside
            outside = (
                np.hypot(earlier, outside)
                if earlier.size == 1
                else np.hstack([earlier, outside])
            )
        return Linearization(values, slopes, outside=outside)
