"""Estimate how far dropout and late entry bias a cohort's curves, through its covariates.

Either changes who is at risk. That matters if it goes with the prognosis: the part of an
event's log hazard that the basis predicts, found by regressing martingale residuals on it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.studies.survival.estimator.curves import Curve
from mbpandas.studies.survival.estimator.risk_sets import RiskSets, from_the_end
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array, pick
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
class Movement:
    """Dropout, or late entry, in one arm."""

    weights: Array  # of the rows that move
    residuals: Array  # every row's martingale residual, times its weight
    exposure: Callable[[Array], Array]  # gives some rows' `Dependence.exposure`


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
        dropout += _dependences(cohort, each, _dropping_out(cohort, arm), alpha)
        if cohort.follow_up.entry is None:
            continue
        entry += _dependences(cohort, each, _entering(own), alpha)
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


def _dropping_out(cohort: Cohort, arm: int) -> Movement:
    """Return the dropouts of an arm, net of any model of them."""
    own = cohort.row_curves[arm]
    sets, ended = own.times.sets, own.times.ended
    moved = ~ended & (sets.stop < len(sets.times))
    hazard = sets.exits(own.weights * moved) * own.per_survivor
    if cohort.censoring:
        model = cohort.weights.dropouts[arm].full.fitted
        moved, residuals = model.model.events, model.martingale_residuals
    else:  # A row is not at risk of dropping out at the time of its event.
        residuals = moved - replace(sets, stop=sets.stop - ended).while_at_risk(hazard)
    before = partial(_hazard_before_exit, sets, hazard)
    return Movement(own.weights[moved], own.weights * residuals, before)


def _hazard_before_exit(sets: RiskSets, hazard: Array, rows: Array) -> Array:
    return RiskSets(sets.times, sets.stop[rows] - 1, pick(sets.start, rows)).while_at_risk(
        hazard
    )


def _entering(own: Curve) -> Movement:
    """Return the late entries of an arm. Backwards in time, entering is dropping out."""
    sets = own.times.sets
    hazard = own.entering[:-1] * own.per_risk_set
    later = np.append(from_the_end(hazard), 0)
    return Movement(
        own.weights[np.asarray(sets.start) > 0],
        own.weights * (1 - sets.while_at_risk(hazard)),
        lambda rows: later[sets.stop[rows]],
    )


def _dependences(
    cohort: Cohort, each: list[Prognosis], moves: Movement, alpha: float
) -> Iterator[Dependence]:
    """Test whether the residuals of dropout, or of entry, go with each prognosis.

    They are uncorrelated with an event's residuals, so the same rows can serve for both.
    """
    if len(moves.weights) < FEWEST or not each:
        return
    fit, arm = cohort.fit, each[0].arm
    rows, weights = fit.design.sample.arms[arm], cohort.row_curves[arm].weights
    clusters = pick(fit.design.sample.cluster, rows)
    units = len(moves.weights) if clusters is None else np.count_nonzero(np.bincount(clusters))
    critical, by_column = t_quantiles(alpha, np.array([max(units - 1, 1)]))[0], None
    for own in each:
        terms = moves.residuals * own.scores
        if not (total := terms.sum()) ** 2 > critical**2 * second_moments(
            terms[None], clusters
        ):
            continue
        if by_column is None:
            by_column = fit.weighting.plain.points(arm).total(moves.residuals)
        yield Dependence(
            arm,
            fit.design.names[int(np.argmax(own.slope * by_column * total))],
            total / moves.weights.sum(),
            cohort.follow_up.time[rows][own.events],
            weights[own.events],
            moves.exposure(own.events),
        )


@dataclass(frozen=True)
class _Shift:
    """How much higher an arm's mean log hazard was at the origin than among its entrants."""

    size: float
    variance: float  # of that estimate
    hazard_variance: float  # of the logarithm of the arm's hazard


def _before_entry(cohort: Cohort, each: list[Prognosis]) -> _Shift:
    """The frail were more often lost to an event before they could enter."""
    first, curve = each[0], cohort.row_curves[each[0].arm]
    weights = curve.weights
    waiting = from_the_end(curve.entering)[1:]  # The weight yet to enter.
    lost = sum(own.scores * (waiting @ own.hazard) for own in each)
    events = weights[first.events]
    inverse_events = events @ events / events.sum() ** 2
    # The shift is a covariance of two fitted scores. Each one's slope, in standard deviations
    # of the other, has a variance of about 1 over the events.
    variance = 4 * inverse_events * float((weights * lost) @ lost)
    return _Shift(float((weights * first.scores) @ lost), variance, inverse_events)


def _widest(shifts: list[_Shift]) -> float:
    """Return the largest difference between two arms that is beyond chance, in SEs."""
    critical = t_quantiles(FALSE_ALARMS, np.array([np.inf]))[0]
    return max(
        (
            abs(a.size - b.size) / np.sqrt(a.hazard_variance + b.hazard_variance)
            for a, b in combinations(shifts, 2)
            if (a.size - b.size) ** 2 > critical**2 * (a.variance + b.variance)
        ),
        default=0.0,
    )
