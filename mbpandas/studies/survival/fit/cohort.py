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
from mbpandas.studies.survival.estimator.curves import Curve, Times, curve
from mbpandas.studies.survival.estimator.dropout import Dropout, dropout_model
from mbpandas.studies.survival.estimator.episodes import Episodes, EpisodeWeights
from mbpandas.studies.survival.estimator.risk_sets import RiskSets
from mbpandas.utils.memo import Memo, cached_property
from mbpandas.utils.notes import Fact
from mbpandas.utils.sample import Array, pick

# The arms of an unanchored comparison. Its target is the published study's population.
UNANCHORED = Arms(("published", "sample"), treated=1)


@dataclass(frozen=True, eq=False)
class Stretches:
    """Times and events, of rows or of episodes."""

    time: Array
    entry: Array | None
    event: Array
    competing: Array | None

    @classmethod
    def of(cls, rows: FollowUp) -> Stretches:
        return cls(rows.time, rows.entry, rows.event, rows.competing)

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.time, self.entry)

    def by_arm(self, arms: tuple[slice, ...]) -> list[Times]:
        return [Times(self.sets.take(a), self.event[a], pick(self.competing, a)) for a in arms]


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
        return ("the published rows",) * bool(self.published) + self.fit.design.sample.arm_names

    @property
    def parameters(self) -> Parameters:
        return parameters_of(UNANCHORED, "ATC") if self.published else self.fit.parameters

    @property
    def ratio_kind(self) -> str:
        return "cause-specific " * (self.follow_up.competing is not None) + "hazard ratio"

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
    def _rows(self) -> Stretches:
        return Stretches.of(self.follow_up)

    @cached_property
    def _row_times(self) -> list[Times]:
        return self._rows.by_arm(self.fit.design.sample.arms)

    @cached_property
    def row_curves(self) -> list[Curve]:
        """The curves of the fit's arms, without weights for dropout."""
        pairs = zip(self._row_times, self.fit.design.sample.arms, strict=True)
        return [curve(times, self.fit.weighting.weights[rows]) for times, rows in pairs]

    def _dropout(self, censoring: Censoring, arm: int) -> Dropout:
        times, rows = self._row_times[arm], self.fit.design.sample.arms[arm]
        more, dropout = censoring.covariates, pick(censoring.dropout, rows)
        model = dropout_model(
            times.sets, times.ended, dropout, more.values[rows].T, more.offset[rows]
        )
        return Dropout.of(model, self.follow_up.time[rows], pick(self.follow_up.entry, rows))

    @cached_property
    def episodes(self) -> Episodes:
        arms, given = self.fit.design.sample.arms, self.censoring
        dropouts = tuple(self._dropout(given, arm) for arm in range(len(arms))) if given else ()
        return Episodes(arms, dropouts, len(self.published.time) if self.published else 0)

    @cached_property
    def stretches(self) -> Stretches:
        """The follow-up of the episodes."""
        own, episodes = self._rows, self.episodes
        if episodes.dropouts:
            time = np.concatenate([dropout.time for dropout in episodes.dropouts])
            final = time == episodes.spread(own.time)
            own = Stretches(
                time,
                np.concatenate([dropout.entry for dropout in episodes.dropouts]),
                episodes.spread(own.event) & final,
                None if own.competing is None else episodes.spread(own.competing) & final,
            )
        if (theirs := self.published) is None:
            return own
        return Stretches(
            np.append(theirs.time, own.time),
            None
            if own.entry is None
            else np.append(np.full(len(theirs.time), -np.inf), own.entry),
            np.append(theirs.event, own.event),
            None
            if own.competing is None or theirs.competing is None
            else np.append(theirs.competing, own.competing),
        )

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
        if self.stretches is self._rows:
            return self.row_curves
        arms = self.episodes.arms
        pairs = zip(self.stretches.by_arm(arms), arms, strict=True)
        return [curve(times, self.weights.values[span]) for times, span in pairs]

    @property
    def origin(self) -> float:
        """The first entry. Curves are conditional on having had no event by then."""
        entry = self.stretches.entry
        return 0.0 if entry is None else max(float(entry.min()), 0.0)

    @property
    def row_counts(self) -> list[int]:
        own = [size.rows for size in self.fit.sizes]
        return [self.episodes.published] * bool(self.published) + own

    @property
    def effective_rows(self) -> Array:
        own = [size.effective for size in self.fit.sizes]
        return np.array([self.episodes.published] * bool(self.published) + own)

    def at_risk(self, times: list[float], weighted: bool) -> Array:
        """Count each arm's rows at risk (arms, times). Weights sum to the arm's rows."""
        own, counts = self.stretches, []
        for span, rows in zip(self.episodes.arms, self.row_counts, strict=True):
            entry = -np.inf if own.entry is None else own.entry[span]
            masks = [(entry < time) & (own.time[span] >= time) for time in times]
            weights = rows * self.weights.values[span]
            counts.append([weights @ mask if weighted else mask.sum() for mask in masks])
        return np.array(counts, float)
