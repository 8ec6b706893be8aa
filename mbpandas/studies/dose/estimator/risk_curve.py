"""The curve of a 0/1 outcome, which is a spline on the logit scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.risks import Risks
from mbpandas.inference.regression import mean_and_slope
from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Estimator, Linearization
from mbpandas.studies.dose.estimator.response import DoseResponse
from mbpandas.utils.sample import Array

# Logits are clipped here, so that their exponentials stay finite.
MAX_LOGIT = 100


@dataclass(frozen=True, eq=False)
class LogitResponse(DoseResponse):
    """A logistic spline. Its values are the logits of the target's mean risk at each knot."""

    def _risks(self, coefficients: Array, knot_powers: Array) -> tuple[Array, Array]:
        """Return each row's risk at each knot, and 1 less that, which cannot round to 0."""
        deviations = self._row_deviations(coefficients, knot_powers)
        logits = (coefficients[self.reported, None] + deviations).clip(-MAX_LOGIT, MAX_LOGIT)
        return 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))

    def values(self, weights: Array, target_share: Array) -> Array:
        coefficients = self.model.values(weights, target_share)
        if self.knot_powers is None:
            return coefficients
        risks, complements = self._risks(coefficients, self.knot_powers)
        return np.log(risks @ target_share / (complements @ target_share))

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        linear = self.model.linear(weights, target_share)
        if self.knot_powers is None:
            return linear
        risks, complements = self._risks(linear.values, self.knot_powers)
        mean_risks = (risks @ target_share)[:, None]
        mean_complements = (complements @ target_share)[:, None]
        # These are the derivatives of each knot's value in each row's logit there.
        by_row = risks * complements * target_share / (mean_risks * mean_complements)
        on_covariates = by_row @ self._covariates(self.knot_powers)
        on_products = [power[:, None] * on_covariates for power in self.knot_powers.T]
        gradient = np.hstack([np.diag(by_row.sum(axis=1)), *on_products])
        on_target = (risks / mean_risks - complements / mean_complements) * target_share
        logits = np.log(mean_risks / mean_complements).ravel()
        return _chained(linear, logits, gradient, on_target)


def _chained(
    inner: Linearization, values: Array, gradient: Array, on_target: Array | None
) -> Linearization:
    """Linearize a function of some values, given its gradient in them."""
    scales = inner.scales and Scales(gradient @ inner.scales.rows)
    return Linearization(values, gradient @ inner.slopes, on_target, scales=scales)


@dataclass(frozen=True, eq=False)
class RisksAtDoses:
    """The risks at some doses, from a spline through the logits at the knots."""

    logits: Estimator
    columns: Array  # (doses, knots)

    def from_logits(self, logits: Array) -> tuple[Array, Array]:
        """Return the risks, and their derivatives (doses, knots) in the knots' logits."""
        risks, derivatives = mean_and_slope("binomial", self.columns @ logits)
        return risks, derivatives[:, None] * self.columns

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.from_logits(self.logits.values(weights, target_share))[0]

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        linear = self.logits.linear(weights, target_share)
        risks, gradient = self.from_logits(linear.values)
        on_target = None if linear.on_target is None else gradient @ linear.on_target
        return _chained(linear, risks, gradient, on_target)


def risk_estimates(estimator: RisksAtDoses, logits: Estimates, rows: Array | None) -> Estimates:
    """Return risks by the delta method, with Wilson's limits if ``rows`` is given.

    No risk is taken to be more precise than a proportion among the effective ``rows`` that
    bear on it. Otherwise doses that happen to have no events would get very narrow limits.
    """
    risks, gradient = estimator.from_logits(logits.values)
    bounds = np.tile([0.0, 1.0], (len(risks), 1))
    estimates = replace(logits.mapped((), gradient), values=risks, bounds=bounds)
    if rows is None:
        return estimates
    errors = np.maximum(estimates.errors, 1e-100)
    sizes = np.minimum(np.maximum(risks * (1 - risks), 1e-16) / errors**2, rows)
    correlation = estimates.cov / errors / errors[:, None]
    np.fill_diagonal(correlation, 1)
    return replace(estimates, risks=Risks(risks, sizes, correlation, 1.0, np.eye(len(risks))))
