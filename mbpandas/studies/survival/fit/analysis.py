"""A survival analysis on a fit's weights: its curves, and the measures that compare them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.times.rounding import snapped
from mbpandas.errors import BalancingError
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.inheritance import inherited_cautions
from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.studies.survival.cautions.curves import (
    few_at_risk,
    few_events,
    no_hazard_ratio,
    omitted_from_curves,
)
from mbpandas.studies.survival.cautions.follow_up import follow_up_checks, thin_start
from mbpandas.studies.survival.data.follow_up import read_published
from mbpandas.studies.survival.estimator.curves import CurveEstimator
from mbpandas.studies.survival.fit.bands import curve_errors, curve_frame, median_time
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.cox import cox_analysis
from mbpandas.studies.survival.fit.estimates import (
    CurveAnalysis,
    competing_events_note,
    follow_up_methods,
)
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array


@dataclass(frozen=True)
class Measure:
    """A number that is read from each arm's curve."""

    title: str
    in_methods: str  # what a report's methods call it
    area: bool  # the area up to a time, and not the height at it
    complement: bool  # of survival, and not of the risk


MEASURES = {
    "at": Measure("Survival at", "survival at time", area=False, complement=True),
    "rmst": Measure(
        "Restricted mean survival up to",
        "restricted mean survival time up to",
        area=True,
        complement=True,
    ),
    "risk": Measure("Risk by", "risks up to time", area=False, complement=False),
    "time_lost": Measure(
        "Mean time lost up to", "mean time lost up to", area=True, complement=False
    ),
}


@dataclass(frozen=True, eq=False)
class SurvivalAnalysis:
    """A cohort's curves and its plain Cox model."""

    cohort: Cohort

    @property
    def fit(self) -> Fit:
        return self.cohort.fit

    def against(self, time: Any, event: Any) -> SurvivalAnalysis:
        """Add another study's rows, as the arm that the sample is compared with."""
        cohort = self.cohort
        if cohort.parameters.contrasts:
            raise BalancingError(
                "against() compares one reweighted sample with another study's rows, and these "
                "results have arms already. Weight the one arm with reweight(), or for trials "
                "with a common comparator use cox().against()."
            )
        published = read_published(self.fit.design, cohort.follow_up, time, event)
        return SurvivalAnalysis(replace(cohort, published=published))

    def compared(self, measure_name: str, time: Any) -> Analysis:
        """Compare the arms in one of the `MEASURES`, at a time that the user names."""
        cohort = self.cohort
        measure = MEASURES[measure_name]
        horizon = self._horizon(time)
        when = f"{horizon:g} days" if cohort.follow_up.in_days else f"{horizon:g}"
        title = f"{measure.title} {when}"
        event = cohort.follow_up.event_title
        follow_ups = [curve.follow_up for curve in cohort.curves]
        if measure.complement and cohort.follow_up.competing is not None:
            # A competing event ends survival too, so the causes are merged.
            follow_ups = [replace(arm, event=arm.ended, competing=None) for arm in follow_ups]
            title = title.replace("urvival", "urvival free of every cause")
            event = "any cause"
        estimator = CurveEstimator(
            cohort.episodes.arms, follow_ups, horizon, measure.area, measure.complement
        )
        method = Sentence(
            f"The arms were compared by their {measure.in_methods} {when}, from "
            f"{cohort.curve_kind} curves."
        )
        notes = _measure_notes(cohort, measure)
        analysis = CurveAnalysis.of(
            cohort, title, estimator, cohort.parameters.names, notes, [method]
        )
        analysis = replace(
            analysis,
            matrix=cohort.parameters.matrix,
            checks=_measure_checks(cohort, measure, horizon),
        )
        if measure.area:
            return replace(analysis, span=(0, horizon), ratio_of=title.lower())
        return replace(
            analysis,
            effective=cohort.effective_rows,
            span=(0, 1),
            ratio_of=f"risk of {event} by {when}",
            complement=measure.complement,
        )

    def _on_known_times(self, times: list[float]) -> list[float]:
        """Replace each time by one of the data's, if only rounding error tells them apart."""
        studies = [self.cohort.follow_up, self.cohort.published]
        known = np.concatenate([study.known_times for study in studies if study])
        return [float(time) for time in snapped(np.array(times), known)]

    def _horizon(self, time: Any) -> float:
        """Read a time, and check that every curve is known then.

        A curve is known up to its last time, or for ever if it has reached 0.
        """
        cohort = self.cohort
        horizon = self._on_known_times([cohort.follow_up.horizon(time)])[0]
        for name, curve in zip(cohort.arm_names, cohort.curves, strict=True):
            last = curve.times[-1]
            if horizon > last and curve.survival[-1] > 0:
                raise BalancingError(
                    f"The time {horizon:g} is past the follow-up of {name}, which ends at "
                    f"{last:g}."
                )
        if horizon < cohort.origin:
            raise BalancingError(
                f"The time {horizon:g} is before the first entry, at {cohort.origin:g}."
            )
        return horizon

    @property
    def methods(self) -> tuple[Sentence, ...]:
        """What a report says of the curves and the hazard ratio."""
        cohort = self.cohort
        sentences = follow_up_methods(cohort)
        sentences.append(Sentence(f"The curves are {cohort.curve_kind} estimates."))
        if cohort.parameters.contrasts:
            sentences.append(Sentence(f"The {cohort.ratio_kind} is from a Cox model."))
        return tuple(sentences)

    @property
    def cautions(self) -> list[Caution]:
        return inherited_cautions(self.fit, *self.own_cautions)

    @property
    def own_cautions(self) -> list[Caution]:
        """The cautions on the curves, and on the hazard ratio if there is one."""
        cohort = self.cohort
        cautions: list[Caution | None] = []
        if cohort.parameters.contrasts:
            try:
                _ = self.plain_cox.estimates
                cautions += self.plain_cox.own_cautions
            except BalancingError as error:
                cautions += [no_hazard_ratio(cohort, error), omitted_from_curves(cohort)]
        cautions += [check() for check in follow_up_checks(cohort)]
        cautions.append(thin_start(cohort))
        return present(cautions)

    @cached_property
    def plain_cox(self) -> Analysis:
        return cox_analysis(self.cohort)

    @property
    def log_ratios(self) -> Estimates:
        return self.plain_cox.estimates

    @cached_property
    def _errors(self) -> list[tuple[Array, float]]:
        return curve_errors(self.cohort)

    def curve_frames(self, alpha: float) -> list[pd.DataFrame]:
        """Return 1 less each arm's risk at its times, with pointwise log-log limits."""
        frames = []
        for curve, (errors, df) in zip(self.cohort.curves, self._errors, strict=True):
            risk_sets = curve.risk_sets
            quantile = t_quantiles(alpha, np.array([df]))
            at_risk = risk_sets.at_risk(np.ones(len(risk_sets.stop))).astype(int)
            events = risk_sets.exits(curve.follow_up.event).astype(int)
            frames.append(
                curve_frame(curve.times, curve.height, errors, quantile, at_risk, events)
            )
        return frames

    def curve_df(self, arm: int) -> float:
        """Return the degrees of freedom of an arm's bands."""
        return self._errors[arm][1]

    def medians(self) -> list[float]:
        """Return each arm's first time at which the risk is at least a half."""
        return [median_time(curve.times, curve.height) for curve in self.cohort.curves]

    def at_risk(self, times: list[float], weighted: bool) -> Array:
        return self.cohort.at_risk(self._on_known_times(times), weighted)

    def counts(self) -> Array:
        """Return each arm's rows, events and competing events."""
        counts = []
        for row_count, curve in zip(self.cohort.row_counts, self.cohort.curves, strict=True):
            events = curve.follow_up.event.sum()
            competing = curve.follow_up.ended.sum() - events
            counts.append([row_count, events, competing])
        return np.array(counts)


def _measure_notes(cohort: Cohort, measure: Measure) -> list[str]:
    """Say what competing events and late entry mean for a measure."""
    follow_up = cohort.follow_up
    notes = []
    if follow_up.competing is not None:
        if measure.complement:
            notes.append(f"risk() and time_lost() are for {follow_up.event_title} alone.")
        else:
            count = np.asarray(cohort.episode_times.competing).sum()
            notes.append(
                "The risk is the cumulative incidence, by Aalen and Johansen's method. "
                f"{competing_events_note(cohort, count)}"
            )
    if measure.area and measure.complement and cohort.origin > 0:
        notes.append(
            f"Each mean includes the time from 0 to the first entry, at {cohort.origin:.4g}."
        )
    return notes


def _measure_checks(
    cohort: Cohort, measure: Measure, horizon: float
) -> tuple[Callable[[], Caution | None], ...]:
    if measure.area:
        size_check = partial(few_events, cohort, horizon, any_cause=measure.complement)
    else:
        size_check = partial(few_at_risk, cohort, horizon)
    return (
        partial(omitted_from_curves, cohort),
        size_check,
        *follow_up_checks(cohort, horizon),
        partial(thin_start, cohort),
    )
