"""Estimates that are a statistic of a fit's weights, such as a model's coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.fitting.effects import arm_ratios, fit_ratios
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import Parameters
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.variance.covariance import Statistic, terms_beyond_resampling
from mbpandas.inference.variance.delta_method import (
    Estimator,
    linearized,
    statistic_of,
)
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Fact, Reason, Sentence
from mbpandas.utils.sample import Array, Sample

Difference: TypeAlias = tuple[str, Any, Any]  # what differs, and its two values


@dataclass(frozen=True, eq=False)
class Analysis:
    """A statistic, and the combinations of its values that are reported.

    A study may subclass it, to override the members under "For a study to override".
    """

    fit: Fit
    title: str
    outcome: str
    estimator: Estimator
    names: tuple[str, ...]
    matrix: Array  # (names, values)
    effective: Array | None = None  # the effective rows of each value, if they are risks
    facts: tuple[Fact, ...] = ()
    notes: tuple[str, ...] = ()
    methods: tuple[Sentence, ...] = ()  # what a report says was done with the weights
    span: tuple[float, float] = (0.0, 1.0)  # the outcome's minimum and maximum, for ratios
    # Each check looks for one caution on this analysis. They run when the cautions are read.
    checks: tuple[Callable[[], Caution | None], ...] = ()
    log_of: str | None = None  # what kind of ratio the estimates are logarithms of, if any
    labels: pd.Index | None = None  # index the estimates, in place of their names
    known: Estimates | None = None  # the statistic's values, if they are already estimated

    def with_checks(self, *checks: Callable[[], Caution | None]) -> Self:
        """Return a copy with checks. It shares the estimates, which the checks may read."""
        return replace(self, checks=checks, known=self.unmapped)

    @cached_property
    def own_cautions(self) -> list[Caution]:
        return present(check() for check in self.checks)

    @cached_property
    def unmapped(self) -> Estimates:
        """The statistic's values, before `matrix` combines them."""
        return self.known or self.estimate_values()

    @cached_property
    def estimates(self) -> Estimates:
        return self.unmapped.mapped(self.names, self.matrix)

    @cached_property
    def plain_estimates(self) -> Estimates:
        """The estimates under ``cov_type="HC0"``."""
        return self.with_plain_sandwich().estimates

    def require_estimable(self, wanted: str) -> None:
        """Refuse to go on from effects that the data do not determine, as in some subgroups."""
        if np.isnan(self.matrix).all():
            raise BalancingError(f"These effects are not estimable, so they have no {wanted}.")

    # For a study to override

    outcome_role: ClassVar[str] = "outcome"
    has_short_names: ClassVar[bool] = False  # "grade[2]" also finds "grade[T.2]"

    @property
    def parameters(self) -> Parameters:
        """The contrasts of the arms that are compared."""
        return self.fit.parameters

    @property
    def sample(self) -> Sample:
        """The rows that `statistic` has the influences of."""
        return self.fit.design.sample

    @property
    def models(self) -> str:
        """Completes the advice to "leave terms out of ...", where a refit fails."""
        return "the model"

    @property
    def ratio_names(self) -> list[str]:
        """If the estimates are logarithms, the names of their ratios."""
        return list(self.names)

    @property
    def own_reasons(self) -> tuple[Reason, ...]:
        """What the study itself adds to the plain sandwich's variance."""
        return ()

    def with_plain_sandwich(self) -> Self:
        return replace(self, fit=self.fit.with_plain_sandwich(), known=None)

    def statistic(self, sample: Sample) -> Statistic:
        weighting = self.fit.weighting
        linear = linearized(self.estimator, weighting)
        return statistic_of(linear, weighting, self.fit.options.cov_type, sample)

    def unresampled_terms(self) -> Array:
        """Return the terms of the variance that a bootstrap of the rows cannot show."""
        return terms_beyond_resampling(self.statistic(self.sample), self.sample)

    def estimate_values(self) -> Estimates:
        return estimates_of(self.statistic, self.sample, self.effective)

    def ratios(self, kind: Any, alpha: Any, estimates: Estimates) -> pd.DataFrame:
        """Return each contrast as a ratio, from its own ``estimates`` or a bootstrap's."""
        self.require_estimable("ratio")
        return arm_ratios(estimates, self.parameters, self.outcome, self.span, kind, alpha)

    def differences_from(self, other: Analysis) -> Iterable[Difference]:
        """Return what shows that ``other`` is not this analysis of another imputation."""
        return ()


def ratios_of(
    fit: Fit, analysis: Analysis | None, kind: Any, alpha: Any, estimates: Estimates
) -> pd.DataFrame:
    """Return the contrasts of a fit, or of an analysis on its weights, as ratios."""
    if analysis is None:
        return fit_ratios(fit, kind, alpha, estimates)
    return analysis.ratios(kind, alpha, estimates)
