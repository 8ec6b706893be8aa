"""Weighted Kaplan-Meier curves and restricted means, with their derivatives in the weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.sample import Array


@dataclass(frozen=True, eq=False)
class Times:
    """The follow-up times and event indicators of some rows, sorted once for reuse."""

    distinct: Array  # (T,) in increasing order
    place: Array  # (rows,) each row's index in `distinct`
    event: Array  # (rows,) 0 or 1

    @classmethod
    def of(cls, time: Array, event: Array) -> Times:
        distinct, place = np.unique(time, return_inverse=True)
        return cls(distinct, place, event)

    def at_each(self, values: Array) -> Array:
        return np.bincount(self.place, values, len(self.distinct))

    def at_risk(self, values: Array) -> Array:
        return np.cumsum(self.at_each(values)[::-1])[::-1]


@dataclass(frozen=True, eq=False)
class Curve:
    """One arm's curve."""

    times: Times
    survival: Array  # (T,) just after each time
    hazard: Array
    inverse: Array  # 1 over the total weight still at risk after each event time, or 0 if none

    def slopes(self, gradient: Array) -> Array:
        """Return a statistic's derivative in each row's weight.

        ``gradient`` (T,) is its derivative in log(1 - hazard) at each time.
        """
        steps, place = gradient * self.inverse, self.times.place
        return np.cumsum(steps * self.hazard)[place] - self.times.event * steps[place]

    def fixed_variance(self, weights: Array) -> Array:
        """Return the variance of log S at every time, if the weights were fixed."""
        times, running = self.times, np.cumsum(self.hazard * self.inverse)
        ended = (times.event * self.inverse[times.place] - running[times.place]) * weights
        later = np.append(times.at_risk(weights**2)[1:], 0)
        return np.cumsum(times.at_each(ended**2)) + running**2 * later


def curve(times: Times, weights: Array) -> Curve:
    """Return the product-limit estimate."""
    deaths = times.at_each(weights * times.event)
    # Summed directly, the survivors' weight is exactly 0 when none is left.
    left = times.at_each(weights * (1 - times.event)) + np.append(times.at_risk(weights)[1:], 0)
    hazard = np.divide(deaths, deaths + left, np.zeros(len(left)), where=deaths > 0)
    inverse = np.divide(1, left, np.zeros(len(left)), where=left > 1e-150)
    return Curve(times, np.cumprod(1 - hazard), hazard, inverse)


@dataclass(frozen=True, eq=False)
class Survival:
    """Each arm's survival at a time, or with ``area`` its restricted mean up to that time."""

    arms: tuple[slice, ...]
    times: list[Times]
    horizon: float
    area: bool

    def _arm(self, own: Curve) -> tuple[float, Array]:
        """Return an arm's estimate, and its derivative in log(1 - hazard) at each time."""
        times, before = own.times.distinct, own.times.distinct <= self.horizon
        if not self.area:
            value = float(own.survival[before.sum() - 1]) if before[0] else 1.0
            return value, value * before
        widths = np.diff(np.minimum(np.append(times, np.inf), self.horizon))
        after = np.cumsum((own.survival * widths)[::-1])[::-1]
        return float(min(times[0], self.horizon) + after[0]), after

    def _curves(self, weights: Array) -> list[Curve]:
        return [
            curve(times, weights[rows])
            for times, rows in zip(self.times, self.arms, strict=True)
        ]

    def values(self, weights: Array, target_share: Array) -> Array:
        return np.array([self._arm(own)[0] for own in self._curves(weights)])

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        return self.on_curves(self._curves(weights))

    def on_curves(self, curves: list[Curve]) -> Linearization:
        values, gradient = zip(*map(self._arm, curves), strict=True)
        return Linearization(
            np.array(values),
            np.concatenate([c.slopes(s) for c, s in zip(curves, gradient, strict=True)]),
        )
