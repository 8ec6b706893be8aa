"""The weighted Cox model, with the derivatives of its coefficients in the weights.

The log partial likelihood has one term for each event. With Efron's method for ties, the j-th
of c tied events (counting from 0) has j / c of those events' risk removed from its risk set.
With Breslow's method nothing is removed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.studies.survival.estimator.risk_sets import (
    ROUNDING,
    RiskSets,
    reverse_cumsum,
    sort_with_order,
)
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array

# If Newton's method needs more steps than this, the estimate is taken to be infinite.
MAX_STEPS = 50
# Rows without weight do not restrain a model, so their risks need a bound against overflow.
LARGEST_LOG = 150


class InfiniteRatioError(BalancingError):
    """The partial likelihood has no maximum."""


@dataclass(frozen=True, eq=False)
class Cox:
    """A Cox model's data."""

    risk_sets: RiskSets  # at the event times
    events: Array  # the rows that have the event, in order of time
    columns: Array  # (q, n) centred
    efron: bool
    offset: Array | float = 0.0
    ridge: float = 0.0  # the penalty on squared coefficients, per unit of the rows' weight

    @classmethod
    def of(
        cls,
        risk_sets: RiskSets,
        event: Array,
        columns: Array,
        efron: bool,
        offset: Array | None = None,
    ) -> Cox:
        events = np.flatnonzero(event)
        risk_sets = risk_sets.at_exits_of(events)
        centred = columns - columns.mean(axis=1, keepdims=True)
        centred_offset: Array | float = 0.0
        if offset is not None and offset.any():
            centred_offset = offset - offset.mean()
        order, _ = sort_with_order(risk_sets.stop[events])
        return cls(risk_sets, events[order], centred, efron, centred_offset)

    @property
    def has_ties(self) -> bool:
        return len(self.events) > len(self.risk_sets.times)

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.fitted(weights).solution

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        likelihood = self.fitted(weights)
        scales = Scales(np.linalg.inv(likelihood.information) @ likelihood.score_scales())
        return Linearization(likelihood.solution, likelihood.slopes, scales=scales)

    def at(self, weights: Array, beta: Array) -> PartialLikelihood:
        """Return the partial likelihood at any coefficients."""
        return PartialLikelihood(self, weights, EventTerms.of(self, weights), beta)

    def fitted(self, weights: Array) -> PartialLikelihood:
        """Return the partial likelihood at its maximum."""
        likelihood = self.at(weights, np.zeros(len(self.columns)))
        if not len(self.columns):
            return likelihood
        scales = self.columns.std(axis=1)
        units = np.outer(scales, scales)
        ranges = np.ptp(self.columns, axis=1)
        min_information = 1e-11 * likelihood.terms.weights.sum()
        for _ in range(MAX_STEPS):
            smallest_eigenvalue = np.linalg.eigvalsh(likelihood.information / units)[0]
            if not smallest_eigenvalue > min_information:
                break
            # This bounds the change in the log hazard ratio between any two rows.
            largest_change = np.abs(likelihood.step) @ ranges
            if largest_change < 1e-8:
                return likelihood
            beta = likelihood.beta + likelihood.step / max(largest_change / 3, 1)
            likelihood = PartialLikelihood(self, weights, likelihood.terms, beta)
        raise InfiniteRatioError(
            "The hazard ratio has no finite estimate: an arm has no events while another is at "
            "risk, or a covariate is collinear with others or perfectly predicts the order of "
            "the events."
        )


@dataclass(frozen=True, eq=False)
class EventTerms:
    """The events that have weight, in order of time."""

    rows: Array
    time_index: Array  # the position of each event's time
    tie_counts: Array  # how many events share that time
    weights: Array  # the mean weight of the tied events
    removed: Array | None  # the share of the tied events' risk that Efron's method removes

    @classmethod
    def of(cls, model: Cox, weights: Array) -> EventTerms:
        rows = model.events[weights[model.events] > 0]
        time_index = model.risk_sets.stop[rows] - 1
        if not model.has_ties:
            return cls(rows, time_index, np.ones(len(rows)), weights[rows], None)
        counts = np.bincount(time_index)
        tie_counts = counts[time_index]
        removed = None
        if model.efron:
            earlier_events = np.cumsum(counts) - counts
            rank_in_tie = np.arange(len(rows)) - earlier_events[time_index]
            removed = rank_in_tie / tie_counts
        mean_weights = np.bincount(time_index, weights[rows])[time_index] / tie_counts
        return cls(rows, time_index, tie_counts, mean_weights, removed)

    def tied_sums(self, values: Array) -> Array:
        """For each event, sum ``values`` over the events at the same time."""
        return np.bincount(self.time_index, values)[self.time_index]


@dataclass(frozen=True, eq=False)
class PartialLikelihood:
    """The partial likelihood at some coefficients.

    Where a method takes ``factors``, they multiply the events' terms, as a function of time
    does in a test of proportional hazards.
    """

    model: Cox
    weights: Array
    terms: EventTerms
    beta: Array

    @cached_property
    def risk(self) -> Array:
        logs = np.dot(self.beta, self.model.columns) + self.model.offset
        return np.exp(np.minimum(logs, LARGEST_LOG, out=logs), out=logs)

    @cached_property
    def _weighted_risk(self) -> Array:
        return self.weights * self.risk

    def _at_risk(self, values: Array) -> Array:
        terms = self.terms
        totals = self.model.risk_sets.at_risk(values)[terms.time_index]
        if terms.removed is not None:
            totals -= terms.removed * terms.tied_sums(values[terms.rows])
        return totals

    def _while_at_risk(self, values: Array) -> Array:
        """For each row, sum ``values`` over the events at which it is at risk."""
        terms = self.terms
        risk_sets = self.model.risk_sets
        totals = risk_sets.while_at_risk(
            np.bincount(terms.time_index, values, len(risk_sets.times))
        )
        if terms.removed is not None:
            totals[terms.rows] -= terms.tied_sums(terms.removed * values)
        return totals

    @cached_property
    def _risk_set_totals(self) -> Array:
        totals = self._at_risk(self._weighted_risk)
        if self.model.risk_sets.start is None:
            return totals
        return np.maximum(totals, ROUNDING * self._weighted_risk.sum())

    @cached_property
    def _means(self) -> Array:
        """The columns' means in each event's risk set."""
        totals = [self._at_risk(self._weighted_risk * row) for row in self.model.columns]
        return (
            np.reshape(totals, (len(totals), len(self._risk_set_totals)))
            / self._risk_set_totals
        )

    @cached_property
    def _hazard_steps(self) -> Array:
        return self.terms.weights / self._risk_set_totals

    @cached_property
    def _expected(self) -> Array:
        return self.risk * self._while_at_risk(self._hazard_steps)

    @cached_property
    def _penalty(self) -> float:
        if not self.model.ridge:
            return 0.0
        return self.model.ridge * float(self.weights.sum())

    @property
    def cumulative_hazard(self) -> Array:
        """The baseline cumulative hazard, before the first event time and just after each."""
        steps = np.bincount(
            self.terms.time_index, self._hazard_steps, len(self.model.risk_sets.times)
        )
        return np.append(0, np.cumsum(steps))

    @property
    def martingale_residuals(self) -> Array:
        """Each row's events less those expected of it."""
        residuals = -self._expected
        residuals[self.model.events] += 1
        return residuals

    def score(self, factors: Array | float = 1.0) -> Array:
        """Return the gradient of the log likelihood."""
        terms = self.terms
        rows = terms.rows
        observed = self.model.columns[:, rows] @ (factors * self.weights[rows])
        return observed - self._means @ (factors * terms.weights)

    def curvature(self, factors: Array | None = None) -> Array:
        """Return minus the Hessian of the log likelihood."""
        columns = self.model.columns
        means = self._means
        event_weights = self.terms.weights
        expected = self._expected
        if factors is not None:
            expected = self.risk * self._while_at_risk(factors * self._hazard_steps)
            event_weights = factors * event_weights
        second_moments = columns * (self.weights * expected) @ columns.T
        return second_moments - means * event_weights @ means.T

    def score_slopes(self, factors: Array | None = None) -> Array:
        """Return the derivative of `score` in each row's weight: the score residuals."""
        columns = self.model.columns
        terms = self.terms
        if factors is None:
            steps = self._hazard_steps
            expected = self._expected
        else:
            steps = factors * self._hazard_steps
            expected = self.risk * self._while_at_risk(steps)
        slopes = columns * -expected
        for row, column, means in zip(slopes, columns, self._means, strict=True):
            row += self.risk * self._while_at_risk(steps * means)
            observed = column[terms.rows] - terms.tied_sums(means) / terms.tie_counts
            row[terms.rows] += observed if factors is None else factors * observed
        return slopes

    def score_scales(self) -> Array:
        """Return the SD that the model expects of each score residual, with a sign.

        It is how far the row lies from its risk sets' means, times the root of its expected
        events.
        """
        expected = np.maximum(self._expected, 1e-300)
        scales = self.model.columns * self._expected
        for row, means in zip(scales, self._means, strict=True):
            row -= self.risk * self._while_at_risk(self._hazard_steps * means)
        return np.where(self._expected > 0, scales, 0) / np.sqrt(expected)

    @cached_property
    def information(self) -> Array:
        return self.curvature() + self._penalty * np.eye(len(self.beta))

    @cached_property
    def step(self) -> Array:
        """Newton's step."""
        return np.linalg.solve(self.information, self.score() - self._penalty * self.beta)

    @property
    def solution(self) -> Array:
        return self.beta + self.step

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the solution in each row's weight."""
        scores = self.score_slopes()
        if self.model.ridge:
            scores -= self.model.ridge * self.beta[:, None]
        return np.dot(np.linalg.inv(self.information), scores)

    def slopes_through(self, by_hazard: Array, by_log_risk: Array) -> Array:
        """Return the derivative in each row's weight of a function of the fitted model.

        The arguments are its derivatives in `cumulative_hazard`, and in the logarithm of
        each row's `risk`.
        """
        terms = self.terms
        steps = self._hazard_steps
        totals = self._risk_set_totals
        by_step = reverse_cumsum(by_hazard)[terms.time_index + 1]
        slopes = -self.risk * self._while_at_risk(by_step * steps / totals)
        slopes[terms.rows] += terms.tied_sums(by_step / totals) / terms.tie_counts
        by_beta = self.model.columns @ by_log_risk - self._means @ (by_step * steps)
        return slopes + by_beta @ self.slopes


@dataclass(frozen=True, eq=False)
class LogRank:
    """The score of a Cox model at no effect: each arm's observed less expected events."""

    model: Cox
    scale: float  # rescales the weights to a mean of 1

    def _null(self, weights: Array) -> PartialLikelihood:
        return self.model.at(weights, np.zeros(len(self.model.columns)))

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.scale * self._null(weights).score()

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        null = self._null(weights)
        slopes = self.scale * null.score_slopes()
        scales = Scales(null.score_scales())
        return Linearization(self.scale * null.score(), slopes, scales=scales)


@dataclass(frozen=True, eq=False)
class TimeTrend:
    """One Newton step toward a model whose coefficients change with the events' ranks.

    This is Grambsch and Therneau's test of proportional hazards. ``change`` is how much each
    coefficient rises from the first quartile of the event times to the third.
    """

    fitted: PartialLikelihood

    @cached_property
    def _ranks(self) -> Array:
        terms = self.fitted.terms
        totals = np.bincount(terms.time_index, terms.weights)
        return 2 * (np.cumsum(totals) - totals / 2)[terms.time_index] / totals.sum() - 1

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        """The trends' regression on the coefficients, and their net inverse information."""
        cross = self.fitted.curvature(self._ranks)
        regression = np.linalg.solve(self.fitted.information, cross).T
        net_information = self.fitted.curvature(self._ranks**2) - regression @ cross
        return regression, np.linalg.pinv(net_information)

    @property
    def change(self) -> Array:
        _, inverse = self._matrices
        return inverse @ self.fitted.score(self._ranks)

    @property
    def slopes(self) -> Array:
        """The derivative of `change` in each row's weight."""
        regression, inverse = self._matrices
        net = self.fitted.score_slopes(self._ranks) - regression @ self.fitted.score_slopes()
        return inverse @ net
