"""Inverse probability of censoring weights, from a Cox model of dropout in one arm.

A row's weight changes with time. So its follow-up is split into episodes, each with one
weight: 1 over the row's mean chance of not having dropped out in that interval. The weights are
stabilised by the same chance without covariates, so they are near 1 where those do not matter.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.studies.survival.estimator.cox import Cox, PartialLikelihood
from mbpandas.studies.survival.estimator.risk_sets import RiskSets
from mbpandas.utils.sample import Array

# The error from holding weights constant falls with the square of the number of intervals.
INTERVALS = 24
# A penalty worth this many dropouts keeps the model finite where a category has none.
RIDGE = 0.1
# A row with next to no weight does not restrain the model, so its factor needs a bound.
LARGEST_FACTOR = 1e6


def dropout_model(
    risk_sets: RiskSets, ended: Array, dropout: Array | None, columns: Array, offset: Array
) -> Cox:
    """Return an arm's model. Without ``dropout``, every censored row has dropped out.

    Those censored at the arm's last time have reached the end of the study instead. A row with
    an event is not at risk of dropping out at the same time.
    """
    if dropout is None:
        dropout = ~ended
    dropout = dropout & (risk_sets.stop < len(risk_sets.times))
    columns = columns[np.ptp(columns, axis=1) > 0]
    scaled = columns / columns.std(axis=1, keepdims=True)
    at_risk_of_dropout = replace(risk_sets, stop=risk_sets.stop - ended)
    model = Cox.of(at_risk_of_dropout, dropout, scaled, efron=True, offset=offset)
    return replace(model, ridge=RIDGE / len(ended))


def _without_covariates(model: Cox) -> Cox:
    return replace(model, columns=model.columns[:0], offset=0.0)


@dataclass(frozen=True, eq=False)
class Dropout:
    """An arm's model, and the episodes of its rows, which are in the rows' order."""

    model: Cox
    row: Array  # (episodes,) the row that each episode belongs to
    entry: Array
    time: Array
    # These count the dropout times before the row's entry, the episode's start, and the end
    # of the episode's interval.
    entry_index: Array
    start_index: Array
    end_index: Array

    @classmethod
    def of(cls, model: Cox, time: Array, entry: Array | None) -> Dropout:
        """Split each row's follow-up at the times when the weights change."""
        dropout_times = model.risk_sets.times
        if entry is None:
            entry = np.full(len(time), -np.inf)
        cuts = _cuts(model)
        edges = np.concatenate([[-np.inf], dropout_times[cuts], [np.inf]])
        first_interval = edges.searchsorted(entry, "right") - 1
        episode_counts = edges.searchsorted(time) - first_interval
        first_episode = np.cumsum(episode_counts) - episode_counts
        row = np.repeat(np.arange(len(time)), episode_counts)
        interval = np.arange(len(row)) - (first_episode - first_interval)[row]
        entry_index = dropout_times.searchsorted(entry, "right")[row]
        return cls(
            model,
            row,
            entry=np.maximum(entry[row], edges[interval]),
            time=np.minimum(time[row], edges[interval + 1]),
            entry_index=entry_index,
            start_index=np.maximum(np.append(0, cuts + 1)[interval], entry_index),
            end_index=np.append(cuts, len(dropout_times))[interval],
        )

    def fitted(self, weights: Array) -> DropoutWeights:
        """Fit the model under the arm's balancing weights."""
        full = self._inverse_chance(self.model.fitted(weights))
        marginal = self._inverse_chance(_without_covariates(self.model).fitted(weights))
        logs = np.minimum(full.logs - marginal.logs, np.log(LARGEST_FACTOR))
        return DropoutWeights(self, weights, np.exp(logs), full, marginal)

    def _inverse_chance(self, fitted: PartialLikelihood) -> InverseChance:
        baseline = fitted.cumulative_hazard
        risk = fitted.risk[self.row]
        hazard_before = risk * (baseline[self.start_index] - baseline[self.entry_index])
        hazard_within = risk * (baseline[self.end_index] - baseline[self.start_index])
        stays_within = np.exp(-hazard_within)
        end_share = stays_within / (1 + stays_within)
        return InverseChance(
            fitted,
            logs=hazard_before - np.log((1 + stays_within) / 2),
            end_share=end_share,
            by_log_risk=hazard_before + end_share * hazard_within,
        )


def _cuts(model: Cox) -> Array:
    """Return the positions of the dropout times at which the weights change.

    They are evenly spaced in the root of the chance of not having dropped out, so that the
    late intervals, which have few rows and large weights, are not too long.
    """
    time_count = len(model.risk_sets.times)
    if time_count <= INTERVALS:
        return np.arange(time_count)
    equal_weights = np.ones(len(model.risk_sets.stop))
    hazard = _without_covariates(model).fitted(equal_weights).cumulative_hazard
    decline = -np.expm1(-hazard[1:] / 2)
    levels = np.linspace(0, decline[-1], INTERVALS + 1)[1:]
    return np.unique(decline.searchsorted(levels))


@dataclass(frozen=True, eq=False)
class InverseChance:
    """1 over the mean of the chances of staying to an episode's start and to its end."""

    fitted: PartialLikelihood
    logs: Array
    end_share: Array  # the end's share of that mean
    by_log_risk: Array  # the derivative of `logs` in the row's linear predictor


@dataclass(frozen=True, eq=False)
class DropoutWeights:
    """An arm's episodes under some balancing weights."""

    dropout: Dropout
    row_weights: Array
    factors: Array  # each episode's weight over its row's
    full: InverseChance
    marginal: InverseChance

    def by_row(self, values: Array) -> Array:
        """Sum the episodes' values into rows, under the weights for dropout."""
        return np.bincount(self.dropout.row, self.factors * values, len(self.row_weights))

    def row_slopes(self, slopes: Array) -> Array:
        """Turn derivatives in the episodes' weights into those in the rows'.

        They include the effect that a row has on the model of dropout.
        """
        by_log = slopes * self.factors * self.row_weights[self.dropout.row]
        # A factor that is at its bound does not move with the model.
        by_log[self.factors > 0.999 * LARGEST_FACTOR] = 0
        through_models = self._model_slopes(self.full, by_log)
        through_models -= self._model_slopes(self.marginal, by_log)
        return self.by_row(slopes) + through_models

    def _model_slopes(self, chance: InverseChance, by_log: Array) -> Array:
        """Turn derivatives in ``chance.logs`` into those in the rows' weights."""
        dropout = self.dropout
        size = len(dropout.model.risk_sets.times) + 1
        scaled = by_log * chance.fitted.risk[dropout.row]
        by_hazard = np.bincount(dropout.start_index, scaled * (1 - chance.end_share), size)
        by_hazard += np.bincount(dropout.end_index, scaled * chance.end_share, size)
        by_hazard -= np.bincount(dropout.entry_index, scaled, size)
        row_count = len(self.row_weights)
        by_log_risk = np.bincount(dropout.row, by_log * chance.by_log_risk, row_count)
        return chance.fitted.slopes_through(by_hazard, by_log_risk)
