"""Estimates that are a statistic of a fit's weights, such as a model's or a curve's."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.inference.variance.delta_method import Estimator, Linearization, statistic_of
from mbpandas.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class Analysis:
    """A statistic, and the combinations of its values that are reported."""

    fit: Fit
    title: str
    outcome: str
    estimator: Estimator
    names: tuple[str, ...]
    matrix: Array  # (names, values)
    effective: Array | None = None  # the effective rows of each value, if they are risks
    facts: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    span: tuple[float, float] = (0.0, 1.0)  # of the outcome, for ratios
    known: Estimates | None = None  # of the values, where another has worked them out

    def linear(self) -> Linearization:
        weighting = self.fit.weighting
        target_share = weighting.plain.target_base
        return self.estimator.linear(weighting.weights, target_share / target_share.sum())

    def statistic(self, sample: Sample) -> Statistic:
        return statistic_of(
            self.linear(), self.fit.weighting, self.fit.options.cov_type, sample
        )

    @cached_property
    def unmapped(self) -> Estimates:
        return self.known or estimates_of(
            self.statistic, self.fit.design.sample, self.effective
        )

    @cached_property
    def estimates(self) -> Estimates:
        return self.unmapped.mapped(self.names, self.matrix)
