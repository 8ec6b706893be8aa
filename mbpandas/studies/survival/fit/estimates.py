"""The kinds of `Analysis` that a cohort has, and what all of them say of its follow-up."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mbpandas.errors import listing
from mbpandas.fitting.analysis import Analysis, Difference
from mbpandas.fitting.effects import arm_ratios
from mbpandas.fitting.parameters import Parameters
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance.delta_method import Estimator
from mbpandas.studies.survival.estimator.episodes import OnEpisodes
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.utils.notes import Sentence, Source, citing

# Two columns of events that share no row are taken to be different events, if by chance alone
# they would share more than this many.
SHARED_EVENTS = 15
PHILLIPPO = Source(
    "Phillippo and others 2016",
    "Methods for population-adjusted indirect comparisons in submissions to NICE. NICE "
    "Decision Support Unit, Technical Support Document 18.",
)


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortAnalysis(Analysis):
    """An analysis of a cohort's times to an event."""

    cohort: Cohort

    outcome_role: ClassVar[str] = "follow-up time"

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        title: str,
        estimator: Estimator,
        names: Sequence[str],
        notes: Sequence[str],
        methods: Sequence[Sentence],
    ) -> Self:
        """Return the analysis that reports an estimator's values on a cohort's episodes."""
        return cls(
            cohort.fit,
            title,
            cohort.follow_up.time_name,
            OnEpisodes(cohort.episodes, estimator),
            tuple(names),
            np.eye(len(names)),
            facts=cohort.facts,
            notes=(*notes, *follow_up_notes(cohort)),
            methods=(*follow_up_methods(cohort), *methods),
            cohort=cohort,
        )

    @property
    def parameters(self) -> Parameters:
        return self.cohort.parameters

    @property
    def models(self) -> str:
        return "the model" if self.cohort.censoring is None else "the model or of censoring="

    def differences_from(self, other: Analysis) -> Iterator[Difference]:
        """Yield a difference of events that neither imputation nor column names explain."""
        if not isinstance(other, CohortAnalysis):
            return
        name = self.cohort.follow_up.event_title
        other_name = other.cohort.follow_up.event_title
        rows = self._rows_with_event()
        other_rows = other._rows_with_event()
        # Imputations may be columns such as died_1 and died_2. An array is named "event".
        stems = {re.sub(r"(?i)imp(uted)?|[\W\d_]", "", text) for text in (name, other_name)}
        if len(stems - {"event"}) > 1 and rows != other_rows:
            yield "event", name, other_name
        shared_by_chance = len(rows) * len(other_rows) / len(self.cohort.follow_up.event)
        if rows.isdisjoint(other_rows) and shared_by_chance > SHARED_EVENTS:
            yield (
                "event",
                f"{name} in {len(rows):,} rows",
                f"{other_name} in {len(other_rows):,} other rows",
            )

    def _rows_with_event(self) -> set[int]:
        return set(self.fit.design.rows[self.cohort.follow_up.event > 0])


@dataclass(frozen=True, eq=False, kw_only=True)
class CurveAnalysis(CohortAnalysis):
    """The height of each arm's curve at a time, or the area under it."""

    ratio_of: str = ""  # what a ratio of the arms compares
    complement: bool = False  # ratios are of 1 less the values, as risks are of survival

    def estimate_values(self) -> Estimates:
        estimates = super().estimate_values()
        return replace(estimates, bounds=np.tile(self.span, (len(estimates.values), 1)))

    def ratios(self, kind: Any, alpha: Any, estimates: Estimates) -> pd.DataFrame:
        table = arm_ratios(
            estimates, self.parameters, self.outcome, self.span, kind, alpha, self.complement
        )
        return table.rename_axis(columns=self.ratio_of)


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxAnalysis(CohortAnalysis):
    """Log hazard ratios."""

    has_short_names: ClassVar[bool] = True

    @property
    def ratio_names(self) -> list[str]:
        return hazard_ratio_names(self.names)


def hazard_ratio_names(names: Sequence[str]) -> list[str]:
    """Return the names of a Cox model's coefficients, as those of ratios."""
    return [re.sub(r"^log_(?=hazard_ratio)", "", name) for name in names]


def follow_up_methods(cohort: Cohort) -> list[Sentence]:
    """Say in a report how the rows were followed."""
    follow_up = cohort.follow_up
    texts = ["Times to the event were analysed under the weights."]
    if follow_up.cause is not None:
        texts.append(
            f"The cause of interest was {follow_up.cause!r}, and the other causes competed."
        )
    if follow_up.entry is not None:
        texts.append("Each row was at risk from its entry.")
    if cohort.censoring is not None:
        texts.append(
            "Dropout was allowed for by stabilised inverse probability of censoring weights, "
            f"from a Cox model on {cohort.censoring.title} in each arm."
        )
    sentences = [Sentence(text) for text in texts]
    if cohort.published:
        unanchored = (
            "The reweighted sample was compared with another study's rows, without a common "
            "comparator"
        )
        sentences.append(citing(unanchored, PHILLIPPO))
    return sentences


def competing_events_note(cohort: Cohort, count: float) -> str:
    """Say how many competing events there were, and how they are coded."""
    follow_up = cohort.follow_up
    codes = listing(follow_up.other_causes, 8)
    if len(follow_up.other_causes) > 1:
        codes = f"one of {codes}"
    return (
        f"Competing events: {count:,.0f} in the whole follow-up, where {follow_up.event_name} "
        f"is {codes}."
    )


def follow_up_notes(cohort: Cohort) -> list[str]:
    """Say what late entry and another study's rows mean for the estimates."""
    notes = []
    if cohort.origin > 0:
        notes.append(
            f"Estimates are for those who have had no event by the first entry, at "
            f"{cohort.origin:.4g}."
        )
    if cohort.published:
        notes.append(
            "The sample (POM1) is compared with the published rows (POM0), whose sampling "
            "error is included. Without a common comparator, that is fair only if every "
            "prognostic factor was balanced."
        )
    return notes
