"""One analysis: its design, options and weights, and the estimates that they give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mbpandas.design.build import Design
from mbpandas.design.later_values import with_outcome
from mbpandas.errors import BalancingError, check_flag
from mbpandas.fitting.options import Options, check_options
from mbpandas.fitting.parameters import Parameters, parameters_of
from mbpandas.inference.covariance import Statistic
from mbpandas.inference.determined import determining_columns
from mbpandas.inference.estimates import Estimates, estimates_of
from mbpandas.inference.means import Response, estimate_bias, estimate_means
from mbpandas.sample import Array
from mbpandas.weighting.imbalance import between_arms, effective_size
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

    @cached_property
    def determined_by(self) -> list[str]:
        """The basis columns that give the outcome exactly, if some do."""
        if not self.has_outcome or self.constant is not None:
            return []
        columns = determining_columns(self.weighting.plain.all_points(), self.outcome)
        return [self.design.names[j] for j in columns]

    @cached_property
    def response(self) -> Response:
        """The outcome as inference gets it.

        A constant goes as zeros, and is added back to the means. Otherwise its effect and
        its error would both be rounding, and their ratio huge.
        """
        y = self.outcome
        if self.constant is not None:
            return Response(y - self.constant, self.options.augment)
        risk = all(((part == 0) | (part == 1)).all() for part in (y[:50], y))
        return Response(y, self.options.augment, risk)

    def means(self) -> Statistic:
        """Return the arms' means. Their influence is as large as the data, so is not kept."""
        sample, cov_type = self.design.sample, self.options.cov_type
        found = estimate_means(self.weighting, sample, self.response, cov_type)
        return replace(found, values=found.values + (self.constant or 0.0))

    @cached_property
    def estimates(self) -> Estimates:
        """The contrasts between arms, then their means."""
        sample, weights, effective = self.design.sample, self.weighting.weights, None
        if self.response.risk:
            effective = np.array([effective_size(weights[rows]) for rows in sample.arms])
        means = estimates_of(self.means(), sample, effective)
        if self.determined_by:
            means = Estimates((), means.values, means.cov * np.nan)
        return means.mapped(self.parameters.names, self.parameters.matrix)

    @cached_property
    def bias(self) -> Array:
        """What remaining imbalance is estimated to add to each parameter.

        An arm says nothing of the outcome in a direction in which it does not vary, so a
        gap there makes this NaN.
        """
        arms, matrix = estimate_bias(self.weighting, self.response), self.parameters.matrix
        blind = np.any(
            [part.weighting.imbalance.blind for part in self.weighting.parts], axis=0
        )
        return np.where((matrix != 0) @ blind, np.nan, matrix @ arms)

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
