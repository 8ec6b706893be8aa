"""Intervals for the risks of a 0/1 outcome, and for their sums and differences.

Each arm gets Wilson's score limits at its effective sample size. They stay in [0, 1] and have
positive width even with no events. Combinations follow from those limits, as in Newcombe's
interval for a difference, with the arms' correlation allowed for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.variance import constants
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Risks:
    """The arms' risks, and how the reported estimates combine them."""

    means: Array  # (A,)
    sizes: Array  # (A,) the binomial sample sizes that would give the same precision
    correlation: Array  # (A, A)
    trust: float  # the mean weight on the estimated variances; the rest is on the binomial's
    matrix: Array  # (P, A)

    @property
    def cov(self) -> Array:
        """The risks' covariance. A floor of about half an event keeps variances positive."""
        floor = 0.5 / (1 + self.sizes)
        variances = np.maximum(self.means * (1 - self.means), floor) / self.sizes
        return self.correlation * np.sqrt(np.outer(variances, variances))

    def mapped(self, matrix: Array) -> Risks:
        return replace(self, matrix=matrix @ self.matrix)

    def margins(self, quantile: float) -> tuple[Array, Array]:
        """Return how far each arm's Wilson limits lie below and above its risk."""
        means = self.means
        shrinkage = quantile**2 / self.sizes
        centre = (0.5 - means) * shrinkage
        half_width = np.sqrt(shrinkage * means * (1 - means) + shrinkage**2 / 4)
        return (half_width - centre) / (1 + shrinkage), (half_width + centre) / (1 + shrinkage)

    def upper_margin(self, row: Array, quantile: float) -> float:
        """Return how far the upper limit of ``row`` times the estimates lies above it."""
        coefficients = row @ self.matrix
        down, up = self.margins(quantile)
        steps = coefficients * np.where(coefficients > 0, up, down)
        room = np.abs(coefficients) @ np.where(coefficients > 0, 1 - self.means, self.means)
        return float(min(np.sqrt(max(steps @ self.correlation @ steps, 0)), room))

    def statistic(self, row: Array, excess: float) -> float:
        """Return the critical value at which a limit lies ``excess`` below the estimate."""
        from scipy.optimize import brentq

        def overshoot(quantile: float) -> float:
            return self.upper_margin(-np.sign(excess) * row, quantile) - abs(excess)

        if not np.isfinite(self.sizes).all() or np.isnan(excess):
            return np.nan
        if overshoot(1e4) > 0:
            return brentq(overshoot, 0, 1e4, xtol=1e-13)
        return np.inf if excess else 0.0


def risks_of(means: Array, cov: Array, bias: Array, effective: Array) -> Risks:
    """Convert the risks' covariance to binomial sample sizes. ``effective`` is Kish's ESS."""
    means = np.clip(means, 0, 1)
    # The floor keeps the ratios below defined at a risk of 0 or 1.
    bernoulli_variance = np.maximum(means * (1 - means), 1e-12)
    trust = -np.expm1(-effective * bernoulli_variance / constants.FEW_EVENTS)
    design_effects = (
        np.diag(cov) * effective / bernoulli_variance
    )  # relative to the binomial variance
    pooled_effect = max(float(trust @ design_effects / max(trust.sum(), 1)), 1.0)
    variances = (
        (trust * design_effects + (1 - trust) * pooled_effect) * bernoulli_variance / effective
    )
    root_trust = np.sqrt(trust)
    cov = cov * root_trust * root_trust[:, None]
    np.fill_diagonal(cov, variances)
    cov = cov + np.outer(bias, bias)
    errors = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    sizes = np.maximum(bernoulli_variance / errors**2, 0.5)
    correlation = cov / errors / errors[:, None]
    return Risks(means, sizes, correlation, float(trust.mean()), np.eye(len(means)))
