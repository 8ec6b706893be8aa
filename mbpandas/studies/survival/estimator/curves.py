"""Weighted Aalen-Johansen curves and their areas, with their derivatives in the weights.

The risk of the event by t is the sum of S(u-) h(u) over the times u up to t, where h is the
event's hazard and S is survival free of every cause. With one cause that is 1 less the
Kaplan-Meier estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.studies.survival.estimator.risk_sets import ROUNDING, RiskSets, from_the_end
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Times:
    """One arm's follow-up."""

    sets: RiskSets
    event: Array  # (rows,) True for the cause of interest
    competing: Array | None = None  # (rows,) True for any other cause

    @property
    def ended(self) -> Array:
        """Marks the rows that were not censored."""
        return self.event if self.competing is None else self.event | self.competing


@dataclass(frozen=True, eq=False)
class Curve:
    """One arm's curve. Its arrays hold a value for each time."""

    times: Times
    weights: Array
    hazard: Array  # of the cause of interest
    any_hazard: Array
    per_risk_set: Array  # 1 over the weight at risk, or 0 if there is none
    per_survivor: Array  # the same for the weight that is left after the time's events

    @cached_property
    def survival(self) -> Array:
        """The chance of being free of every cause, just after each time."""
        return np.cumprod(1 - self.any_hazard)

    @cached_property
    def height(self) -> Array:
        """1 less the risk of the event. With one cause this is `survival`."""
        if self.times.competing is None:
            return self.survival
        return np.maximum(1 - np.cumsum(self._before * self.hazard), 0)

    @cached_property
    def entering(self) -> Array:
        """The weight that is first at risk at each time, and then any other."""
        return self.times.sets.entries(self.weights)

    @cached_property
    def effective_at_risk(self) -> Array:
        """The effective rows at risk."""
        sets, squares = self.times.sets, self.weights**2
        # With late entry the sums are differences, which can leave rounding error for a 0.
        floor = 1e-300 if sets.start is None else 1e-13 * squares.sum()
        return _inverse(self.per_risk_set) ** 2 / np.maximum(sets.at_risk(squares), floor)

    @property
    def _before(self) -> Array:
        return np.append(1, self.survival[:-1])

    def martingale_residuals(self, competing: bool = False) -> Array:
        """Return each row's events, or its competing events, less those expected of it."""
        times = self.times
        if competing and times.competing is not None:
            return times.competing - times.sets.while_at_risk(self.any_hazard - self.hazard)
        return times.event - times.sets.while_at_risk(self.hazard)

    def risk_slopes(self, values: Array) -> Array:
        """Return the derivative in each row's weight of Σ values × the risk's steps."""
        own = values * self._before
        later = np.append(from_the_end(own * self.hazard)[1:], 0)
        jumps, rates = self._increments(own * self.per_risk_set, -later * self.per_survivor)
        return jumps - self.times.sets.while_at_risk(rates)

    def _increments(self, of_event: Array, of_any: Array) -> tuple[Array, Array]:
        """Return the jumps (rows,) and rates (T,) of an integral over the two martingales."""
        times = self.times
        if times.competing is None:
            both = of_event + of_any
            return times.event * times.sets.at_exit(both), both * self.hazard
        jumps = times.event * times.sets.at_exit(of_event)
        jumps += times.ended * times.sets.at_exit(of_any)
        return jumps, of_event * self.hazard + of_any * self.any_hazard

    def fixed_variance(self) -> Array:
        """Return the variance of the risk at every time, if the weights were fixed.

        A row's slope at t is height(t) a(t) + b(t), for two running integrals a and b. With
        one cause, b is 0.
        """
        first = self._increments(0 * self.hazard, self.per_survivor)
        variance = self.height**2 * self._products(first, first)
        if self.times.competing is not None:
            second = self._increments(
                self._before * self.per_risk_set, -self.height * self.per_survivor
            )
            variance += 2 * self.height * self._products(first, second)
            variance += self._products(second, second)
        return np.maximum(variance, 0)

    def _products(self, *integrals: tuple[Array, Array]) -> Array:
        """Sum two integrals' products over the rows, under squared weights, at every time."""
        sets, squares = self.times.sets, self.weights**2
        a, b = (jumps - sets.while_at_risk(rates) for jumps, rates in integrals)
        exited = np.cumsum(sets.exits(squares * a * b))
        a, b = (np.cumsum(rates) for _, rates in integrals)
        staying = a * b * sets.staying(squares)
        if sets.start is not None:  # A row's integrals begin at its entry.
            a0, b0 = np.append(0, a)[sets.start], np.append(0, b)[sets.start]
            staying += sets.staying(squares * a0 * b0)
            staying -= a * sets.staying(squares * b0) + b * sets.staying(squares * a0)
        return exited + staying


def curve(times: Times, weights: Array) -> Curve:
    """Return the product-limit estimate."""
    sets, ended = times.sets, times.ended
    events = sets.exits(weights * times.event)
    endings = events if times.competing is None else sets.exits(weights * ended)
    # Summed directly, the survivors' weight is exactly 0 when none is left.
    staying = sets.staying(weights)
    if sets.start is not None:
        staying = np.maximum(staying, ROUNDING * weights.sum())
        staying[sets.staying(1.0 * (weights > 0)) == 0] = 0
    left = sets.exits(weights * ~ended) + staying
    per_risk_set, per_survivor = _inverse(left + endings), _inverse(left)
    hazard, any_hazard = (
        np.divide(own, left + endings, np.zeros(len(left)), where=own > 0)
        for own in (events, endings)
    )
    return Curve(times, weights, hazard, any_hazard, per_risk_set, per_survivor)


def _inverse(totals: Array) -> Array:
    return np.divide(1, totals, np.zeros(len(totals)), where=totals > 1e-150)


@dataclass(frozen=True, eq=False)
class CurveFigure:
    """Each arm's risk by a time, or with ``area`` the time lost to the event up to it.

    With ``complement`` they are survival, and the restricted mean.
    """

    arms: tuple[slice, ...]
    times: list[Times]
    horizon: float
    area: bool
    complement: bool

    def _value(self, own: Curve) -> float:
        times, whole = own.times.sets.times, self.horizon if self.area else 1.0
        if self.area:
            widths = np.diff(np.minimum(np.append(times, np.inf), self.horizon))
            free = float(min(times[0], self.horizon) + own.height @ widths)
        else:
            free = float(np.append(1, own.height)[times.searchsorted(self.horizon, "right")])
        return free if self.complement else max(whole - free, 0.0)

    def _slopes(self, own: Curve) -> Array:
        remaining = self.horizon - own.times.sets.times
        steps = np.maximum(remaining, 0) if self.area else 1.0 * (remaining >= 0)
        return own.risk_slopes(-steps if self.complement else steps)

    def _curves(self, weights: Array) -> list[Curve]:
        return [
            curve(times, weights[rows])
            for times, rows in zip(self.times, self.arms, strict=True)
        ]

    def values(self, weights: Array, target_share: Array) -> Array:
        return np.array([self._value(own) for own in self._curves(weights)])

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        return self.on_curves(self._curves(weights))

    def on_curves(self, curves: list[Curve]) -> Linearization:
        return Linearization(
            np.array([self._value(own) for own in curves]),
            np.concatenate([self._slopes(own) for own in curves]),
        )
