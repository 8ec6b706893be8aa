"""Results pooled over multiple imputations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from mbpandas.base.bootstrap import BootstrapResults
from mbpandas.base.estimates import NamedEstimates
from mbpandas.base.reporting import OnWeights
from mbpandas.errors import BalancingError, check_alpha
from mbpandas.fitting.analysis import Analysis, ratios_of
from mbpandas.fitting.cautions.inheritance import pooled_cautions
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.effects import single_effect
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.imputation.estimator import pooled_estimates
from mbpandas.imputation.fit import check_alike, pooled_ratios, worst_balanced
from mbpandas.imputation.report import pooled_balance, summarize_pooled
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.document.methods import Methods
from mbpandas.report.tables import ratio_table


class PooledBalance(OnWeights):
    """The balance and the cautions of the imputations, which all pooled results have."""

    _results: list[Any]

    @property
    def _fits(self) -> list[Fit]:
        return [results._fits[0] for results in self._results]

    @property
    def _methods(self) -> Methods:
        return replace(self._results[0]._methods, imputations=len(self._results))

    @property
    def _cautions(self) -> dict[Caution, list[int]]:
        by_imputation = [results.cautions for results in self._results]
        return pooled_cautions(by_imputation, worst_balanced(self._fits))

    @property
    def cautions(self) -> list[Caution]:
        """One caution of each kind that any imputation has."""
        return list(self._cautions)

    def _joined_balance(self, tables: list[Table]) -> Table:
        return pooled_balance(tables)


class PooledResults(PooledBalance, NamedEstimates):
    """What `pool` returns."""

    def __init__(self, results: list[NamedEstimates]) -> None:
        self._results = results
        self._analyses = [result._source for result in results]
        check_alike(self._analyses)
        self._pooled, self._fmi = pooled_estimates([result._estimates for result in results])

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self._results)} imputations; see .summary()>"

    @property
    def _estimates(self) -> Estimates:
        return self._pooled

    @property
    def _source(self) -> tuple[Fit, Analysis | None]:
        return self._analyses[0]

    @property
    def _methods(self) -> Methods:
        return replace(super()._methods, estimates=self._pooled)

    @property
    def _results_class(self) -> type:
        """The class of the results that were pooled, or that their bootstraps resampled."""
        first = self._results[0]
        return type(first.results if isinstance(first, BootstrapResults) else first)

    def _require_means(self) -> None:
        if not hasattr(self._results_class, "contrast"):
            raise BalancingError("These estimates are not the arms' means. Read params.")

    @property
    def effect(self) -> float:
        """The pooled effect, where the results that were pooled have one."""
        if len(self._pooled.values) == 1 and hasattr(self._results_class, "effect"):
            return float(self._pooled.values[0])
        self._require_means()
        analysis = self._source[1]
        return single_effect((analysis or self._fits[0]).parameters, self._pooled)

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        return self._series(self._fmi)

    def contrast(self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05) -> Table:
        """Compare the arms' means as a ratio, pooled on the log scale.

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
        self._require_means()
        imputations = [results._estimates for results in self._results]
        tables = [
            ratios_of(fit, analysis, kind, alpha, estimates)
            for (fit, analysis), estimates in zip(self._analyses, imputations, strict=True)
        ]
        return ratio_table(pooled_ratios(tables, imputations, alpha), alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the estimates with their df and fmi, and the imputations' worst balance.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        alpha = check_alpha(alpha)
        bootstrapped = any(isinstance(results, BootstrapResults) for results in self._results)
        return summarize_pooled(
            self._analyses, self._pooled, self._fmi, self._cautions, alpha, bootstrapped
        )
