"""Estimate how far dropout and late entry bias a cohort's curves, through its covariates.

Either changes who is at risk. That matters if it goes with the prognosis: the part of an
event's log hazard that the basis predicts, found by regressing martingale residuals on it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mbpandas.fitting.survival.cohort import Cohort
from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.inference.survival.cox import PartialLikelihood
from mbpandas.inference.survival.dropout import dropout_model
from mbpandas.inference.survival.risk_sets import RiskSets
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.sample import Array, pick
from mbpandas.weighting.problem import ArmWeights

# The chance that dropout or entry at random seems to go with the prognosis, in any arm.
FALSE_ALARMS = 0.01
# With fewer dropouts, or late entries, an arm is not tested.
FEWEST = 10


@dataclass(frozen=True, eq=False)
class Prognosis:
    """One cause's log hazard in one arm, as far as the basis predicts it."""

    arm: int
    events: Array  # the arm's rows that end in this cause
    hazard: Array  # at the times of the arm's curve
    slope: Array
    scores: Array  # about their mean


@dataclass(frozen=True, eq=False)
class Dependence:
    """Dropout or entry in an arm that goes with the prognosis, beyond chance."""

    arm: int
    column: str  # the basis column that adds most to it
    covariance: float  # of the two log hazards
    times: Array  # of the events
    weights: Array
    exposure: Array  # minus the log chance of being under observation at each

    def bias(self, horizon: float) -> float:
        """Return the bias of the cumulative hazard up to a time, in standard errors.

        The mean log hazard of those at risk is off by the covariance times the exposure.
        """
        weights = self.weights * (self.times <= horizon)
        spread = max(np.sqrt(weights @ weights), 1e-300)
        return float(abs(self.covariance) * (weights @ self.exposure) / spread)


@dataclass(frozen=True, eq=False)
class Selection:
    """What was found in a cohort."""

    dropout: list[Dependence]
    entry: list[Dependence]
    before_entry: float  # the bias of a comparison, in SEs, from the events that precede entry


def find_selection(cohort: Cohort, residuals: Callable[[], Array] | None) -> Selection:
    """Look at the curves, or at what a model with those ``residuals`` has not adjusted for."""
    given, arms = residuals and residuals(), cohort.fit.design.sample.arms
    causes = [False] + [True] * (given is None and cohort.follow_up.competing is not None)
    alpha, shifts = FALSE_ALARMS / len(causes) / len(arms), []
    dropout, entry = list[Dependence](), list[Dependence]()
    for arm, (own, rows) in enumerate(zip(cohort.row_curves, arms, strict=True)):
        each = [
            _prognosis(cohort, arm, competing, pick(given, rows))
            for competing in causes
            if own.weights @ (own.times.ended & (own.times.event != competing)) > 0
        ]
        if cohort.censoring:
            leaving = cohort.weights.dropouts[arm].full.fitted
        else:
            leaving = cohort.dropout_model(arm).fitted(own.weights)
        dropout += _dependences(cohort, each, leaving, alpha, backwards=False)
        if cohort.follow_up.entry is None:
            continue
        # Backwards in time, entering is dropping out.
        time, start = cohort.follow_up.time[rows], cohort.follow_up.entry[rows]
        sets = RiskSets.of(-start, -time)
        entering = dropout_model(sets, np.zeros(len(time), bool)).fitted(own.weights)
        entry += _dependences(cohort, each, entering, alpha, backwards=True)
        shifts += [_before_entry(cohort, each)] if each and own.times.event.any() else []
    return Selection(dropout, entry, _widest(shifts))


def _prognosis(cohort: Cohort, arm: int, competing: bool, residuals: Array | None) -> Prognosis:
    weighting, own = cohort.fit.weighting, cohort.row_curves[arm]
    residuals = own.martingale_residuals(competing) if residuals is None else residuals
    outcome, weights = np.zeros(len(weighting.weights)), own.weights
    outcome[weighting.plain.arms[arm]] = residuals
    same = not weighting.strata and weighting.problem is weighting.plain
    solution = weighting.solution[arm] if same else ArmWeights(weights)
    fitted = InMemoryArm(weighting.plain, arm, outcome, solution).regression("weights", True)[0]
    penalty = len(weighting.plain.scale) * float(weights @ weights) * (fitted.unit or 1.0)
    predicted = residuals - weights @ residuals - fitted.residuals(penalty)
    events = np.flatnonzero(own.times.ended & (own.times.event != competing))
    hazard = own.any_hazard - own.hazard if competing else own.hazard
    return Prognosis(
        arm, events, hazard, fitted.slope(penalty), predicted / weights[events].sum()
    )


def _dependences(
    cohort: Cohort,
    each: list[Prognosis],
    model: PartialLikelihood,
    alpha: float,
    backwards: bool,
) -> Iterator[Dependence]:
    """Test whether the residuals of a model of dropout go with each prognosis.

    They are uncorrelated with an event's residuals, so the same rows can serve for both.
    """
    fit, sets, leavers, weights = (
        cohort.fit,
        model.model.sets,
        model.model.events,
        model.weights,
    )
    if len(leavers) < FEWEST or not each:
        return
    rows, leaving = fit.design.sample.arms[each[0].arm], weights * model.martingale_residuals
    clusters = pick(fit.design.sample.cluster, rows)
    units = len(leavers) if clusters is None else np.count_nonzero(np.bincount(clusters))
    critical = t_quantiles(alpha, np.array([max(units - 1, 1)]))[0]
    for own in each:
        terms = leaving * own.scores
        if not terms.sum() ** 2 > critical**2 * second_moments(terms[None], clusters).item():
            continue
        shares = own.slope * fit.weighting.plain.points(own.arm).total(leaving) * terms.sum()
        hazard = np.average(model.risk, weights=weights) * model.cumulative_hazard
        before = 0 if sets.start is None else hazard[sets.start[own.events]]
        yield Dependence(
            own.arm,
            fit.design.names[int(shares.argmax())],
            terms.sum() / weights[leavers].sum(),
            cohort.follow_up.time[rows][own.events],
            weights[own.events],
            np.asarray(before) if backwards else hazard[sets.stop[own.events]] - before,
        )


def _before_entry(cohort: Cohort, each: list[Prognosis]) -> tuple[float, float]:
    """Return how much higher an arm's mean log hazard was at the origin than among entrants.

    The frail were more often lost to an event before they could enter. The second value is the
    variance of the logarithm of the arm's hazard.
    """
    first, curve = each[0], cohort.row_curves[each[0].arm]
    weights, start = curve.weights, curve.times.sets.start
    shift = sum(
        (weights * first.scores)
        @ own.scores
        * (weights @ np.append(0, own.hazard).cumsum()[start])
        for own in each
    )
    events = weights[first.events]
    return shift, events @ events / events.sum() ** 2


def _widest(shifts: list[tuple[float, float]]) -> float:
    return max((abs(a - b) / np.sqrt(u + v) for a, u in shifts for b, v in shifts), default=0.0)
