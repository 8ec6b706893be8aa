"""A fit's rows with their follow-up: the risk sets, weights and curves that analyses share."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mbpandas.design.design import arm_titles
from mbpandas.design.treatment import Arms
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import Parameters, parameters_of
from mbpandas.inference.variance.delta_method import analysis_weights
from mbpandas.studies.survival.data.censoring import Censoring
from mbpandas.studies.survival.data.follow_up import FollowUp
from mbpandas.studies.survival.estimator.curves import ArmFollowUp, Curve, product_limit
from mbpandas.studies.survival.estimator.dropout import Dropout, dropout_model
from mbpandas.studies.survival.estimator.episodes import Episodes, EpisodeWeights
from mbpandas.studies.survival.estimator.risk_sets import RiskSets
from mbpandas.utils.memo import Memo, cached_property
from mbpandas.utils.notes import Fact
from mbpandas.utils.sample import Array, pick

# The arms of an unanchored comparison. Its target is the published study's population.
UNANCHORED = Arms(("published", "sample"), treated=1)


@dataclass(frozen=True, eq=False)
class SurvivalTimes:
    """Times and events, of rows or of episodes."""

    time: Array
    entry: Array | None
    event: Array
    competing: Array | None

    @classmethod
    def of(cls, follow_up: FollowUp) -> SurvivalTimes:
        return cls(follow_up.time, follow_up.entry, follow_up.event, follow_up.competing)

    @cached_property
    def risk_sets(self) -> RiskSets:
        return RiskSets.of(self.time, self.entry)

    def by_arm(self, arms: tuple[slice, ...]) -> list[ArmFollowUp]:
        return [
            ArmFollowUp(self.risk_sets.take(rows), self.event[rows], pick(self.competing, rows))
            for rows in arms
        ]

    def split(self, episodes: Episodes) -> SurvivalTimes:
        """Split rows into the episodes for dropout. An event falls in its row's last one."""
        time = np.concatenate([dropout.time for dropout in episodes.dropouts])
        entry = np.concatenate([dropout.entry for dropout in episodes.dropouts])
        is_last = time == episodes.expand(self.time)
        event = episodes.expand(self.event) & is_last
        competing = None
        if self.competing is not None:
            competing = episodes.expand(self.competing) & is_last
        return SurvivalTimes(time, entry, event, competing)

    def with_published(self, published: FollowUp) -> SurvivalTimes:
        """Put another study's rows first. They are at risk from the start."""
        time = np.append(published.time, self.time)
        event = np.append(published.event, self.event)
        entry = None
        if self.entry is not None:
            entry = np.append(np.full(len(published.time), -np.inf), self.entry)
        competing = None
        if self.competing is not None and published.competing is not None:
            competing = np.append(published.competing, self.competing)
        return SurvivalTimes(time, entry, event, competing)


@dataclass(frozen=True, eq=False)
class Cohort:
    """Follow-up on the fit's rows, and perhaps on another study's."""

    fit: Fit
    follow_up: FollowUp
    ties: str
    censoring: Censoring | None = None
    published: FollowUp | None = None
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @property
    def arms(self) -> Arms:
        return UNANCHORED if self.published else self.fit.design.arms

    @property
    def titles(self) -> list[str]:
        return list(UNANCHORED.labels) if self.published else arm_titles(self.fit.design)

    @property
    def arm_names(self) -> tuple[str, ...]:
        names = self.fit.design.sample.arm_names
        return ("the published rows", *names) if self.published else names

    @property
    def parameters(self) -> Parameters:
        return parameters_of(UNANCHORED, "ATC") if self.published else self.fit.parameters

    @property
    def ratio_kind(self) -> str:
        if self.follow_up.competing is None:
            return "hazard ratio"
        return "cause-specific hazard ratio"

    @property
    def curve_kind(self) -> str:
        return "Kaplan-Meier" if self.follow_up.cause is None else "Aalen-Johansen"

    @property
    def facts(self) -> tuple[Fact, ...]:
        """What the summary of an estimate says of the follow-up, beyond its time."""
        if self.follow_up.cause is None:
            return self.observation_facts
        return (Fact("Cause", self.follow_up.event_title), *self.observation_facts)

    @property
    def observation_facts(self) -> tuple[Fact, ...]:
        """What a summary says of how rows enter and leave, and of another study's rows."""
        facts = []
        if self.follow_up.entry_name is not None:
            facts.append(Fact("Entry", self.follow_up.entry_name))
        if self.censoring is not None:
            facts.append(Fact("Dropout model", self.censoring.title))
        if self.published is not None:
            facts.append(Fact("Published rows", len(self.published.time)))
        return tuple(facts)

    @cached_property
    def _row_times(self) -> SurvivalTimes:
        return SurvivalTimes.of(self.follow_up)

    @cached_property
    def _row_follow_ups(self) -> list[ArmFollowUp]:
        return self._row_times.by_arm(self.fit.design.sample.arms)

    @cached_property
    def row_curves(self) -> list[Curve]:
        """The curves of the fit's arms, without weights for dropout."""
        pairs = zip(self._row_follow_ups, self.fit.design.sample.arms, strict=True)
        weights = self.fit.weighting.weights
        return [product_limit(follow_up, weights[rows]) for follow_up, rows in pairs]

    def _dropout(self, censoring: Censoring, arm: int) -> Dropout:
        follow_up = self._row_follow_ups[arm]
        rows = self.fit.design.sample.arms[arm]
        model = dropout_model(
            follow_up.risk_sets,
            follow_up.ended,
            pick(censoring.dropout, rows),
            censoring.covariates.values[rows].T,
            censoring.covariates.offset[rows],
        )
        return Dropout.of(model, self.follow_up.time[rows], pick(self.follow_up.entry, rows))

    @cached_property
    def episodes(self) -> Episodes:
        arms = self.fit.design.sample.arms
        dropouts: tuple[Dropout, ...] = ()
        if self.censoring is not None:
            dropouts = tuple(self._dropout(self.censoring, arm) for arm in range(len(arms)))
        published_rows = len(self.published.time) if self.published else 0
        return Episodes(arms, dropouts, published_rows)

    @cached_property
    def episode_times(self) -> SurvivalTimes:
        """The follow-up of the episodes."""
        times = self._row_times
        if self.episodes.dropouts:
            times = times.split(self.episodes)
        if self.published is not None:
            times = times.with_published(self.published)
        return times

    @cached_property
    def weights(self) -> EpisodeWeights:
        """The episodes under the balancing weights, which sum to 1 in each arm."""
        return self.episodes.weighted(self.fit.weighting.weights)

    @cached_property
    def model_weights(self) -> EpisodeWeights:
        """The episodes under the weights that a Cox model is fitted under."""
        weighting = self.fit.weighting
        weights = analysis_weights(weighting, weighting.weights, weighting.plain.sample_weight)
        return self.weights if weights is weighting.weights else self.episodes.weighted(weights)

    @cached_property
    def curves(self) -> list[Curve]:
        """Each arm's curve."""
        if self.episode_times is self._row_times:
            return self.row_curves
        arms = self.episodes.arms
        pairs = zip(self.episode_times.by_arm(arms), arms, strict=True)
        weights = self.weights.values
        return [product_limit(follow_up, weights[span]) for follow_up, span in pairs]

    @property
    def origin(self) -> float:
        """The first entry. Curves are conditional on having had no event by then."""
        entry = self.episode_times.entry
        return 0.0 if entry is None else max(float(entry.min()), 0.0)

    @property
    def row_counts(self) -> list[int]:
        counts = [size.rows for size in self.fit.sizes]
        return [self.episodes.published_rows, *counts] if self.published else counts

    @property
    def effective_rows(self) -> Array:
        sizes = [size.effective for size in self.fit.sizes]
        return np.array([self.episodes.published_rows, *sizes] if self.published else sizes)

    def at_risk(self, times: list[float], weighted: bool) -> Array:
        """Count each arm's rows at risk (arms, times). Weights sum to the arm's rows."""
        entries = self.episode_times.entry
        counts = []
        for span, row_count in zip(self.episodes.arms, self.row_counts, strict=True):
            entry = -np.inf if entries is None else entries[span]
            exit_time = self.episode_times.time[span]
            masks = [(entry < time) & (exit_time >= time) for time in times]
            if weighted:
                weights = row_count * self.weights.values[span]
                counts.append([weights @ mask for mask in masks])
            else:
                counts.append([mask.sum() for mask in masks])
        return np.array(counts, float)
