"""Results pooled over multiple imputations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

import pandas as pd

from mbpandas.errors import BalancingError, check_alpha
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.inheritance import pooled_cautions
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.effects import single_effect
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.imputation import check_alike, pooled_ratios, worst_balanced
from mbpandas.inference.imputation import pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.formats.document import Summary
from mbpandas.report.imputation import summarize_pooled
from mbpandas.results.base import NamedEstimates


class PooledResults(NamedEstimates):
    """What `pool` returns."""

    def __init__(self, results: list[NamedEstimates]) -> None:
        self._results, self._analyses = results, [own._source for own in results]
        check_alike(self._analyses)
        self._pooled, self._fmi = pooled_estimates([own._estimates for own in results])

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self._results)} imputations; see .summary()>"

    @property
    def _estimates(self) -> Estimates:
        return self._pooled

    @property
    def _source(self) -> tuple[Fit, Analysis | None]:
        return self._analyses[0]

    @property
    def _comparisons(self) -> list[Any]:
        if not hasattr(self._results[0], "contrast"):
            raise BalancingError("These estimates are not the arms' means. Read params.")
        return self._results

    @property
    def effect(self) -> float:
        """The pooled effect of a treatment with two arms."""
        return single_effect(self._comparisons[0]._source[0].parameters, self._pooled)

    @property
    def _cautions(self) -> dict[Caution, list[int]]:
        worst = worst_balanced([fit for fit, _ in self._analyses])
        return pooled_cautions([own.cautions for own in self._results], worst)

    @property
    def cautions(self) -> list[Caution]:
        """One caution of each kind that any imputation has."""
        return list(self._cautions)

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        return self._series(self._fmi)

    @property
    def balanced(self) -> bool:
        """Whether balance was reached in every imputation."""
        return all(fit.balanced for fit, _ in self._analyses)

    @property
    def gmim(self) -> float:
        """The largest GMIM of any imputation."""
        return max(fit.gmim for fit, _ in self._analyses)

    def contrast(
        self, kind: Literal["risk_ratio", "odds_ratio"], alpha: float = 0.05
    ) -> pd.DataFrame:
        """Compare the arms' means as a ratio, pooled on the log scale.

        Parameters
        ----------
        kind : {"risk_ratio", "odds_ratio"}
            The ratio to report.
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            As `BalancingResults.contrast`.
        """
        tables = [own.contrast(kind) for own in self._comparisons]
        return pooled_ratios(tables, [own._estimates for own in self._results], alpha)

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
        return summarize_pooled(
            self._analyses, self._pooled, self._fmi, self._cautions, check_alpha(alpha)
        )


def pool(results: Iterable[NamedEstimates]) -> PooledResults:
    """Pool one analysis of several imputed frames, by Rubin's rules.

    Parameters
    ----------
    results : iterable
        Results of the same kind, one for each imputation: fits, their bootstraps, or what
        ``regress``, ``effects``, ``cox``, ``at`` or ``rmst`` returned.

    Returns
    -------
    PooledResults

    Examples
    --------
    >>> from mbpandas import datasets, pool
    >>> imputed = [datasets.load_lalonde().replace({"re74": {0: x}}) for x in (100, 500, 900)]
    >>> fits = [df.mbal.fit("treat ~ re74", outcome="re78", estimand="ATT") for df in imputed]
    >>> round(float(pool(fits).effect))
    807
    """
    each = list(results) if isinstance(results, Iterable) else [results]
    for own in each:
        if not isinstance(own, NamedEstimates) or isinstance(own, PooledResults):
            raise BalancingError(
                f"pool() takes estimates that have params, not a {type(own).__name__}. Of a "
                "survival analysis, pool cox(), at() or rmst()."
            )
    if len(each) < 2:
        raise BalancingError(f"pool() needs at least two imputations, not {len(each)}.")
    return PooledResults(each)
