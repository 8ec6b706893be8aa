"""Which units are compared, for each cohort in each period (Callaway and Sant'Anna 2021)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, check_choice, check_count, counted, listing
from mbpandas.studies.panel.data.long_frame import Panel
from mbpandas.studies.panel.data.unrecorded import unrecorded_in, unrecorded_notes
from mbpandas.utils.number_format import as_text
from mbpandas.utils.sample import Array

CONTROLS = ("never", "not_yet")


@dataclass(frozen=True)
class ComparisonRules:
    """The arguments of ``did`` that decide the comparisons."""

    control: str
    anticipation: int
    lags: int

    @classmethod
    def checked(cls, control: Any, anticipation: Any, lags: Any) -> ComparisonRules:
        return cls(
            check_choice("control", control, CONTROLS),
            check_count("anticipation", anticipation, 0),
            check_count("lags", lags, 0),
        )


@dataclass(frozen=True, eq=False)
class AdoptionCohort:
    """The units that are first treated at one time."""

    label: Any
    scaled_time: float  # that time, in the unit of event time
    start: int  # the position of its first treated period
    base_period: int  # the position of the period that changes are measured from
    lags: int  # how many periods before that are balanced
    members: Array  # (units,) a mask

    @property
    def first_lag(self) -> int:
        """The position of the earliest period that is balanced, or of the base period."""
        return self.base_period - self.lags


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


def cohorts_of(comparisons: list[Comparison]) -> list[AdoptionCohort]:
    """Return the cohorts of some comparisons, each once and in order."""
    return list(dict.fromkeys(comparison.cohort for comparison in comparisons))


def find_comparisons(
    panel: Panel, rules: ComparisonRules
) -> tuple[list[Comparison], list[str]]:
    """Return the comparisons, with notes on what they leave out."""
    observed = ~np.isnan(panel.outcome)
    starts, treated, control_pool, notes = _classify_units(panel, observed, rules)
    period_labels = panel.grid.periods.labels
    last_start = starts.max()
    comparisons: list[Comparison] = []
    incomplete_units = np.zeros(len(starts), bool)
    dropped_cohorts = []
    empty_cells = []
    unrecorded: dict[str, dict[Any, int]] = {}
    for cohort in _cohorts(panel, starts, treated, rules):
        groups = cohort.members, control_pool & (starts > cohort.start)
        for name in unrecorded_in(panel, cohort.base_period, observed, groups):
            unrecorded.setdefault(name, {})[cohort.label] = cohort.base_period
        complete = _has_baseline(panel, cohort, observed)
        eligible = control_pool & complete & ~cohort.members
        untreated_until = np.where(eligible, starts - rules.anticipation, -np.inf)
        of_cohort, empty_periods = _cohort_comparisons(
            panel, cohort, observed, cohort.members & complete, untreated_until
        )
        if not any(max(comparison.periods) >= cohort.start for comparison in of_cohort):
            dropped_cohorts.append(cohort.label)
            continue
        comparisons += of_cohort
        candidates = cohort.members | (control_pool & (starts > cohort.start))
        incomplete_units |= candidates & ~complete
        for period in empty_periods:
            # An earlier note covers the periods in which every unit is treated.
            if period < last_start:
                empty_cells.append(
                    f"cohort {as_text(cohort.label)} in period {as_text(period_labels[period])}"
                )
    causes = _lost_to_covariates_notes(panel) or unrecorded_notes(panel, unrecorded)
    if not comparisons and causes:
        raise BalancingError(" ".join(["No cohort can be compared.", *causes]))
    notes += causes
    if not comparisons:
        reason = (
            "No cohort has enough comparison units. A cohort needs at least two, from "
            "different clusters, that are untreated and observed both in its base period and "
            "after its treatment begins."
        )
        raise BalancingError(" ".join([reason, *notes]))
    notes += _missing_data_notes(panel, observed, incomplete_units, rules)
    notes += _empty_cell_notes(dropped_cohorts, empty_cells)
    notes += _short_lag_notes(comparisons, rules)
    return comparisons, notes


def _classify_units(
    panel: Panel, observed: Array, rules: ComparisonRules
) -> tuple[Array, Array, Array, list[str]]:
    """Decide which units belong to a cohort, and which may serve for comparison.

    Return the position of each unit's first treated period, those two masks, and notes.
    """
    periods = panel.grid.periods
    has_outcome = observed.any(axis=1)
    has_start = has_outcome & ~np.isnan(panel.treated_at)
    notes = _left_out(panel, has_outcome & ~has_start, "whose treatment began in a gap")
    starts = np.where(has_start, periods.position(panel.treated_at), -np.inf)

    too_early = has_start & (starts <= rules.anticipation)
    why = "with no period before treatment"
    if rules.anticipation:
        why += ", once anticipation is allowed for"
    notes += _left_out(panel, too_early, why)

    control_pool = starts >= len(periods.times)
    treated = has_start & ~too_early & ~control_pool
    if not treated.any():
        reason = (
            f"No unit has periods both before and after {panel.roles['treatment']!r} begins."
        )
        raise BalancingError(" ".join([reason, *notes]))
    if not control_pool.any():
        last_start = starts.max()
        control_pool = starts == last_start
        treated &= ~control_pool
        notes.append(
            f"{_why_all_are_treated(panel)} The last units to start treatment, in "
            f"{as_text(periods.labels[int(last_start)])}, are used only as comparison units, "
            "and only before that period."
        )
    if rules.control == "not_yet":
        control_pool |= treated
    return starts, treated, control_pool, notes


def _never_treated(panel: Panel) -> Array:
    """Mark the units that the frame shows no treatment for, whether or not they are usable."""
    return np.asarray(panel.grid.has_rows & (panel.treated_at > panel.grid.periods.times[-1]))


def _why_all_are_treated(panel: Panel) -> str:
    """Say why no never-treated unit is there to compare with."""
    lost = _never_treated(panel)
    if not lost.any():
        if panel.grid.has_rows.all():
            return "Every unit is treated in the end."
        return f"Every unit that has a value of {panel.roles['time']!r} is treated in the end."
    finding = f"No never-treated unit is left: {counted(lost.sum(), 'unit')} had to be left out"
    if names := [name for name, units in panel.lacking.items() if units[lost].any()]:
        return f"{finding} for missing values of {listing(names)}. Fill those in to use them."
    return f"{finding} for having no outcome with a weight above 0."


def _lost_to_covariates_notes(panel: Panel) -> list[str]:
    """Name the covariates that no never-treated unit has in any period."""
    never = _never_treated(panel)
    names = [name for name, known in panel.recorded.items() if not known[never].any()]
    if not (names and never.any()) or panel.covariate_rows is None:
        return []
    if (panel.covariate_rows[never] >= 0).any():  # The missing values were filled in.
        return []
    return [
        f"Every never-treated unit has only missing values of {listing(names)}. Fill those "
        "in, or leave that out of the formula."
    ]


def _cohorts(
    panel: Panel, starts: Array, treated: Array, rules: ComparisonRules
) -> Iterator[AdoptionCohort]:
    """Group the treated units by the time of their first treatment."""
    periods = panel.grid.periods
    for time in np.unique(panel.treated_at[treated]).tolist():
        members = treated & (panel.treated_at == time)
        start = int(starts[members.argmax()])
        base_period = start - 1 - rules.anticipation
        yield AdoptionCohort(
            label=periods.label_at(time),
            scaled_time=time,
            start=start,
            base_period=base_period,
            lags=min(rules.lags, base_period),
            members=members,
        )


def _has_baseline(panel: Panel, cohort: AdoptionCohort, observed: Array) -> Array:
    """Mark the units that have the outcomes and covariates that a cohort is balanced on."""
    baseline = observed[:, cohort.first_lag : cohort.base_period + 1]
    complete = np.asarray(baseline.all(axis=1))
    if panel.covariate_rows is not None:
        complete &= panel.covariate_rows[:, cohort.base_period] >= 0
    return complete


def _cohort_comparisons(
    panel: Panel,
    cohort: AdoptionCohort,
    observed: Array,
    members: Array,
    untreated_until: Array,
) -> tuple[list[Comparison], list[int]]:
    """Group a cohort's periods by the units that they compare.

    Also return the periods in which there are too few units to compare.
    """
    by_units: dict[bytes, Comparison] = {}
    empty_periods = []
    for period in range(observed.shape[1]):
        if cohort.first_lag <= period <= cohort.base_period:
            continue
        is_control = (untreated_until > max(period, cohort.base_period)) & observed[:, period]
        is_treated = members & observed[:, period]
        key = np.packbits(is_control | is_treated).tobytes()
        if key in by_units:
            by_units[key].periods.append(period)
            continue
        controls = np.flatnonzero(is_control)
        clusters = controls if panel.cluster is None else panel.cluster[controls]
        has_two_clusters = clusters.size > 0 and np.ptp(clusters) > 0
        if is_treated.any() and has_two_clusters:
            by_units[key] = Comparison(cohort, [period], controls, np.flatnonzero(is_treated))
        else:
            empty_periods.append(period)
    return list(by_units.values()), empty_periods


def _left_out(panel: Panel, mask: Array, why: str) -> list[str]:
    if not mask.any():
        return []
    return [panel.grid.note_on(mask, f"Left out {counted(mask.sum(), 'unit')} {why}")]


def _missing_data_notes(
    panel: Panel, observed: Array, incomplete_units: Array, rules: ComparisonRules
) -> list[str]:
    notes = []
    gaps = int((~observed[observed.any(axis=1)]).sum())
    if gaps:
        notes.append(
            f"The panel has {counted(gaps, 'gap')}. Each effect compares the units that are "
            "observed in both its period and its base period."
        )
    why = (
        "from a cohort's comparisons, because the outcome or a covariate is missing in its "
        "base period"
    )
    if rules.lags:
        why += ", or a lagged outcome is missing"
    return notes + _left_out(panel, incomplete_units, why)


def _empty_cell_notes(dropped_cohorts: list[Any], empty_cells: list[str]) -> list[str]:
    notes = []
    if dropped_cohorts:
        noun = "cohort" if len(dropped_cohorts) == 1 else "cohorts"
        labels = listing(map(as_text, dropped_cohorts), quote=False)
        notes.append(
            f"Left out the {noun} of {labels}, because too few units are available to compare "
            "after treatment."
        )
    if empty_cells:
        cells = listing(empty_cells, quote=False)
        notes.append(f"Too few units are available to estimate the effect for {cells}.")
    return notes


def _short_lag_notes(comparisons: list[Comparison], rules: ComparisonRules) -> list[str]:
    counts = [
        f"{cohort.lags} for cohort {as_text(cohort.label)}"
        for cohort in cohorts_of(comparisons)
        if cohort.lags < rules.lags
    ]
    if not counts:
        return []
    return [
        f"Some cohorts start too early to balance {counted(rules.lags, 'lag')}. The number "
        f"balanced is {listing(counts, quote=False)}."
    ]
