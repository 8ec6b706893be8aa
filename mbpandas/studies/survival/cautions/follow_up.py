"""Cautions on how rows enter and leave a cohort."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from decimal import ROUND_CEILING
from functools import partial

import numpy as np

from mbpandas.errors import listing, quoted
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.studies.survival.cautions.curves import FEW, rounded
from mbpandas.studies.survival.estimator.curves import Curve
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.selection import Dependence, Selection, find_selection
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import effective_size

# A bias calls for a caution from this many standard errors on.
MATTERS = 0.4
# Weights for dropout may divide an arm's effective events by this much.
MOST_LOSS = 4
# Weeks and months are the closest units, at 4.3 to 1.
OTHER_UNIT = 4


def follow_up_checks(
    cohort: Cohort,
    horizon: float = np.inf,
    residuals: Callable[[], Array] | None = None,
    adjusted: Iterable[str] = (),
) -> tuple[Callable[[], Caution | None], ...]:
    """Return the checks of dropout and entry.

    A model with covariates gives its residuals, and the names of its columns.
    """
    found = partial(_selection, cohort, residuals, tuple(adjusted))
    return (
        partial(informative_dropout, cohort, found, horizon),
        partial(informative_entry, cohort, found, horizon),
        partial(uneven_dropout_weights, cohort, horizon),
        partial(other_time_scale, cohort),
    )


def _selection(
    cohort: Cohort, residuals: Callable[[], Array] | None, adjusted: tuple[str, ...]
) -> Selection:
    found = cohort.memo.once(
        ("selection", residuals), partial(find_selection, cohort, residuals)
    )
    # A model may be selected on its own covariates. What they leave in one arm is no such bias.
    known = {name.partition("[")[0] for name in adjusted}
    dropout, entry = (
        [own for own in each if own.column.partition("[")[0] not in known]
        for each in (found.dropout, found.entry)
    )
    return replace(found, dropout=dropout, entry=entry)


def _worst(cohort: Cohort, what: str, found: list[Dependence], horizon: float) -> str | None:
    sizes = [own.bias(horizon) for own in found]
    if not (size := max(sizes, default=0)) > MATTERS:
        return None
    worst = found[sizes.index(size)]
    return (
        f"In {cohort.fit.design.sample.arm_names[worst.arm]}, {what} depends on covariates "
        f"that also predict an event, most of all {quoted(worst.column)}. That is estimated to "
        f"bias its hazard by {size:.1f} standard errors."
    )


def informative_dropout(
    cohort: Cohort, found: Callable[[], Selection], horizon: float
) -> Caution | None:
    """Point out dropout that depends on basis columns which also predict an event."""
    if not (finding := _worst(cohort, "dropout", found().dropout, horizon)):
        return None
    if cohort.censoring is None:
        remedy = "Give survival() those covariates as censoring=, with data=df."
        return caution("informative_dropout", finding, remedy)
    return caution(
        "informative_dropout",
        f"The model of dropout leaves something out. {finding}",
        "Add those covariates to censoring=.",
    )


def informative_entry(
    cohort: Cohort, found: Callable[[], Selection], horizon: float
) -> Caution | None:
    """Point out late entry that keeps the rows at risk from being balanced."""
    finding = _worst(cohort, "the time of entry", found().entry, horizon)
    if not finding and (size := found().before_entry) > MATTERS:
        finding = (
            "The weights balance the rows that entered, but one arm lost more of its frail "
            "rows to events before entry. That is estimated to bias the comparison by "
            f"{size:.1f} standard errors."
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
    arms = cohort.curves[len(cohort.curves) - len(cohort.row_curves) :]
    names = cohort.fit.design.sample.arm_names if cohort.censoring else ()
    for name, *curves in zip(names, cohort.row_curves, arms, strict=False):
        counted = [
            c.weights[c.times.ended & (c.times.sets.at_exit(c.times.sets.times) <= horizon)]
            for c in curves
        ]
        before, after = (effective_size(w / w.max()) if w.any() else 0 for w in counted)
        if after < before / MOST_LOSS:
            return caution(
                "dropout_weights",
                f"In {name}, the weights for dropout leave {after:.1f} effective events of "
                f"{before:.1f}: a few rows stayed that the model expected to drop out.",
                "Give censoring= fewer covariates, or cap those that have extreme values.",
            )
    return None


def other_time_scale(cohort: Cohort) -> Caution | None:
    """Point out another study whose times seem to be in another unit."""
    if cohort.published is None:
        return None
    ours, theirs = cohort.follow_up.time.max(), cohort.published.time.max()
    if max(ours, theirs) < OTHER_UNIT * min(ours, theirs):
        return None
    return caution(
        "time_units",
        f"Follow-up ends at {ours:.4g} in the sample, and at {theirs:.4g} in the published "
        "rows.",
        "Check that the two are in the same unit.",
    )


def thin_start(cohort: Cohort) -> Caution | None:
    """Point out an arm that has hardly anyone at risk for a while after the first entry."""
    if (entry := cohort.follow_up.entry) is None:
        return None
    return cohort.memo.once("entry", partial(_thin_start, cohort, entry))


def _thin_start(cohort: Cohort, entry: Array) -> Caution | None:
    first = len(cohort.curves) - len(cohort.row_curves)
    arms = zip(
        cohort.titles[first:], cohort.row_curves, cohort.fit.design.sample.arms, strict=True
    )
    found = {title: _filled(own, entry[rows], cohort.origin) for title, own, rows in arms}
    if not (thin := [title for title, (_, matters) in found.items() if matters]):
        return None
    start = rounded(max(time for time, _ in found.values()), ROUND_CEILING)
    return caution(
        "thin_risk_set",
        f"Before {start}, hardly anyone is at risk where {listing(thin, quote=False)}. One "
        "event then, or one that nobody was present to show, moves the whole curve.",
        f"Start at {start}{' days' * cohort.follow_up.in_days}: fit the rows whose time is "
        "later, and raise their earlier entries to it with clip().",
    )


def _filled(own: Curve, entry: Array, origin: float) -> tuple[float, bool]:
    """Return the time from which an arm has enough rows at risk, and whether it is too late."""
    times, sizes = own.times.sets.times, own.effective_at_risk
    if sizes.max() < FEW:
        return origin, False
    thin = np.flatnonzero(sizes[: sizes.argmax()] < FEW)
    filled = max(origin, float(np.partition(entry, FEW - 1)[FEW - 1]))
    filled = max(filled, times[thin[-1] + 1]) if thin.size else filled
    if own.any_hazard[thin].any():
        return filled, True
    # The hazard that went unseen is taken to be that of the next stretch of the same length.
    hazard = np.append(0, np.cumsum(own.any_hazard))
    unseen = np.diff(hazard[times.searchsorted([filled, 2 * filled - origin], "right")])[0]
    error = np.sqrt(
        np.sum((own.any_hazard / sizes.clip(1))[own.survival > own.survival[-1] / 2 + 0.5])
    )
    return filled, bool(unseen > MATTERS * error)
