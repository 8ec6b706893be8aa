"""Weighted Aalen-Johansen curves and their areas, with their derivatives in the weights.

The risk of the event by t is the sum of S(u-) h(u) over the times u up to t, where h is the
event's hazard and S is survival free of every cause. With one cause that is 1 less the
Kaplan-Meier estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.studies.survival.estimator.risk_sets import ROUNDING, RiskSets, reverse_cumsum
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class ArmFollowUp:
    """One arm's follow-up."""

    risk_sets: RiskSets
    event: Array  # (rows,) True for the cause of interest
    competing: Array | None = None  # (rows,) True for any other cause

    @property
    def ended(self) -> Array:
        """Marks the rows that were not censored."""
        return self.event if self.competing is None else self.event | self.competing


@dataclass(frozen=True, eq=False)
class Curve:
    """One arm's curve. Its arrays hold a value for each time."""

    follow_up: ArmFollowUp
    weights: Array
    hazard: Array  # of the cause of interest
    any_hazard: Array
    per_risk_set: Array  # 1 over the weight at risk, or 0 if there is none
    per_survivor: Array  # the same for the weight that is left after the time's events

    @property
    def risk_sets(self) -> RiskSets:
        return self.follow_up.risk_sets

    @property
    def times(self) -> Array:
        """The distinct times at which the arm's rows exit."""
        return self.follow_up.risk_sets.times

    @cached_property
    def survival(self) -> Array:
        """The chance of being free of every cause, just after each time."""
        return np.cumprod(1 - self.any_hazard)

    @cached_property
    def height(self) -> Array:
        """1 less the risk of the event. With one cause this is `survival`."""
        if self.follow_up.competing is None:
            return self.survival
        return np.maximum(1 - np.cumsum(self._survival_before * self.hazard), 0)

    @cached_property
    def entering(self) -> Array:
        """The weight that is first at risk at each time, and last the weight that never is."""
        return self.risk_sets.entries(self.weights)

    @cached_property
    def effective_at_risk(self) -> Array:
        """The effective number of rows at risk."""
        squares = self.weights**2
        # With late entry the sums are differences, which can leave rounding error for a 0.
        floor = 1e-300 if self.risk_sets.start is None else 1e-13 * squares.sum()
        squares_at_risk = np.maximum(self.risk_sets.at_risk(squares), floor)
        return _inverse(self.per_risk_set) ** 2 / squares_at_risk

    @property
    def _survival_before(self) -> Array:
        return np.append(1, self.survival[:-1])

    def martingale_residuals(self, competing: bool = False) -> Array:
        """Return each row's events, or its competing events, less those expected of it."""
        follow_up = self.follow_up
        if competing and follow_up.competing is not None:
            competing_hazard = self.any_hazard - self.hazard
            return follow_up.competing - self.risk_sets.while_at_risk(competing_hazard)
        return follow_up.event - self.risk_sets.while_at_risk(self.hazard)

    def risk_slopes(self, values: Array) -> Array:
        """Return the derivative in each row's weight of Σ values × the risk's steps."""
        by_hazard = values * self._survival_before
        later = np.append(reverse_cumsum(by_hazard * self.hazard)[1:], 0)
        jumps, rates = self._increments(
            by_hazard * self.per_risk_set, -later * self.per_survivor
        )
        return jumps - self.risk_sets.while_at_risk(rates)

    def _increments(self, of_event: Array, of_any: Array) -> tuple[Array, Array]:
        """Return the jumps (rows,) and rates (T,) of an integral over the two martingales.

        The arguments are the integrands for the cause of interest, and for any cause.
        """
        follow_up = self.follow_up
        if follow_up.competing is None:
            integrand = of_event + of_any
            return follow_up.event * self.risk_sets.at_exit(integrand), integrand * self.hazard
        jumps = follow_up.event * self.risk_sets.at_exit(of_event)
        jumps += follow_up.ended * self.risk_sets.at_exit(of_any)
        return jumps, of_event * self.hazard + of_any * self.any_hazard

    def fixed_variance(self) -> Array:
        """Return the variance of the risk at every time, if the weights were fixed.

        A row's slope at t is height(t) a(t) + b(t), for two running integrals a and b. With
        one cause, b is 0.
        """
        first = self._increments(0 * self.hazard, self.per_survivor)
        variance = self.height**2 * self._products(first, first)
        if self.follow_up.competing is not None:
            second = self._increments(
                self._survival_before * self.per_risk_set, -self.height * self.per_survivor
            )
            variance += 2 * self.height * self._products(first, second)
            variance += self._products(second, second)
        return np.maximum(variance, 0)

    def _products(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
        """Sum two integrals' products over the rows, under squared weights, at every time."""
        risk_sets = self.risk_sets
        squares = self.weights**2
        jumps_a, rates_a = first
        jumps_b, rates_b = second

        # The integrals of a row that has exited keep their final values.
        final_a = jumps_a - risk_sets.while_at_risk(rates_a)
        final_b = jumps_b - risk_sets.while_at_risk(rates_b)
        exited = np.cumsum(risk_sets.exits(squares * final_a * final_b))

        # The rows that are still at risk have had no jump, so they share their integrals.
        running_a = np.cumsum(rates_a)
        running_b = np.cumsum(rates_b)
        staying = running_a * running_b * risk_sets.staying(squares)
        if risk_sets.start is not None:  # A row's integrals begin at its entry.
            entry_a = np.append(0, running_a)[risk_sets.start]
            entry_b = np.append(0, running_b)[risk_sets.start]
            staying += risk_sets.staying(squares * entry_a * entry_b)
            cross_terms = running_a * risk_sets.staying(squares * entry_b)
            cross_terms += running_b * risk_sets.staying(squares * entry_a)
            staying -= cross_terms
        return exited + staying


def product_limit(follow_up: ArmFollowUp, weights: Array) -> Curve:
    """Return the product-limit estimate."""
    risk_sets = follow_up.risk_sets
    ended = follow_up.ended
    events = risk_sets.exits(weights * follow_up.event)
    any_events = events if follow_up.competing is None else risk_sets.exits(weights * ended)
    # The survivors' weight is summed directly, so that it is exactly 0 when none is left.
    staying = risk_sets.staying(weights)
    if risk_sets.start is not None:
        staying = np.maximum(staying, ROUNDING * weights.sum())
        staying[risk_sets.staying(1.0 * (weights > 0)) == 0] = 0
    survivors = risk_sets.exits(weights * ~ended) + staying
    at_risk = survivors + any_events
    return Curve(
        follow_up,
        weights,
        hazard=_hazard(events, at_risk),
        any_hazard=_hazard(any_events, at_risk),
        per_risk_set=_inverse(at_risk),
        per_survivor=_inverse(survivors),
    )


def _hazard(events: Array, at_risk: Array) -> Array:
    return np.divide(events, at_risk, np.zeros(len(at_risk)), where=events > 0)


def _inverse(totals: Array) -> Array:
    return np.divide(1, totals, np.zeros(len(totals)), where=totals > 1e-150)


@dataclass(frozen=True, eq=False)
class CurveEstimator:
    """Each arm's risk by a time, or with ``area`` the time lost to the event up to it.

    With ``complement`` they are survival, and the restricted mean.
    """

    arms: tuple[slice, ...]
    follow_ups: list[ArmFollowUp]
    horizon: float
    area: bool
    complement: bool

    def _value(self, curve: Curve) -> float:
        times = curve.times
        if self.area:
            maximum = self.horizon
            widths = np.diff(np.minimum(np.append(times, np.inf), self.horizon))
            event_free = float(min(times[0], self.horizon) + curve.height @ widths)
        else:
            maximum = 1.0
            position = times.searchsorted(self.horizon, "right")
            event_free = float(np.append(1, curve.height)[position])
        return event_free if self.complement else max(maximum - event_free, 0.0)

    def _slopes(self, curve: Curve) -> Array:
        remaining = self.horizon - curve.times
        steps = np.maximum(remaining, 0) if self.area else 1.0 * (remaining >= 0)
        return curve.risk_slopes(-steps if self.complement else steps)

    def _curves(self, weights: Array) -> list[Curve]:
        return [
            product_limit(follow_up, weights[rows])
            for follow_up, rows in zip(self.follow_ups, self.arms, strict=True)
        ]

    def values(self, weights: Array, target_share: Array) -> Array:
        return np.array([self._value(curve) for curve in self._curves(weights)])

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        return self.on_curves(self._curves(weights))

    def on_curves(self, curves: list[Curve]) -> Linearization:
        return Linearization(
            np.array([self._value(curve) for curve in curves]),
            np.concatenate([self._slopes(curve) for curve in curves]),
        )
