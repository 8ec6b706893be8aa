"""The results of further analyses that use a fit's weights."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np

from mbpandas.base.bootstrap import BootstrapResults
from mbpandas.base.estimates import NamedEstimates
from mbpandas.errors import check_alpha
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.bootstrap import resample_fit
from mbpandas.fitting.cautions.bootstrap import report_failures
from mbpandas.fitting.effects import single_effect
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.tables import ratio_table


class WeightedResults(NamedEstimates):
    """Estimates that use a fit's weights. Standard errors allow for estimating the weights."""

    _bootstrap_class: ClassVar[type[BootstrapResults]] = BootstrapResults

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._analysis.title}; see .summary()>"

    @property
    def _estimates(self) -> Estimates:
        return self._analysis.estimates

    @property
    def _source(self) -> tuple[Fit, Analysis | None]:
        return self._analysis.fit, self._analysis

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates, with any caution on the weights.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        return summarize_analysis(self._analysis, check_alpha(alpha))

    def bootstrap(
        self,
        reps: int = 1000,
        *,
        kind: Literal["pairs", "fractional"] = "pairs",
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit the weights and these estimates on resamples of the rows or clusters.

        Parameters
        ----------
        reps, kind, seed, n_jobs, progress : optional
            As in `BalancingResults.bootstrap`.

        Returns
        -------
        BootstrapResults
        """
        analysis = self._analysis
        bootstrap = resample_fit(analysis.fit, reps, kind, seed, n_jobs, progress, analysis)
        report_failures(bootstrap)
        return self._bootstrap_class(bootstrap, self)


class EffectResults(WeightedResults):
    """Contrasts between the arms, and then each arm's own value, as in a fit's `params`."""

    @property
    def effect(self) -> float:
        """The estimated effect of a treatment with two arms."""
        return single_effect(self._analysis.parameters, self._estimates)

    def contrast(self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05) -> Table:
        """Compare the arms' values as a ratio.

        Parameters
        ----------
        kind : {"risk_ratio", "odds_ratio"}
            The ratio to report.
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Table
            As `BalancingResults.contrast`.
        """
        return ratio_table(self._analysis.ratios(kind, alpha, self._estimates), alpha)
