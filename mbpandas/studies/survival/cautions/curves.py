"""Cautions on survival curves, and on the figures that are read from them."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial

import numpy as np

from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.sample import Array

# An arm needs this many effective rows at risk, or this many effective events.
FEW = 10


def no_hazard_ratio(error: BalancingError) -> Caution:
    """Return the error of a Cox model that has no finite estimate, as a caution."""
    return Caution("no_hazard_ratio", str(error), "at() and rmst() still compare the arms.")


def omitted_from_curves(cohort: Cohort) -> Caution | None:
    """Check the weights' formula against the martingale residuals of the arms' own curves."""

    def residuals() -> Array:
        return np.concatenate([own.martingale_residuals() for own in cohort.row_curves])

    check = partial(omitted_from_model, cohort.fit, cohort.follow_up.time_name, residuals)
    return cohort.memo.once("omitted", check)


def few_at_risk(cohort: Cohort, horizon: float) -> Caution | None:
    """Point out a time by which censoring has left an arm with very few rows."""
    cases, latest = [], np.inf
    for title, own in zip(cohort.titles, cohort.curves, strict=True):
        sets, sizes = own.times.sets, own.effective_at_risk
        place = int(np.searchsorted(sets.times, horizon))
        # Without censoring, survival is a share, and Wilson's limits hold for any count.
        complete = sets.start is None and own.times.ended[sets.stop <= place].all()
        if complete or (size := np.append(sizes, 0)[place]) >= FEW:
            continue
        rows = np.append(sets.at_risk(np.ones(len(sets.stop))), 0)[place]
        cases.append(f"{rows:.0f} of {title} ({size:.1f} effective)")
        since = slice(0 if sets.start is None else sizes.argmax(), place)
        enough = np.minimum.accumulate(sizes[since]) >= FEW
        latest = min(latest, sets.times[since][enough].max(initial=0))
    if not cases:
        return None
    return caution(
        "few_at_risk",
        f"Very few rows are still at risk at {horizon:g}: {listing(cases, quote=False)}. The "
        "interval then misses too often.",
        f"Choose a time of at most {rounded(latest, ROUND_FLOOR)}."
        if latest
        else "It needs more rows, or more even weights.",
    )


def few_events(cohort: Cohort, horizon: float, any_cause: bool) -> Caution | None:
    """Point out a restricted mean, or a time lost, that rests on very few events."""
    cases, earliest = [], 0.0
    for title, own in zip(cohort.titles, cohort.curves, strict=True):
        sets, events = own.times.sets, own.times.ended if any_cause else own.times.event
        total, squares = (
            np.cumsum(sets.exits(w * events)) for w in (own.weights, own.weights**2)
        )
        sizes = total**2 / np.maximum(squares, 1e-300)
        place = int(np.searchsorted(sets.times, horizon, "right"))
        if (size := np.append(0, sizes)[place]) < FEW:
            cases.append(
                f"{events[sets.stop <= place].sum()} in {title} ({size:.1f} effective)"
            )
            later = np.minimum.accumulate(sizes[::-1])[::-1] >= FEW
            earliest = max(earliest, sets.times[later].min(initial=np.inf))
    if not cases:
        return None
    call, figure = ("at", "a restricted mean") if any_cause else ("risk", "the time lost")
    remedy = f"Use {call}({horizon:g}), whose interval allows for few events"
    if earliest <= min(own.times.sets.times[-1] for own in cohort.curves):
        remedy += f", or a time of at least {rounded(earliest, ROUND_CEILING)}"
    return caution(
        "few_events",
        f"There are very few events up to {horizon:g}: {listing(cases, quote=False)}. The "
        f"interval of {figure} then misses too often.",
        f"{remedy}.",
    )


def rounded(time: float, direction: str) -> str:
    """Write a time to four digits, rounded up or down."""
    return (
        f"{Context(prec=4, rounding=direction).create_decimal(repr(float(time))).normalize():f}"
    )
