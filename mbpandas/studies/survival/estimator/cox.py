"""The weighted Cox model, with the derivatives of its coefficients in the weights.

The log partial likelihood has one term for each event. With Efron's method for ties, the j-th
of c tied events (counting from 0) has j / c of those events' risk removed from its risk set.
With Breslow's method nothing is removed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.studies.survival.estimator.risk_sets import ROUNDING, RiskSets, in_order
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array

# If Newton's method needs more steps than this, the estimate is taken to be infinite.
MAX_STEPS = 50
# Rows without weight do not restrain a model, so their risks need a bound against overflow.
LARGEST_LOG = 150


@dataclass(frozen=True, eq=False)
class Cox:
    """A Cox model's data."""

    sets: RiskSets  # at the event times
    events: Array  # the rows that have the event, in order of time
    columns: Array  # (q, n) centred
    efron: bool
    offset: Array | float = 0.0
    ridge: float = 0.0  # the penalty on squared coefficients, per unit of the rows' weight

    @classmethod
    def of(
        cls,
        sets: RiskSets,
        event: Array,
        columns: Array,
        efron: bool,
        offset: Array | None = None,
    ) -> Cox:
        events = np.flatnonzero(event)
        sets = sets.at_exits_of(events)
        centred = columns - columns.mean(axis=1, keepdims=True)
        shift = offset - offset.mean() if offset is not None and offset.any() else 0.0
        return cls(sets, events[in_order(sets.stop[events])[0]], centred, efron, shift)

    @property
    def has_ties(self) -> bool:
        return len(self.events) > len(self.sets.times)

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.fitted(weights).solution

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        found = self.fitted(weights)
        return Linearization(found.solution, found.slopes)

    def at(self, weights: Array, beta: Array) -> PartialLikelihood:
        """Return the partial likelihood at any coefficients."""
        return PartialLikelihood(self, weights, EventTerms.of(self, weights), beta)

    def fitted(self, weights: Array) -> PartialLikelihood:
        """Return the partial likelihood at its maximum."""
        z, found = self.columns, self.at(weights, np.zeros(len(self.columns)))
        if not len(z):
            return found
        units, ranges = np.outer(*[z.std(axis=1)] * 2), np.ptp(z, axis=1)
        least = 1e-11 * found.terms.weights.sum()
        for _ in range(MAX_STEPS):
            if not np.linalg.eigvalsh(found.information / units)[0] > least:
                break
            if (move := np.abs(found.step) @ ranges) < 1e-8:
                return found
            beta = found.beta + found.step / max(move / 3, 1)
            found = PartialLikelihood(self, weights, found.terms, beta)
        raise BalancingError(
            "The hazard ratio has no finite estimate: an arm has no events while another is at "
            "risk, or a column is collinear or orders the events perfectly. at() and rmst() "
            "still compare the arms."
        )


@dataclass(frozen=True, eq=False)
class EventTerms:
    """The events that have weight, in order of time."""

    rows: Array
    at: Array  # the position of each one's time
    ties: Array  # how many share that time
    weights: Array  # the mean weight of those
    removed: Array | None  # Efron's share of the tied events' risk

    @classmethod
    def of(cls, model: Cox, weights: Array) -> EventTerms:
        rows = model.events[weights[model.events] > 0]
        at = model.sets.stop[rows] - 1
        if not model.has_ties:
            return cls(rows, at, np.ones(len(at)), weights[rows], None)
        counts = np.bincount(at)
        ties, removed = counts[at], None
        if model.efron:
            removed = (np.arange(len(at)) - (np.cumsum(counts) - counts)[at]) / ties
        return cls(rows, at, ties, np.bincount(at, weights[rows])[at] / ties, removed)

    def tied_sums(self, values: Array) -> Array:
        return np.bincount(self.at, values)[self.at]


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
    def _weighted(self) -> Array:
        return self.weights * self.risk

    def _at_risk(self, values: Array) -> Array:
        terms = self.terms
        totals = self.model.sets.at_risk(values)[terms.at]
        if terms.removed is not None:
            totals -= terms.removed * terms.tied_sums(values[terms.rows])
        return totals

    def _exposure(self, values: Array) -> Array:
        """For each row, sum ``values`` over the events at which it is at risk."""
        terms, sets = self.terms, self.model.sets
        totals = sets.while_at_risk(np.bincount(terms.at, values, len(sets.times)))
        if terms.removed is not None:
            totals[terms.rows] -= terms.tied_sums(terms.removed * values)
        return totals

    @cached_property
    def _sizes(self) -> Array:
        sizes = self._at_risk(self._weighted)
        late = self.model.sets.start is not None
        return np.maximum(sizes, ROUNDING * self._weighted.sum()) if late else sizes

    @cached_property
    def _means(self) -> Array:
        """The columns' means in each event's risk set."""
        totals = [self._at_risk(self._weighted * row) for row in self.model.columns]
        return np.reshape(totals, (len(totals), len(self._sizes))) / self._sizes

    @cached_property
    def _steps(self) -> Array:
        return self.terms.weights / self._sizes

    @cached_property
    def _expected(self) -> Array:
        return self.risk * self._exposure(self._steps)

    @cached_property
    def _penalty(self) -> float:
        return self.model.ridge and self.model.ridge * float(self.weights.sum())

    @property
    def cumulative_hazard(self) -> Array:
        """The baseline's, before the first event time and just after each."""
        steps = np.bincount(self.terms.at, self._steps, len(self.model.sets.times))
        return np.append(0, np.cumsum(steps))

    @property
    def martingale_residuals(self) -> Array:
        """Each row's events less those expected of it."""
        residuals = -self._expected
        residuals[self.model.events] += 1
        return residuals

    def score(self, factors: Array | float = 1.0) -> Array:
        """Return the gradient of the log likelihood."""
        rows, terms = self.terms.rows, self.terms
        observed = self.model.columns[:, rows] @ (factors * self.weights[rows])
        return observed - self._means @ (factors * terms.weights)

    def curvature(self, factors: Array | None = None) -> Array:
        """Return minus its second derivatives."""
        z, means, weights = self.model.columns, self._means, self.terms.weights
        expected = self._expected
        if factors is not None:
            expected, weights = (
                self.risk * self._exposure(factors * self._steps),
                factors * weights,
            )
        return z * (self.weights * expected) @ z.T - means * weights @ means.T

    def score_slopes(self, factors: Array | None = None) -> Array:
        """Return the derivative of `score` in each row's weight: the score residuals."""
        z, terms = self.model.columns, self.terms
        steps = self._steps if factors is None else factors * self._steps
        expected = self._expected if factors is None else self.risk * self._exposure(steps)
        slopes = z * -expected
        for row, column, means in zip(slopes, z, self._means, strict=True):
            row += self.risk * self._exposure(steps * means)
            observed = column[terms.rows] - terms.tied_sums(means) / terms.ties
            row[terms.rows] += observed if factors is None else factors * observed
        return slopes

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
        by_step = np.cumsum(by_hazard[::-1])[::-1][terms.at + 1]
        slopes = -self.risk * self._exposure(by_step * self._steps / self._sizes)
        slopes[terms.rows] += terms.tied_sums(by_step / self._sizes) / terms.ties
        by_beta = self.model.columns @ by_log_risk - self._means @ (by_step * self._steps)
        return slopes + by_beta @ self.slopes


@dataclass(frozen=True, eq=False)
class LogRank:
    """The score of a Cox model at no effect: each arm's observed less expected events."""

    model: Cox
    scale: float  # turns weights into rows

    def _null(self, weights: Array) -> PartialLikelihood:
        return self.model.at(weights, np.zeros(len(self.model.columns)))

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.scale * self._null(weights).score()

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        null = self._null(weights)
        return Linearization(self.scale * null.score(), self.scale * null.score_slopes())


@dataclass(frozen=True, eq=False)
class Trend:
    """One Newton step toward a model whose coefficients change with the events' ranks.

    This is Grambsch and Therneau's test of proportional hazards. ``change`` is how much each
    coefficient rises from the first quartile of the event times to the third.
    """

    fitted: PartialLikelihood

    @cached_property
    def _ranks(self) -> Array:
        terms = self.fitted.terms
        totals = np.bincount(terms.at, terms.weights)
        return 2 * (np.cumsum(totals) - totals / 2)[terms.at] / totals.sum() - 1

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        """The trends' regression on the coefficients, and their net inverse information."""
        cross = self.fitted.curvature(self._ranks)
        through = np.linalg.solve(self.fitted.information, cross).T
        return through, np.linalg.pinv(self.fitted.curvature(self._ranks**2) - through @ cross)

    @property
    def change(self) -> Array:
        return self._matrices[1] @ self.fitted.score(self._ranks)

    @property
    def slopes(self) -> Array:
        """The derivative of `change` in each row's weight."""
        through, inverse = self._matrices
        net = self.fitted.score_slopes(self._ranks) - through @ self.fitted.score_slopes()
        return inverse @ net
