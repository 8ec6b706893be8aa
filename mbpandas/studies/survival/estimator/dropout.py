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
    sets: RiskSets, ended: Array, dropout: Array | None, columns: Array, offset: Array
) -> Cox:
    """Return an arm's model. Without ``dropout``, every censored row has dropped out.

    Those censored at the arm's last time have reached the end of the study instead. A row with
    an event is not at risk of dropping out at the same time.
    """
    dropout = (~ended if dropout is None else dropout) & (sets.stop < len(sets.times))
    columns = columns[np.ptp(columns, axis=1) > 0]
    scaled = columns / columns.std(axis=1, keepdims=True)
    model = Cox.of(replace(sets, stop=sets.stop - ended), dropout, scaled, True, offset)
    return replace(model, ridge=RIDGE / len(ended))


@dataclass(frozen=True, eq=False)
class Dropout:
    """An arm's model, and the episodes of its rows, which are in the rows' order."""

    model: Cox
    row: Array  # (episodes,) whose episode it is
    entry: Array
    time: Array
    # How many dropout times lie before the row's entry, the episode, and its interval's end.
    entered: Array
    first: Array
    last: Array

    @classmethod
    def of(cls, model: Cox, time: Array, entry: Array | None) -> Dropout:
        times, entry = model.sets.times, np.full(len(time), -np.inf) if entry is None else entry
        cuts = _cuts(model)
        edges = np.concatenate([[-np.inf], times[cuts], [np.inf]])
        low = edges.searchsorted(entry, "right") - 1
        counts = edges.searchsorted(time) - low
        row = np.repeat(np.arange(len(time)), counts)
        interval = np.arange(len(row)) - (np.cumsum(counts) - counts - low)[row]
        entered = times.searchsorted(entry, "right")[row]
        return cls(
            model,
            row,
            np.maximum(entry[row], edges[interval]),
            np.minimum(time[row], edges[interval + 1]),
            entered,
            np.maximum(np.append(0, cuts + 1)[interval], entered),
            np.append(cuts, len(times))[interval],
        )

    def fitted(self, weights: Array) -> DropoutWeights:
        """Fit the model under the arm's balancing weights."""
        marginal = replace(self.model, columns=self.model.columns[:0], offset=0.0)
        full, plain = (self._inverse(m.fitted(weights)) for m in (self.model, marginal))
        logs = np.minimum(full.logs - plain.logs, np.log(LARGEST_FACTOR))
        return DropoutWeights(self, weights, np.exp(logs), full, plain)

    def _inverse(self, fitted: PartialLikelihood) -> InverseChance:
        hazard, risk = fitted.cumulative_hazard, fitted.risk[self.row]
        before = risk * (hazard[self.first] - hazard[self.entered])
        within = risk * (hazard[self.last] - hazard[self.first])
        ratio = np.exp(-within)
        late = ratio / (1 + ratio)
        return InverseChance(
            fitted, before - np.log((1 + ratio) / 2), late, before + late * within
        )


def _cuts(model: Cox) -> Array:
    """Return the positions of the dropout times at which the weights change.

    They are evenly spaced in the root of the chance of not having dropped out, so that the
    late intervals, which have few rows and large weights, are not too long.
    """
    if (count := len(model.sets.times)) <= INTERVALS:
        return np.arange(count)
    rows = np.ones(len(model.sets.stop))
    hazard = (
        replace(model, columns=model.columns[:0], offset=0.0).fitted(rows).cumulative_hazard
    )
    fallen = -np.expm1(-hazard[1:] / 2)
    return np.unique(fallen.searchsorted(np.linspace(0, fallen[-1], INTERVALS + 1)[1:]))


@dataclass(frozen=True, eq=False)
class InverseChance:
    """1 over the mean of the chances of staying to an episode's start and to its end."""

    fitted: PartialLikelihood
    logs: Array
    late: Array  # the end's share of that mean
    by_log_risk: Array  # the derivative of `logs` in the row's linear predictor


@dataclass(frozen=True, eq=False)
class DropoutWeights:
    """An arm's episodes under some balancing weights."""

    dropout: Dropout
    row_weights: Array
    factors: Array  # multiply those of the rows
    full: InverseChance
    marginal: InverseChance

    def by_row(self, values: Array) -> Array:
        """Sum the episodes' values into rows, under the weights for dropout."""
        return np.bincount(self.dropout.row, self.factors * values, len(self.row_weights))

    def row_slopes(self, slopes: Array) -> Array:
        """Turn derivatives in the episodes' weights into those in the rows', model and all."""
        by_log = slopes * self.factors * self.row_weights[self.dropout.row]
        by_log[self.factors > 0.999 * LARGEST_FACTOR] = 0
        model = self._through(self.full, by_log) - self._through(self.marginal, by_log)
        return self.by_row(slopes) + model

    def _through(self, chance: InverseChance, by_log: Array) -> Array:
        own, fitted = self.dropout, chance.fitted
        size, scaled = len(own.model.sets.times) + 1, by_log * fitted.risk[own.row]
        by_hazard = np.bincount(own.first, scaled * (1 - chance.late), size)
        by_hazard += np.bincount(own.last, scaled * chance.late, size)
        by_hazard -= np.bincount(own.entered, scaled, size)
        by_risk = np.bincount(own.row, by_log * chance.by_log_risk, len(self.row_weights))
        return fitted.slopes_through(by_hazard, by_risk)
