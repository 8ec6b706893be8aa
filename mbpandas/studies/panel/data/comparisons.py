"""Which units are compared, for each cohort in each period (Callaway and Sant'Anna 2021)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, check_choice, check_count, counted, listing
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.utils.number_format import as_text, whole_numbers
from mbpandas.utils.sample import Array

CONTROLS = ("never", "not_yet")


@dataclass(frozen=True)
class Rules:
    """The arguments of ``did`` that decide the comparisons."""

    control: str
    anticipation: int
    lags: int

    @classmethod
    def checked(cls, control: Any, anticipation: Any, lags: Any) -> Rules:
        return cls(
            check_choice("control", control, CONTROLS),
            check_count("anticipation", anticipation, 0),
            check_count("lags", lags, 0),
        )


@dataclass(frozen=True, eq=False)
class AdoptionCohort:
    """The units that are first treated at one time."""

    label: Any
    clock: float  # that time, in the unit of event time
    start: int  # the position of its first treated period
    base_period: int  # and of the period that changes are measured from
    lags: int  # how many periods before that are balanced
    members: Array  # (units,) a mask


@dataclass(frozen=True, eq=False)
class Comparison:
    """Some of a cohort's units and their comparison units. One set of weights serves it."""

    cohort: AdoptionCohort
    periods: list[int]
    controls: Array  # the units' positions
    treated: Array

    @property
    def units(self) -> Array:
        return np.append(self.controls, self.treated)


def find_comparisons(panel: Panel, rules: Rules) -> tuple[list[Comparison], list[str]]:
    """Return the comparisons, with notes on what they leave out."""
    cells, count = panel.cells, panel.outcome.shape[1]
    observed = ~np.isnan(panel.outcome)
    present = observed.any(axis=1)
    known = present & ~np.isnan(panel.treated_at)
    starts = np.where(known, cells.periods.position(panel.treated_at), -np.inf)
    pool, notes = (
        starts >= count,
        _left_out(panel, present & ~known, "whose treatment began in a gap"),
    )
    early = known & (starts <= rules.anticipation)
    notes += _left_out(
        panel,
        early,
        "with no period before treatment" + " and its anticipation" * bool(rules.anticipation),
    )
    if not (treated := known & ~early & ~pool).any():
        raise BalancingError(
            " ".join(
                [
                    f"No unit has periods both before and after {panel.roles['treatment']!r} "
                    "begins.",
                    *notes,
                ]
            )
        )
    if not pool.any():
        pool = starts == starts.max()
        treated &= ~pool
        notes.append(
            "Every unit is treated in the end. Those first treated last, in "
            f"{as_text(cells.periods.labels[int(starts.max())])}, serve only for comparison, "
            "and only until then."
        )
    pool = pool | treated if rules.control == "not_yet" else pool
    found: list[Comparison] = []
    lost, unusable, unmatched = [], np.zeros(len(starts), bool), []
    for cohort in _cohorts(panel, starts, treated, rules):
        usable = observed[:, cohort.base_period - cohort.lags : cohort.base_period + 1].all(
            axis=1
        )
        if panel.places is not None:
            usable &= panel.places[:, cohort.base_period] >= 0
        others = np.where(pool & usable & ~cohort.members, starts - rules.anticipation, -np.inf)
        own, empty = _of_cohort(panel, cohort, observed, cohort.members & usable, others)
        if not any(period >= cohort.start for each in own for period in each.periods):
            lost.append(cohort.label)
            continue
        found += own
        unusable |= (cohort.members | pool & (starts > cohort.start)) & ~usable
        unmatched += [
            f"{as_text(cohort.label)} in {as_text(cells.periods.labels[t])}"
            for t in empty
            if t < starts.max()
        ]
    if not found:
        raise BalancingError(
            " ".join(
                [
                    "No cohort has two comparison units, in two clusters, that are untreated "
                    "and observed both in its base period and after it is treated.",
                    *notes,
                ]
            )
        )
    return found, notes + _gap_notes(panel, found, lost, unusable, unmatched, rules)


def _cohorts(
    panel: Panel, starts: Array, treated: Array, rules: Rules
) -> Iterator[AdoptionCohort]:
    """A number is taken as it is. A date belongs to the first period at or after it."""
    periods = panel.cells.periods
    keys = panel.treated_at if periods.numeric else starts
    for key in whole_numbers(np.unique(keys[treated])).tolist():
        members = treated & (keys == key)
        start = int(starts[members.argmax()])
        base = start - 1 - rules.anticipation
        label, clock = (
            (key, key) if periods.numeric else (periods.labels[start], periods.clock[start])
        )
        yield AdoptionCohort(label, clock, start, base, min(rules.lags, base), members)


def _of_cohort(
    panel: Panel,
    cohort: AdoptionCohort,
    observed: Array,
    members: Array,
    untreated_until: Array,
) -> tuple[list[Comparison], list[int]]:
    """Group a cohort's periods by the units that they compare. Also list those with none."""
    found: dict[bytes, Comparison] = {}
    empty = []
    for period in range(observed.shape[1]):
        if cohort.base_period - cohort.lags <= period <= cohort.base_period:
            continue
        controls = (untreated_until > max(period, cohort.base_period)) & observed[:, period]
        treated = members & observed[:, period]
        key = np.packbits(controls | treated).tobytes()
        if key in found:
            found[key].periods.append(period)
            continue
        units = np.flatnonzero(controls)
        groups = units if panel.cluster is None else panel.cluster[units]
        if treated.any() and groups.size and np.ptp(groups) > 0:
            found[key] = Comparison(cohort, [period], units, np.flatnonzero(treated))
        else:
            empty.append(period)
    return list(found.values()), empty


def _left_out(panel: Panel, mask: Array, why: str) -> list[str]:
    if not mask.any():
        return []
    return [panel.cells.note_on(mask, f"Left out {counted(mask.sum(), 'unit')} {why}")]


def _gap_notes(
    panel: Panel,
    found: list[Comparison],
    lost: list[Any],
    unusable: Array,
    unmatched: list[str],
    rules: Rules,
) -> list[str]:
    notes, observed = [], ~np.isnan(panel.outcome)
    if gaps := int((~observed[observed.any(axis=1)]).sum()):
        notes.append(
            f"The panel has {counted(gaps, 'gap')}. Each effect compares the units that are "
            "observed in both its period and its base period."
        )
    if unusable.any():
        what = "the outcome or a covariate in the base period" + ", or a lag" * bool(rules.lags)
        notes += _left_out(panel, unusable, f"of a cohort's comparisons, for lack of {what}")
    if lost:
        notes.append(
            f"Left out the {'cohorts' if lost[1:] else 'cohort'} of "
            f"{listing(map(as_text, lost), quote=False)}, with nothing to compare after "
            "treatment."
        )
    if unmatched:
        notes.append(
            f"There is nothing to compare for the cohort of {listing(unmatched, quote=False)}."
        )
    if short := {
        as_text(c.cohort.label): c.cohort.lags for c in found if c.cohort.lags < rules.lags
    }:
        counts = listing((f"{lags} for {label}" for label, lags in short.items()), quote=False)
        notes.append(
            f"Some cohorts have fewer than the {counted(rules.lags, 'lag')} to balance: "
            f"{counts}."
        )
    return notes
