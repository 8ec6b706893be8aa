"""A survival analysis on a fit's weights: its curves, and the figures that compare them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, listing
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
from mbpandas.studies.survival.estimator.curves import CurveFigure
from mbpandas.studies.survival.fit.bands import curve_errors, curve_frame, first_below
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.cox import cox_analysis
from mbpandas.studies.survival.fit.estimates import CurveAnalysis, follow_up_methods
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array

# Each figure's title, whether it is an area, and whether it is of survival and not of the risk.
FIGURES = {
    "at": ("Survival at", False, True),
    "rmst": ("Restricted mean survival up to", True, True),
    "risk": ("Risk by", False, False),
    "time_lost": ("Mean time lost up to", True, False),
}
# What a report's methods call each.
IN_METHODS = {
    "at": "survival at time",
    "rmst": "restricted mean survival time up to",
    "risk": "risks up to time",
    "time_lost": "mean time lost up to",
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

    def compared(self, figure: str, given: Any) -> Analysis:
        """Compare the arms in one of the `FIGURES`, at the time ``given``."""
        cohort, (start, area, complement) = self.cohort, FIGURES[figure]
        rows, horizon = cohort.follow_up, self._horizon(given)
        times, when = (
            [own.times for own in cohort.curves],
            f"{horizon:g}{' days' * rows.in_days}",
        )
        event, notes = rows.event_title, []
        if complement and rows.competing is not None:
            times = [replace(own, event=own.ended, competing=None) for own in times]
            start, event = start.replace("urvival", "urvival free of every cause"), "any cause"
            notes.append(f"risk() and time_lost() are for {rows.event_title} alone.")
        elif rows.competing is not None:
            notes.append(
                "The risk is the cumulative incidence, by Aalen and Johansen's method. "
                f"Competing events: {listing(rows.other_causes, 8)}."
            )
        if area and complement and cohort.origin > 0:
            notes.append(f"Each mean includes the {cohort.origin:.4g} before the first entry.")
        compared = (
            f"The arms were compared by their {IN_METHODS[figure]} {when}, from "
            f"{cohort.curve_kind} curves."
        )
        analysis = CurveAnalysis.of(
            cohort,
            f"{start} {when}",
            CurveFigure(cohort.episodes.arms, times, horizon, area, complement),
            cohort.parameters.names,
            notes,
            [Sentence(compared)],
        )
        return replace(
            analysis,
            matrix=cohort.parameters.matrix,
            effective=None if area else cohort.effective_rows,
            span=(0, horizon if area else 1),
            ratio_of=analysis.title.lower() if area else f"risk of {event} by {when}",
            complement=complement and not area,
            checks=(
                partial(omitted_from_curves, cohort),
                partial(few_events, cohort, horizon, complement)
                if area
                else partial(few_at_risk, cohort, horizon),
                *follow_up_checks(cohort, horizon),
                partial(thin_start, cohort),
            ),
        )

    def _horizon(self, given: Any) -> float:
        """Return a time at which every curve is known: up to its last, or for ever once 0."""
        cohort = self.cohort
        horizon = cohort.follow_up.horizon(given)
        for name, own in zip(cohort.arm_names, cohort.curves, strict=True):
            if horizon > (last := own.times.sets.times[-1]) and own.survival[-1] > 0:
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
        cohort, found = self.cohort, list[Caution | None]()
        if cohort.parameters.contrasts:
            try:
                _ = self.plain_cox.estimates
                found += self.plain_cox.own_cautions
            except BalancingError as error:
                found += [no_hazard_ratio(error), omitted_from_curves(cohort)]
        return present(
            [*found, *(check() for check in follow_up_checks(cohort)), thin_start(cohort)]
        )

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
        for own, (errors, df) in zip(self.cohort.curves, self._errors, strict=True):
            sets, quantile = own.times.sets, t_quantiles(alpha, np.array([df]))
            at_risk = sets.at_risk(np.ones(len(sets.stop))).astype(int)
            events = sets.exits(own.times.event).astype(int)
            frames.append(
                curve_frame(sets.times, own.height, errors, quantile, at_risk, events)
            )
        return frames

    def curve_df(self, arm: int) -> float:
        """Return the degrees of freedom of an arm's bands."""
        return self._errors[arm][1]

    def medians(self) -> list[float]:
        """Return each arm's first time at which the risk is at least a half."""
        return [first_below(own.times.sets.times, own.height) for own in self.cohort.curves]

    def at_risk(self, times: list[float], weighted: bool) -> Array:
        return self.cohort.at_risk(times, weighted)

    def counts(self) -> Array:
        """Return each arm's rows, events and competing events."""
        each = zip(self.cohort.row_counts, (c.times for c in self.cohort.curves), strict=True)
        return np.array([[n, t.event.sum(), t.ended.sum() - t.event.sum()] for n, t in each])
