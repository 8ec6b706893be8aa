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
from mbpandas.studies.survival.estimator.risk_sets import RiskSets, reverse_cumsum
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array, pick
from mbpandas.weighting.problem import ArmWeights

# This is the chance, over all arms, that random dropout or entry is reported as informative.
FALSE_ALARMS = 0.01
# With fewer dropouts, or late entries, an arm is not tested.
MIN_TRANSITIONS = 10


@dataclass(frozen=True, eq=False)
class Prognosis:
    """One cause's log hazard in one arm, as far as the basis predicts it."""

    arm: int
    events: Array  # the arm's rows that end in this cause
    hazard: Array  # at the times of the arm's curve
    slope: Array
    scores: Array  # each row's predicted log hazard, less the mean


@dataclass(frozen=True, eq=False)
class Transitions:
    """Dropout, or late entry, in one arm."""

    weights: Array  # of the rows that drop out, or enter late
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
    """The evidence that dropout or late entry biases a cohort."""

    dropout: list[Dependence]
    entry: list[Dependence]
    before_entry: float  # the bias of a comparison, in SEs, from the events that precede entry


def find_selection(cohort: Cohort, residuals: Callable[[], Array] | None) -> Selection:
    """Look at the curves, or at what a model with those ``residuals`` has not adjusted for."""
    model_residuals = None if residuals is None else residuals()
    arms = cohort.fit.design.sample.arms
    # A model's residuals are for the cause of interest alone. Curves depend on the others too.
    competing_flags = [False]
    if model_residuals is None and cohort.follow_up.competing is not None:
        competing_flags.append(True)
    alpha = FALSE_ALARMS / len(competing_flags) / len(arms)

    dropout: list[Dependence] = []
    entry: list[Dependence] = []
    shifts = []
    for arm, (curve, rows) in enumerate(zip(cohort.row_curves, arms, strict=True)):
        prognoses = [
            _prognosis(cohort, arm, competing, pick(model_residuals, rows))
            for competing in competing_flags
            if curve.weights @ _has_cause(curve, competing) > 0
        ]
        dropout += _dependences(cohort, prognoses, _dropping_out(cohort, arm), alpha)
        if cohort.follow_up.entry is None:
            continue
        entry += _dependences(cohort, prognoses, _entering(curve), alpha)
        if prognoses and curve.follow_up.event.any():
            shifts.append(_shift_before_entry(curve, prognoses))
    return Selection(dropout, entry, _largest_difference(shifts))


def _has_cause(curve: Curve, competing: bool) -> Array:
    """Mark the rows that end in the cause of interest, or else in a competing one."""
    return curve.follow_up.ended & (curve.follow_up.event != competing)


def _prognosis(cohort: Cohort, arm: int, competing: bool, residuals: Array | None) -> Prognosis:
    """Regress one cause's martingale residuals on the basis, within an arm."""
    weighting = cohort.fit.weighting
    curve = cohort.row_curves[arm]
    weights = curve.weights
    if residuals is None:
        residuals = curve.martingale_residuals(competing)
    outcome = np.zeros(len(weighting.weights))
    outcome[weighting.plain.arms[arm]] = residuals

    solved_on_plain_basis = not weighting.strata and weighting.problem is weighting.plain
    solution = weighting.solution[arm] if solved_on_plain_basis else ArmWeights(weights)
    arm_data = InMemoryArm(weighting.plain, arm, outcome, solution)
    regression = arm_data.regression("weights", True)[0]
    penalty = len(weighting.plain.scale) * float(weights @ weights) * (regression.unit or 1.0)
    predicted = residuals - weights @ residuals - regression.residuals(penalty)

    events = np.flatnonzero(_has_cause(curve, competing))
    hazard = curve.any_hazard - curve.hazard if competing else curve.hazard
    scores = predicted / weights[events].sum()
    return Prognosis(arm, events, hazard, regression.slope(penalty), scores)


def _dropping_out(cohort: Cohort, arm: int) -> Transitions:
    """Return the dropouts of an arm, net of any model of them."""
    curve = cohort.row_curves[arm]
    risk_sets = curve.risk_sets
    ended = curve.follow_up.ended
    dropouts = ~ended & (risk_sets.stop < len(risk_sets.times))
    hazard = risk_sets.exits(curve.weights * dropouts) * curve.per_survivor
    if cohort.censoring:
        fitted = cohort.weights.dropouts[arm].full.fitted
        dropouts = fitted.model.events
        residuals = fitted.martingale_residuals
    else:
        # A row is not at risk of dropping out at the time of its event.
        at_risk_of_dropout = replace(risk_sets, stop=risk_sets.stop - ended)
        residuals = dropouts - at_risk_of_dropout.while_at_risk(hazard)
    exposure = partial(_hazard_before_exit, risk_sets, hazard)
    return Transitions(curve.weights[dropouts], curve.weights * residuals, exposure)


def _hazard_before_exit(risk_sets: RiskSets, hazard: Array, rows: Array) -> Array:
    before_exit = RiskSets(
        risk_sets.times, risk_sets.stop[rows] - 1, pick(risk_sets.start, rows)
    )
    return before_exit.while_at_risk(hazard)


def _entering(curve: Curve) -> Transitions:
    """Return the late entries of an arm. Backwards in time, entering is dropping out."""
    risk_sets = curve.risk_sets
    hazard = curve.entering[:-1] * curve.per_risk_set
    later_hazard = np.append(reverse_cumsum(hazard), 0)
    return Transitions(
        weights=curve.weights[np.asarray(risk_sets.start) > 0],
        residuals=curve.weights * (1 - risk_sets.while_at_risk(hazard)),
        exposure=lambda rows: later_hazard[risk_sets.stop[rows]],
    )


def _dependences(
    cohort: Cohort, prognoses: list[Prognosis], transitions: Transitions, alpha: float
) -> Iterator[Dependence]:
    """Test whether the residuals of dropout, or of entry, go with each prognosis.

    They are uncorrelated with an event's residuals, so the same rows can serve for both.
    """
    if len(transitions.weights) < MIN_TRANSITIONS or not prognoses:
        return
    fit = cohort.fit
    arm = prognoses[0].arm
    rows = fit.design.sample.arms[arm]
    clusters = pick(fit.design.sample.cluster, rows)
    units = (
        len(transitions.weights)
        if clusters is None
        else np.count_nonzero(np.bincount(clusters))
    )
    critical = t_quantiles(alpha, np.array([max(units - 1, 1)]))[0]
    by_column = None  # This takes a pass over the basis, so it waits until it is needed.
    for prognosis in prognoses:
        terms = transitions.residuals * prognosis.scores
        total = terms.sum()
        variance = second_moments(terms[None], clusters)
        if not total**2 > critical**2 * variance:
            continue
        if by_column is None:
            by_column = fit.weighting.plain.points(arm).total(transitions.residuals)
        strongest = int(np.argmax(prognosis.slope * by_column * total))
        yield Dependence(
            arm,
            column=fit.design.names[strongest],
            covariance=total / transitions.weights.sum(),
            times=cohort.follow_up.time[rows][prognosis.events],
            weights=cohort.row_curves[arm].weights[prognosis.events],
            exposure=transitions.exposure(prognosis.events),
        )


@dataclass(frozen=True)
class _Shift:
    """How much higher an arm's mean log hazard was at the origin than among its entrants."""

    size: float
    variance: float  # of that estimate
    hazard_variance: float  # of the logarithm of the arm's hazard


def _shift_before_entry(curve: Curve, prognoses: list[Prognosis]) -> _Shift:
    """Estimate an arm's shift: rows at high risk more often had an event before entering."""
    weights = curve.weights
    yet_to_enter = reverse_cumsum(curve.entering)[1:]
    lost = sum(prognosis.scores * (yet_to_enter @ prognosis.hazard) for prognosis in prognoses)
    of_interest = prognoses[0]
    event_weights = weights[of_interest.events]
    inverse_events = event_weights @ event_weights / event_weights.sum() ** 2
    # The shift is a covariance of two fitted scores. Each one's slope, in standard deviations
    # of the other, has a variance of about 1 over the events.
    variance = 4 * inverse_events * float((weights * lost) @ lost)
    return _Shift(float((weights * of_interest.scores) @ lost), variance, inverse_events)


def _largest_difference(shifts: list[_Shift]) -> float:
    """Return the largest difference between two arms that is beyond chance, in SEs."""
    critical = t_quantiles(FALSE_ALARMS, np.array([np.inf]))[0]
    biases = []
    for first, second in combinations(shifts, 2):
        difference = first.size - second.size
        if difference**2 > critical**2 * (first.variance + second.variance):
            error = np.sqrt(first.hazard_variance + second.hazard_variance)
            biases.append(abs(difference) / error)
    return max(biases, default=0.0)
