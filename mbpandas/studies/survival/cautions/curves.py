"""Cautions on survival curves, and on the figures that are read from them."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial

import numpy as np

from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.studies.survival.estimator.curves import Curve
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# An arm needs this many effective rows at risk, or this many effective events.
MIN_EFFECTIVE = 10


def use_the_curves(cohort: Cohort) -> str:
    """Name the comparisons that need no hazard ratio.

    With competing events, ``at`` and ``rmst`` would mix the cause of interest with the others.
    """
    methods = "at() and rmst()"
    if cohort.follow_up.competing is not None:
        methods = "risk() and time_lost()"
    remedy = f"{methods} still compare the arms."
    if cohort.parameters.contrasts:
        return remedy
    return f"After fit(..., target=) with the arms as its treatment, {remedy}"


def no_hazard_ratio(cohort: Cohort, error: BalancingError) -> Caution:
    """Return the error of a Cox model that has no finite estimate, as a caution."""
    return Caution("no_hazard_ratio", str(error), use_the_curves(cohort))


def omitted_from_curves(cohort: Cohort) -> Caution | None:
    """Check the weights' formula against the martingale residuals of the arms' own curves."""

    def residuals() -> Array:
        return np.concatenate([curve.martingale_residuals() for curve in cohort.row_curves])

    check = partial(omitted_from_model, cohort.fit, cohort.follow_up.time_name, residuals)
    return cohort.memo.once("omitted", check)


def few_at_risk(cohort: Cohort, horizon: float) -> Caution | None:
    """Point out a time by which censoring has left an arm with very few rows."""
    cases = []
    latest_safe = np.inf
    for title, curve in zip(cohort.titles, cohort.curves, strict=True):
        risk_sets = curve.risk_sets
        position = int(np.searchsorted(curve.times, horizon))
        # Without censoring, survival is a share, and Wilson's limits hold for any count.
        if risk_sets.start is None and curve.follow_up.ended[risk_sets.stop <= position].all():
            continue
        sizes = curve.effective_at_risk
        size = np.append(sizes, 0)[position]
        if size >= MIN_EFFECTIVE:
            continue
        rows = np.append(risk_sets.at_risk(np.ones(len(risk_sets.stop))), 0)[position]
        cases.append(f"{rows:.0f} in the arm {title} ({size:.1f} effective)")
        # With late entry the risk set grows at first, so the search begins at its peak.
        peak = 0 if risk_sets.start is None else sizes.argmax()
        enough = np.minimum.accumulate(sizes[peak:position]) >= MIN_EFFECTIVE
        latest_safe = min(latest_safe, curve.times[peak:position][enough].max(initial=0))
    if not cases:
        return None
    if latest_safe:
        remedy = f"Choose a time of at most {rounded(latest_safe, ROUND_FLOOR)}."
    else:
        remedy = "The analysis needs more rows, or more even weights."
    return caution(
        "few_at_risk",
        f"Very few rows are still at risk at time {horizon:g}: {listing(cases, quote=False)}. "
        "The confidence interval then misses the true value too often.",
        remedy,
    )


def few_events(cohort: Cohort, horizon: float, any_cause: bool) -> Caution | None:
    """Point out a restricted mean, or a time lost, that rests on very few events."""
    cases = []
    earliest_safe = 0.0
    for title, curve in zip(cohort.titles, cohort.curves, strict=True):
        events = curve.follow_up.ended if any_cause else curve.follow_up.event
        sizes = _effective_events(curve, events)
        position = int(np.searchsorted(curve.times, horizon, "right"))
        size = np.append(0, sizes)[position]
        if size < MIN_EFFECTIVE:
            count = events[curve.risk_sets.stop <= position].sum()
            cases.append(f"{count} in the arm {title} ({size:.1f} effective)")
            enough_from_then = np.minimum.accumulate(sizes[::-1])[::-1] >= MIN_EFFECTIVE
            earliest_safe = max(
                earliest_safe, curve.times[enough_from_then].min(initial=np.inf)
            )
    if not cases:
        return None
    method = "at" if any_cause else "risk"
    measure = "a restricted mean" if any_cause else "the time lost"
    remedy = f"Use {method}({horizon:g}), whose interval allows for few events"
    if earliest_safe <= min(curve.times[-1] for curve in cohort.curves):
        remedy += f", or a time of at least {rounded(earliest_safe, ROUND_CEILING)}"
    return caution(
        "few_events",
        f"There are very few events up to time {horizon:g}: {listing(cases, quote=False)}. The "
        f"confidence interval of {measure} then misses the true value too often.",
        f"{remedy}.",
    )


def _effective_events(curve: Curve, events: Array) -> Array:
    """Return the effective number of events up to each of a curve's times."""
    totals = np.cumsum(curve.risk_sets.exits(curve.weights * events))
    squares = np.cumsum(curve.risk_sets.exits(curve.weights**2 * events))
    return totals**2 / np.maximum(squares, 1e-300)


def rounded(time: float, direction: str) -> str:
    """Write a time to four digits, rounded up or down."""
    digits = Context(prec=4, rounding=direction).create_decimal(repr(float(time)))
    return f"{digits.normalize():f}"
