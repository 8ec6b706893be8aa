"""Cautions on how rows enter and leave a cohort."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from decimal import ROUND_CEILING
from functools import partial

import numpy as np

from mbpandas.errors import listing, quoted
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.studies.survival.cautions.curves import MIN_EFFECTIVE, rounded
from mbpandas.studies.survival.cautions.periods import changing_treatment
from mbpandas.studies.survival.estimator.curves import Curve
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.selection import Dependence, Selection, find_selection
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import effective_size

# A bias calls for a caution from this many standard errors on.
MAX_BIAS = 0.4
# Weights for dropout may divide an arm's effective events by this much.
MAX_EVENT_LOSS = 4
# Follow-ups that differ by this factor may be in different units. The closest units, months
# and weeks, differ by 4.3.
UNIT_RATIO = 4


def follow_up_checks(
    cohort: Cohort,
    horizon: float = np.inf,
    residuals: Callable[[], Array] | None = None,
    adjusted: Iterable[str] = (),
    recoded: Collection[str] = (),
) -> tuple[Callable[[], Caution | None], ...]:
    """Return the checks of dropout and entry.

    A model with covariates gives its residuals, and the names of its columns. It does not
    adjust for the fit's covariates that are ``recoded`` in it, as age is by age bands.
    """
    adjusted = (name for name in adjusted if _variable(name) not in recoded)
    get_selection = partial(_selection, cohort, residuals, tuple(adjusted))
    return (
        partial(changing_treatment, cohort),
        partial(informative_dropout, cohort, get_selection, horizon),
        partial(informative_entry, cohort, get_selection, horizon),
        partial(uneven_dropout_weights, cohort, horizon),
        partial(other_time_scale, cohort),
    )


def _selection(
    cohort: Cohort, residuals: Callable[[], Array] | None, adjusted: tuple[str, ...]
) -> Selection:
    find = partial(find_selection, cohort, residuals)
    selection = cohort.memo.once(("selection", residuals), find)
    # Dropout or entry that depends on a model's own covariates does not bias that model.
    adjusted_variables = {_variable(name) for name in adjusted}

    def unadjusted(dependences: list[Dependence]) -> list[Dependence]:
        return [
            dependence
            for dependence in dependences
            if _variable(dependence.column) not in adjusted_variables
        ]

    return replace(
        selection, dropout=unadjusted(selection.dropout), entry=unadjusted(selection.entry)
    )


def _variable(column: str) -> str:
    """Return a column's name without the level of a factor."""
    return column.partition("[")[0]


def _describe_largest_bias(
    cohort: Cohort, process: str, dependences: list[Dependence], horizon: float
) -> str | None:
    """Describe the dependence that biases an arm most, or return None if none matters."""
    biases = [dependence.bias(horizon) for dependence in dependences]
    bias = max(biases, default=0)
    if not bias > MAX_BIAS:
        return None
    worst = dependences[biases.index(bias)]
    arm_name = cohort.fit.design.sample.arm_names[worst.arm]
    return (
        f"In {arm_name}, {process} depends on covariates that also predict an event, most of "
        f"all {quoted(worst.column)}. That biases the hazard there by an estimated {bias:.1f} "
        "standard errors."
    )


def informative_dropout(
    cohort: Cohort, get_selection: Callable[[], Selection], horizon: float
) -> Caution | None:
    """Point out dropout that depends on basis columns which also predict an event."""
    finding = _describe_largest_bias(cohort, "dropout", get_selection().dropout, horizon)
    if not finding:
        return None
    if cohort.censoring is None:
        remedy = "Give survival() those covariates as censoring=, with data=df."
        return caution("informative_dropout", finding, remedy)
    return caution(
        "informative_dropout",
        f"The model in censoring= does not fully explain dropout. {finding}",
        "Add those covariates to censoring=.",
    )


def informative_entry(
    cohort: Cohort, get_selection: Callable[[], Selection], horizon: float
) -> Caution | None:
    """Point out late entry that keeps the rows at risk from being balanced."""
    selection = get_selection()
    finding = _describe_largest_bias(cohort, "the time of entry", selection.entry, horizon)
    if not finding and selection.before_entry > MAX_BIAS:
        finding = (
            "The weights balance the rows that entered, but in one arm more of the high-risk "
            "rows had an event before they could enter. That biases the comparison by an "
            f"estimated {selection.before_entry:.1f} standard errors."
        )
    if not finding:
        return None
    return caution(
        "informative_entry",
        finding,
        "Adjust for the covariates in cox(). For curves, choose a starting time, fit the rows "
        "that are at risk then, and count time from there.",
    )


def uneven_dropout_weights(cohort: Cohort, horizon: float) -> Caution | None:
    """Point out weights for dropout under which a few events count for most of an arm's."""
    if cohort.censoring is None:
        return None
    names = cohort.fit.design.sample.arm_names
    sample_curves = cohort.curves[-len(names) :]  # A published arm would come first.
    for name, row_curve, curve in zip(names, cohort.row_curves, sample_curves, strict=True):
        before = _effective_events_by(row_curve, horizon)
        after = _effective_events_by(curve, horizon)
        if after < before / MAX_EVENT_LOSS:
            return caution(
                "dropout_weights",
                f"In {name}, the weights for dropout cut the effective number of events from "
                f"{before:.1f} to {after:.1f}. A few rows have very large weights, because "
                "the model expected them to drop out and they stayed.",
                "Give censoring= fewer covariates, or cap those that have extreme values.",
            )
    return None


def _effective_events_by(curve: Curve, horizon: float) -> float:
    exit_times = curve.risk_sets.at_exit(curve.times)
    weights = curve.weights[curve.follow_up.ended & (exit_times <= horizon)]
    return effective_size(weights / weights.max()) if weights.any() else 0


def other_time_scale(cohort: Cohort) -> Caution | None:
    """Point out another study whose times seem to be in another unit."""
    if cohort.published is None:
        return None
    sample_end = cohort.follow_up.time.max()
    published_end = cohort.published.time.max()
    if max(sample_end, published_end) < UNIT_RATIO * min(sample_end, published_end):
        return None
    return caution(
        "time_units",
        f"Follow-up ends at {sample_end:.4g} in the sample, and at {published_end:.4g} in the "
        "published rows.",
        "Check that the two are in the same unit.",
    )


def thin_start(cohort: Cohort) -> Caution | None:
    """Point out an arm that has hardly anyone at risk for a while after the first entry."""
    entry = cohort.follow_up.entry
    if entry is None:
        return None
    return cohort.memo.once("entry", partial(_thin_start, cohort, entry))


def _thin_start(cohort: Cohort, entry: Array) -> Caution | None:
    arms = cohort.fit.design.sample.arms
    titles = cohort.titles[-len(arms) :]  # A published arm would come first.
    start_times = []
    thin_arms = []
    for title, curve, rows in zip(titles, cohort.row_curves, arms, strict=True):
        start_time, too_late = _enough_at_risk_from(curve, entry[rows], cohort.origin)
        start_times.append(start_time)
        if too_late:
            thin_arms.append(title)
    if not thin_arms:
        return None
    start = rounded(max(start_times), ROUND_CEILING)
    unit = " days" if cohort.follow_up.in_days else ""
    return caution(
        "thin_risk_set",
        f"Before time {start}, hardly anyone is at risk where "
        f"{listing(thin_arms, quote=False)}. A single event in that period moves the whole "
        "curve, and so does one that was missed because nobody was being followed.",
        f"Start at {start}{unit}: fit only the rows whose follow-up ends after that time, and "
        "raise any earlier entry to it with clip().",
    )


def _enough_at_risk_from(curve: Curve, entry: Array, origin: float) -> tuple[float, bool]:
    """Return the time from which an arm has enough rows at risk, and whether it is too late."""
    sizes = curve.effective_at_risk
    if sizes.max() < MIN_EFFECTIVE:
        return origin, False
    enough_have_entered = float(np.partition(entry, MIN_EFFECTIVE - 1)[MIN_EFFECTIVE - 1])
    start = max(origin, enough_have_entered)
    thin = np.flatnonzero(sizes[: sizes.argmax()] < MIN_EFFECTIVE)
    if thin.size:
        start = max(start, curve.times[thin[-1] + 1])
    if curve.any_hazard[thin].any():
        return start, True
    # The hazard that went unseen is taken to be that of the next period of the same length.
    cumulative_hazard = np.append(0, np.cumsum(curve.any_hazard))
    first, last = curve.times.searchsorted([start, 2 * start - origin], "right")
    unseen = cumulative_hazard[last] - cumulative_hazard[first]
    # It is compared with the cumulative hazard's error where the curve has made half its fall.
    first_half = curve.survival > curve.survival[-1] / 2 + 0.5
    error = np.sqrt(np.sum((curve.any_hazard / sizes.clip(1))[first_half]))
    return start, bool(unseen > MAX_BIAS * error)
