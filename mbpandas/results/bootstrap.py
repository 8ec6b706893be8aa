"""The results of a bootstrap."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from mbpandas.errors import (
    BalanceWarning,
    BalancingError,
    check_alpha,
    check_choice,
    check_count,
    warn,
)
from mbpandas.inference import intervals
from mbpandas.inference.means import independent_terms
from mbpandas.inference.replicates import Job, replicate_means
from mbpandas.inference.resample import KINDS
from mbpandas.parallel import seed_sequence
from mbpandas.report import advice, summary
from mbpandas.report.formats.document import Summary
from mbpandas.report.plots import histogram
from mbpandas.sample import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mbpandas.results.balancing import BalancingResults

Interval = Literal["normal", "percentile", "basic", "bca"]


def run_bootstrap(
    results: BalancingResults, reps: Any, kind: Any, seed: Any, n_jobs: Any, progress: Any
) -> BootstrapResults:
    """Draw the replicates, and report any that failed."""
    reps, kind = check_count("reps", reps, 2), check_choice("kind", kind, KINDS)
    cluster, augment = results._design.sample.cluster, results._options.augment
    if cluster is not None and not cluster.any():
        raise BalancingError(
            "These rows are a single cluster, so there is nothing to resample."
        )
    job = Job(results._weighting, results._outcome, cluster, augment, kind)
    means = replicate_means(job, reps, seed_sequence(seed), n_jobs, progress)
    solved = ~np.isnan(means[:, 0])
    if (failed := reps - int(solved.sum())) and solved.sum() < 2:
        raise BalancingError(advice.failed_replicates(failed, reps))
    if failed:
        warn(advice.failed_replicates(failed, reps), BalanceWarning)
    return BootstrapResults(results, kind, means @ results._parameters.matrix.T, solved)


class BootstrapResults:
    """What `BalancingResults.bootstrap` returns.

    Attributes
    ----------
    results : BalancingResults
        The fit that was resampled.
    kind : str
    reps : int
        The replicates that were tried.
    n_failed : int
        Those that had no solution. They are left out of every figure.
    """

    def __init__(
        self, results: BalancingResults, kind: str, values: Array, solved: Array
    ) -> None:
        self.results, self.kind = results, kind
        self.reps, self.n_failed = len(solved), int((~solved).sum())
        self._values, self._numbers = values[solved], np.flatnonzero(solved)
        self._names = list(results._parameters.names)

    def __repr__(self) -> str:
        counts = f"{self.reps:,} {self.kind} replicates, {self.n_failed:,} failed"
        return f"<BootstrapResults: {counts}>"

    @property
    def replicates(self) -> pd.DataFrame:
        """One row a replicate that was solved, one column a parameter."""
        index = pd.Index(self._numbers, name="replicate")
        return pd.DataFrame(self._values.copy(), index, self._names)

    @property
    def params(self) -> pd.Series:
        """The fit's own estimates."""
        return self.results.params

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the replicates."""
        return pd.Series(self._values.std(axis=0, ddof=1), self._names)

    @property
    def shift(self) -> pd.Series:
        """How far the replicates' mean lies from the estimate, in units of `bse`."""
        distance = self._values.mean(axis=0) - self.results._values
        return pd.Series(intervals.z_values(distance, self.bse.to_numpy()), self._names)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the replicates."""
        return self.replicates.cov()

    @cached_property
    def _accelerations(self) -> Array:
        results = self.results
        terms = independent_terms(results._estimate(), results._design.sample.cluster)
        return intervals.acceleration(results._parameters.matrix @ np.hstack(terms))

    def _limits(self, alpha: float, method: str) -> Array:
        accelerations = self._accelerations if method == "bca" else np.empty(0)
        estimates = self.results._values
        return intervals.bootstrap_limits(method, estimates, self._values, accelerations, alpha)

    def _shift_note(self) -> str | None:
        headline = self.shift.iloc[list(self.results._parameters.headline)]
        return advice.shifted_replicates(headline, len(self._values))

    def conf_int(self, alpha: float = 0.05, method: Interval = "normal") -> pd.DataFrame:
        """Return intervals of level ``1 - alpha``, in columns 0 and 1.

        Parameters
        ----------
        alpha : float, default 0.05
        method : {"normal", "percentile", "basic", "bca"}, default "normal"
            Under poor overlap the replicates are shifted from the estimate. The methods
            that use their quantiles then cover badly, and warn.
        """
        method = check_choice("method", method, intervals.METHODS)
        limits = self._limits(check_alpha(alpha), method)
        if method != "normal" and (note := self._shift_note()):
            warn(note, BalanceWarning)
        return pd.DataFrame(limits, self._names)

    def summary(self, alpha: float = 0.05, method: Interval = "normal") -> Summary:
        """Return the estimates with bootstrap standard errors and intervals."""
        method = check_choice("method", method, intervals.METHODS)
        return summary.summarize_bootstrap(self, check_alpha(alpha), method)

    def plot(
        self,
        parameter: str | None = None,
        *,
        ax: Axes | None = None,
        alpha: float = 0.05,
        method: Interval = "normal",
    ) -> Figure:
        """Draw the replicates of one parameter, by default the first, with its interval."""
        name = (
            self._names[0]
            if parameter is None
            else check_choice("parameter", parameter, self._names)
        )
        lower, upper = self.conf_int(alpha, method).loc[name]
        label = f"{100 * (1 - alpha):g}% {method} interval"
        values = self._values[:, self._names.index(name)]
        return histogram.plot_replicates(
            name, values, self.params[name], (lower, upper), label, ax
        )
