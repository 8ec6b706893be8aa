"""One analysis: its design, options and weights, and the estimates that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mbpandas.design.build import Design
from mbpandas.design.later_values import with_outcome
from mbpandas.errors import BalancingError, check_flag
from mbpandas.fitting.options import Options, check_options
from mbpandas.fitting.parameters import Parameters, parameters_of
from mbpandas.inference.covariance import Statistic, covariance
from mbpandas.inference.estimates import Estimates
from mbpandas.inference.means import estimate_bias, estimate_means
from mbpandas.sample import Array
from mbpandas.weighting.imbalance import between_arms
from mbpandas.weighting.whole_sample import Weighting, fit_weights


@dataclass(frozen=True, eq=False)
class Fit:
    """All that reports and results need. Whatever is costly is computed on first use."""

    design: Design
    options: Options
    weighting: Weighting

    @cached_property
    def parameters(self) -> Parameters:
        return parameters_of(self.design.arms, self.options.estimand)

    @property
    def has_outcome(self) -> bool:
        return self.design.sample.outcome is not None

    @property
    def outcome(self) -> Array:
        if self.design.sample.outcome is None:
            raise BalancingError(
                "This fit has no outcome, so it gives weights and diagnostics only. Fit with "
                "outcome=, or call estimate(df['y']) on these results."
            )
        return self.design.sample.outcome

    @cached_property
    def constant(self) -> float | None:
        """The outcome's value, if it has only one."""
        y = self.design.sample.outcome
        return float(y[0]) if y is not None and y[0] == y[-1] and y.min() == y.max() else None

    @property
    def response(self) -> tuple[Array, float]:
        """The outcome as inference gets it, and what to add back to its means.

        A constant goes as zeros. Otherwise its effect and its error would both be
        rounding, and their ratio huge.
        """
        return (
            (self.outcome - self.constant, self.constant)
            if self.constant
            else (self.outcome, 0)
        )

    def means(self) -> Statistic:
        """Return the arms' means. Their influence is as large as the data, so is not kept."""
        (y, level), options = self.response, self.options
        found = estimate_means(self.weighting, y, options.cov_type, options.augment)
        return replace(found, values=found.values + level)

    @cached_property
    def estimates(self) -> Estimates:
        """The contrasts between arms, then their means."""
        means, matrix = self.means(), self.parameters.matrix
        cov = matrix @ covariance(means, self.design.sample) @ matrix.T
        return Estimates(self.parameters.names, matrix @ means.values, cov)

    @cached_property
    def bias(self) -> Array:
        """What remaining imbalance is estimated to add to each parameter."""
        return self.parameters.matrix @ estimate_bias(self.weighting, self.response[0])

    @cached_property
    def strata(self) -> dict[Any, Fit]:
        """The fit of each stratum, under its label."""
        parts = enumerate(zip(self.design.strata, self.weighting.strata, strict=True))
        return {
            label: Fit(self.design.within(code), self.options, part.weighting)
            for code, (label, part) in parts
        }

    @property
    def converged(self) -> bool:
        parts = self.weighting.parts
        return all(arm.converged for part in parts for arm in part.weighting.solution)

    @property
    def balanced(self) -> bool:
        weightings = [self.weighting, *(part.weighting for part in self.weighting.strata)]
        return all(weighting.imbalance.balanced for weighting in weightings)

    @property
    def gmim(self) -> float:
        return float(self.weighting.imbalance.gmim.sum())

    @cached_property
    def distances(self) -> tuple[float, float]:
        """The squared Mahalanobis distance between the arms, before and after weighting."""
        return between_arms(self.weighting.plain, self.weighting.weights)


def fit_design(design: Design, **arguments: Any) -> Fit:
    """Check the arguments of a fit, and find its weights. It warns of nothing."""
    options = check_options(design, **arguments)
    return Fit(design, options, fit_weights(design.sample, options.focal, options.settings))


def for_outcome(fit: Fit, values: Any, augment: Any) -> Fit:
    """Return the fit of another outcome, on the same weights."""
    options = fit.options
    if augment is not None:
        options = replace(options, augment=check_flag("augment", augment))
    return Fit(with_outcome(fit.design, values), options, fit.weighting)
