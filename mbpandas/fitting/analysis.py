"""Estimates that are a statistic of a fit's weights, such as a model's or a curve's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import Parameters
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.inference.variance.delta_method import (
    Estimator,
    linearized,
    statistic_of,
)
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, Sample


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
    bounded: bool = False  # the values' limits must lie within that span
    ratio_of: str | None = None  # what a ratio compares, if it is not the mean outcome
    rates: bool = False  # the values are rates, which have no odds
    complement: bool = False  # ratios are of 1 less the values, as risks are of survival
    # Each looks for a caution of this analysis' own. They run when the cautions are read.
    checks: tuple[Callable[[], Caution | None], ...] = ()
    log_of: str | None = None  # what kind of ratio the estimates are logarithms of, if any
    other_arms: Parameters | None = None  # if the arms that it compares are not the fit's
    event: tuple[str, Array] | None = None  # of a survival analysis: its name and flags
    labels: pd.Index | None = None  # index the estimates, in place of their names
    known: Estimates | None = None  # of the values, where another has worked them out

    @property
    def parameters(self) -> Parameters:
        return self.other_arms or self.fit.parameters

    @property
    def sample(self) -> Sample:
        """The rows that `statistic` has the influences of."""
        return self.fit.design.sample

    def statistic(self, sample: Sample) -> Statistic:
        weighting = self.fit.weighting
        return statistic_of(
            linearized(self.estimator, weighting), weighting, self.fit.options.cov_type, sample
        )

    def with_checks(self, *checks: Callable[[], Caution | None]) -> Analysis:
        """Return the analysis with checks that may read its estimates, which are shared."""
        return replace(self, checks=checks, known=self.unmapped)

    @cached_property
    def own_cautions(self) -> list[Caution]:
        return present(check() for check in self.checks)

    @cached_property
    def unmapped(self) -> Estimates:
        if self.known:
            return self.known
        found = estimates_of(self.statistic, self.sample, self.effective)
        return (
            replace(found, bounds=np.tile(self.span, (len(found.values), 1)))
            if self.bounded
            else found
        )

    @cached_property
    def estimates(self) -> Estimates:
        return self.unmapped.mapped(self.names, self.matrix)
