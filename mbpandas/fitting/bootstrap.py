"""A fit with its bootstrap replicates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, check_choice, check_count
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.fit import Fit
from mbpandas.inference.bootstrap.draws import KINDS, plan_of
from mbpandas.inference.bootstrap.replicates import Job, replicate_means
from mbpandas.inference.intervals import quantiles
from mbpandas.inference.intervals.estimates import Estimates, survey_df
from mbpandas.inference.variance.covariance import independent_terms, terms_beyond_resampling
from mbpandas.limits import check_repeats
from mbpandas.utils.memo import cached_property
from mbpandas.utils.parallel import seed_sequence
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The replicates that had a solution."""

    fit: Fit
    kind: str
    reps: int  # the number of replicates tried
    numbers: Array  # (B,) the indices of the successful replicates
    values: Array  # (B, P)
    analysis: Analysis | None = None  # what was estimated, if not the fit's own means

    @property
    def failed(self) -> int:
        return self.reps - len(self.numbers)

    @cached_property
    def estimates(self) -> Estimates:
        """The fit's own estimates, with the replicates' covariance."""
        analytic = (self.analysis or self.fit).estimates
        # Subtracting the first replicate gives a variance of exactly 0 if all are equal.
        cov = np.atleast_2d(np.cov((self.values - self.values[0]).T))
        if self.fit.determined_by and not self.analysis:
            cov = np.full_like(cov, np.nan)  # An outcome without noise gets no interval.
        df = survey_df(cov, self.fit.design.sample)
        return Estimates(analytic.names, analytic.values, cov, df, bounds=analytic.bounds)

    @property
    def shift(self) -> Array:
        """The replicates' mean less the estimate, in standard errors."""
        distance = (self.values - self.estimates.values).mean(axis=0)
        return quantiles.z_values(distance, self.estimates.errors)

    @cached_property
    def _accelerations(self) -> Array:
        sample = self.analysis.sample if self.analysis else self.fit.design.sample
        statistic = self.analysis.statistic(sample) if self.analysis else self.fit.means(sample)
        matrix = (self.analysis or self.fit.parameters).matrix
        influences = matrix @ np.hstack(independent_terms(statistic, sample))
        return quantiles.acceleration(influences)

    def limits(self, alpha: float, method: str) -> Array:
        """Return (P, 2) limits by one of `quantiles.METHODS`."""
        if method == "normal":
            return self.estimates.limits(alpha)
        accelerations = self._accelerations if method == "bca" else np.empty(0)
        values = self.estimates.values
        limits = quantiles.quantile_limits(method, values, self.values, accelerations, alpha)
        bounds = self.estimates.bounds
        return limits if bounds is None else limits.clip(*np.hsplit(bounds, 2))


def resample_fit(
    fit: Fit,
    reps: Any,
    kind: Any,
    seed: Any,
    n_jobs: Any,
    progress: Any,
    analysis: Analysis | None = None,
) -> Bootstrap:
    """Draw the replicates, and refit the weights in each."""
    reps = check_count("reps", reps, 2)
    kind = check_choice("kind", kind, KINDS)
    check_repeats("reps", reps, 64 * len(fit.parameters.names))
    if analysis:
        analysis.require_estimable("bootstrap")
    cluster = fit.design.sample.cluster
    if cluster is not None and not cluster.any():
        raise BalancingError(
            "These rows are a single cluster, so there is nothing to resample."
        )
    seeds = seed_sequence(seed)
    estimator = analysis.estimator if analysis else fit.response
    job = Job(fit.weighting, estimator, plan_of(fit.design.sample, kind))
    values = replicate_means(job, reps, seeds, n_jobs, progress)
    if not analysis and fit.constant:  # `Fit.response` has subtracted a constant outcome.
        values = values + fit.constant
    terms = _unresampled_terms(fit, analysis)
    if terms.size:  # These parts of the variance are added as normal errors.
        rng = np.random.default_rng(seeds.spawn(1)[0])
        values = values + rng.multivariate_normal(
            np.zeros(len(terms)), terms @ terms.T, reps, check_valid="ignore", method="eigh"
        )
    solved = np.flatnonzero(~np.isnan(values[:, 0]))
    matrix = (analysis or fit.parameters).matrix
    return Bootstrap(fit, kind, reps, solved, values[solved] @ matrix.T, analysis)


def _unresampled_terms(fit: Fit, analysis: Analysis | None) -> Array:
    """Return the terms of the variance that resampling the rows does not reproduce."""
    if analysis:
        return analysis.unresampled_terms()
    sample = fit.design.sample
    if sample.survey:
        return terms_beyond_resampling(fit.means(sample), sample)
    return np.empty((0, 0))
