"""Named estimates with their covariance, and the tests and intervals that follow from it.

Each p-value comes from inverting the confidence interval, so a test and its interval cannot
disagree.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.intervals.quantiles import p_values, t_quantiles, z_values
from mbpandas.inference.intervals.risks import Risks, risks_of
from mbpandas.inference.variance.covariance import Statistic, covariance
from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.inference.variance.few_clusters import PooledArm
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates, their covariance, and the reference distribution for tests and intervals."""

    names: tuple[str, ...]
    values: Array  # (P,)
    cov: Array  # (P, P)
    dof: DegreesOfFreedom | None = None  # None for the normal distribution
    risks: Risks | None = None  # set for a 0/1 outcome that gets Wilson intervals
    bounds: Array | None = None  # (P, 2) the least and the greatest possible values
    bias: Array | None = None  # from remaining imbalance. Its square is part of the variance
    pooled_arms: tuple[PooledArm, ...] = ()  # those with too few clusters for a variance

    def mapped(self, names: tuple[str, ...], matrix: Array) -> Estimates:
        """Return linear combinations of these estimates."""
        return Estimates(
            names,
            matrix @ self.values,
            matrix @ self.cov @ matrix.T,
            self.dof and self.dof.mapped(matrix),
            self.risks and self.risks.mapped(matrix),
            None if self.bounds is None else _combined_bounds(matrix, self.bounds),
            None if self.bias is None else matrix @ self.bias,
            self.pooled_arms,
        )

    def complement(self) -> Estimates:
        """Return 1 less each of some probabilities."""
        risks = self.risks and replace(self.risks, means=1 - self.risks.means)
        return replace(self, values=1 - self.values, risks=risks)

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def statistics(self) -> Array:
        return z_values(self.values, self.errors)

    @cached_property
    def df(self) -> Array:
        rows = np.eye(len(self.values))
        return np.full(len(rows), np.inf) if self.dof is None else self.dof.of(rows)

    def pvalues(self, null: Array | float = 0.0) -> Array:
        """Return two-sided p-values."""
        excess = self.values - null
        if self.risks is None:
            return p_values(z_values(excess, self.errors), self.df)
        rows = zip(np.eye(len(excess)), excess, strict=True)
        statistics = [self.risks.statistic(row, distance) for row, distance in rows]
        return p_values(np.array(statistics), self.df)

    def limits(self, alpha: float) -> Array:
        """Return (P, 2) limits of level ``1 - alpha``."""
        quantiles = t_quantiles(alpha, self.df)
        if self.risks is None:
            limits = self.values[:, None] + np.outer(quantiles * self.errors, [-1, 1])
            return limits if self.bounds is None else limits.clip(*np.hsplit(self.bounds, 2))
        rows = zip(np.eye(len(quantiles)), quantiles, strict=True)
        margins = [
            [-self.risks.upper_margin(-row, quantile), self.risks.upper_margin(row, quantile)]
            for row, quantile in rows
        ]
        return self.values[:, None] + np.array(margins)


def _combined_bounds(matrix: Array, bounds: Array) -> Array:
    return np.maximum(matrix, 0) @ bounds + np.minimum(matrix, 0) @ bounds[:, ::-1]


def estimates_of(
    compute: Callable[[Sample], Statistic], sample: Sample, effective: Array | None = None
) -> Estimates:
    """Return a statistic's unnamed estimates. Risks need ``effective`` sample sizes."""
    statistic, cov = covariance(compute, sample)
    values = statistic.values
    dof = statistic.dof
    bias = statistic.bias
    if dof is None or bias is None:
        return Estimates((), values, cov, survey_df(cov, sample))
    if sample.survey is not None:  # Each design stratum's mean costs a degree of freedom.
        design_df = max(sample.survey.df, 1)
        inflation = (len(sample.survey.stratum) - 1) / design_df
        dof = replace(dof, inflation=inflation, most=design_df)
    else:
        dof = dof.within(int(np.count_nonzero(np.bincount(sample.units[0]))))
    pooled_arms = statistic.pooling.arms if statistic.pooling else ()
    return replace(with_bias(values, cov, dof, bias, effective), pooled_arms=pooled_arms)


def with_bias(
    values: Array, cov: Array, dof: DegreesOfFreedom, bias: Array, effective: Array | None
) -> Estimates:
    """Return estimates for the default intervals, whose variance includes the squared bias."""
    if effective is None or np.isnan(cov).any():
        return Estimates((), values, cov + np.outer(bias, bias), dof, bias=bias)
    risks = risks_of(values, cov, bias, effective)
    dof = replace(dof, inflation=dof.inflation * risks.trust**2)
    return Estimates((), risks.means, risks.cov, dof, risks, bias=bias)


def survey_df(cov: Array, sample: Sample) -> DegreesOfFreedom | None:
    """Return a survey's design df (sampling units minus strata), or None without a survey."""
    if sample.survey is None:
        return None
    return DegreesOfFreedom.fixed(cov, max(sample.survey.df, 1))
