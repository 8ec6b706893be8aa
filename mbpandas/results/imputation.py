"""Results pooled over multiple imputations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal

import pandas as pd

from mbpandas.errors import BalancingError, allowing_underflow, check_alpha, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.inheritance import pooled_cautions
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.effects import ratio_table, single_effect
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.imputation import (
    PooledSurvival,
    check_alike,
    pooled_ratios,
    worst_balanced,
)
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.inference.imputation import pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.any_balance import balance_of
from mbpandas.report.imputation import pooled_balance, summarize_pooled
from mbpandas.report.plots.balance import plot_balance
from mbpandas.report.survival import summarize_pooled_survival
from mbpandas.results.base import NamedEstimates
from mbpandas.results.bootstrap import BootstrapResults
from mbpandas.results.cox import CoxResults, HazardRatios, JointTest, LogRankResults
from mbpandas.results.dose import DoseResults
from mbpandas.results.panel import EffectsWithBand, PanelEffects, PanelResults
from mbpandas.results.subgroups import SubgroupResults, pooled_subgroups
from mbpandas.results.survival import SurvivalCurves, SurvivalResults, Time
from mbpandas.utils.steps import Step, extended, steps_of


class PooledBalance:
    """What all pooled results tell of the imputations' weights."""

    _results: list[Any]
    _fits: list[Fit]

    @property
    def _cautions(self) -> dict[Caution, list[int]]:
        return pooled_cautions(
            [own.cautions for own in self._results], worst_balanced(self._fits)
        )

    @property
    def cautions(self) -> list[Caution]:
        """One caution of each kind that any imputation has."""
        return list(self._cautions)

    @property
    def balanced(self) -> bool:
        """Whether balance was reached in every imputation."""
        return all(fit.balanced for fit in self._fits)

    @property
    def gmim(self) -> float:
        """The largest GMIM of any imputation."""
        return max(fit.gmim for fit in self._fits)

    def balance_table(self, *, sd: str = "pooled") -> Table:
        """Tabulate balance over the imputations.

        Parameters
        ----------
        sd : str, default "pooled"
            As in `BalancingResults.balance_table`.

        Returns
        -------
        Table
            The mean of that table, and for each SMD, TASMD and KS statistic its range, as in
            ``smd_after_min`` and ``smd_after_max``.
        """
        return pooled_balance([balance_of(fit, sd) for fit in self._fits])

    def plot_balance(
        self,
        *,
        ax: Any = None,
        stat: Literal["smd", "tasmd", "ks"] = "smd",
        threshold: float | Iterable[float] | None = 0.1,
        absolute: bool = True,
        top: int | None = None,
        sd: str = "pooled",
    ) -> Any:
        """Draw a Love plot of the means, with bars for the range over the imputations.

        Parameters
        ----------
        ax, stat, threshold, absolute, top, sd
            As in `BalancingResults.plot_balance`.

        Returns
        -------
        Figure
        """
        table = self.balance_table(sd=sd)
        shown = "corr" if "corr_after" in table else stat
        return plot_balance(table, ax, shown, threshold, absolute, top)


class PooledResults(PooledBalance, NamedEstimates):
    """What `pool` returns."""

    def __init__(self, results: list[NamedEstimates]) -> None:
        self._results, self._analyses = results, [own._source for own in results]
        check_alike(self._analyses)
        self._fits = [fit for fit, _ in self._analyses]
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
    def _has_fits_estimates(self) -> bool:
        return False

    def _require_means(self) -> None:
        first = self._results[0]
        if not hasattr(
            first.results if isinstance(first, BootstrapResults) else first, "contrast"
        ):
            raise BalancingError("These estimates are not the arms' means. Read params.")

    @property
    def effect(self) -> float:
        """The pooled effect of a treatment with two arms, or of a panel or a dose."""
        if len(self._pooled.values) == 1 and hasattr(type(self._results[0]), "effect"):
            return float(self._pooled.values[0])
        self._require_means()
        return single_effect((self._source[1] or self._fits[0]).parameters, self._pooled)

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        return self._series(self._fmi)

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
        self._require_means()
        each = [own._estimates for own in self._results]
        tables = [
            ratio_table(fit, kind, alpha, analysis, own)
            for (fit, analysis), own in zip(self._analyses, each, strict=True)
        ]
        return pooled_ratios(tables, each, alpha)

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


class PooledCoxResults(PooledResults, HazardRatios):
    """Pooled log hazard ratios."""

    def against(
        self, ratio: float, limits: Sequence[float], **options: Any
    ) -> PooledCoxResults:
        """Pool the indirect comparisons of `CoxResults.against`."""
        return PooledCoxResults(
            [own.against(ratio, limits, **options) for own in self._results]
        )


class PooledLogRankResults(PooledResults, JointTest):
    """The log-rank test of the pooled excess events."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the test, and the excess events with intervals of level ``1 - alpha``."""
        return self._with_test(super().summary(alpha))


class PooledPanelEffects(EffectsWithBand, PooledResults):
    """A panel's pooled effects by event time, cohort, period or cell."""

    def __init__(self, results: list[Any]) -> None:
        super().__init__(results)
        self._study = results[0]._study

    @property
    def overall(self) -> PooledResults:
        """The pooled average of those after treatment."""
        return PooledResults([own.overall for own in self._results])

    @property
    def effect(self) -> float:
        """The value of `overall`."""
        return float(self.overall.params.iloc[0])


class PooledPanelResults(PooledResults):
    """A panel's pooled overall effect. Its breakdowns are those of `PanelResults`."""

    def event_study(self, window: tuple[float, float] | None = None) -> PooledPanelEffects:
        """Pool the effects by the time since first treatment."""
        return PooledPanelEffects([own.event_study(window) for own in self._results])

    def by_cohort(self) -> PooledPanelEffects:
        """Pool each cohort's mean effect."""
        return PooledPanelEffects([own.by_cohort() for own in self._results])

    def by_period(self) -> PooledPanelEffects:
        """Pool each period's mean effect."""
        return PooledPanelEffects([own.by_period() for own in self._results])

    def cells(self) -> PooledPanelEffects:
        """Pool the effect of each cohort in each period."""
        return PooledPanelEffects([own.cells() for own in self._results])


class PooledDoseResults(PooledResults):
    """A dose's pooled slope."""

    def at(self, doses: float | Iterable[float]) -> PooledResults:
        """Pool the mean outcomes of `DoseResults.at`."""
        return PooledResults([own.at(doses) for own in self._results])


@allowing_underflow
class PooledSurvivalResults(PooledBalance, SurvivalCurves):
    """What `pool` returns for survival analyses. It answers as one of them does."""

    def __init__(self, results: list[SurvivalResults]) -> None:
        self._results, each = results, [own._survival for own in results]
        self._survival: PooledSurvival = PooledSurvival(each)
        self._fits = [own.fit for own in each]
        check_alike([(own.fit, own.compared("risk", own.cohort.origin)) for own in each])

    def __repr__(self) -> str:
        return f"<PooledSurvivalResults: {len(self._results)} imputations; see .summary()>"

    def cox(
        self, adjust: Any = None, data: Iterable[pd.DataFrame] | None = None, *, by: Any = None
    ) -> Any:
        """Pool the log hazard ratios.

        Parameters
        ----------
        adjust, by : optional
            As in `SurvivalResults.cox`.
        data : list of DataFrame, optional
            The imputed frames, in the order of their results.

        Returns
        -------
        PooledResults or SubgroupResults
        """
        frames = [None] * len(self._results) if data is None else list(data)
        if isinstance(data, pd.DataFrame) or len(frames) != len(self._results):
            raise BalancingError(
                f"data= must be a list of the {len(self._results)} imputed frames."
            )
        return pool(s.cox(adjust, f, by=by) for s, f in zip(self._results, frames, strict=True))

    def logrank(self) -> PooledLogRankResults:
        """Pool the arms' excess events, and test that they are 0."""
        return PooledLogRankResults([own.logrank() for own in self._results])

    def against(self, time: Any, event: Any) -> PooledSurvivalResults:
        """Compare each imputation with another study's rows, as `SurvivalResults.against`."""
        return PooledSurvivalResults([own.against(time, event) for own in self._results])

    def risk(self, t: Time) -> PooledResults:
        """Pool each arm's risk by time ``t``, and their differences."""
        return PooledResults([own.risk(t) for own in self._results])

    def time_lost(self, t: Time) -> PooledResults:
        """Pool each arm's mean time lost up to ``t``, and their differences."""
        return PooledResults([own.time_lost(t) for own in self._results])

    def at(self, t: Time) -> PooledResults:
        """Pool each arm's survival at time ``t``, and their differences."""
        return PooledResults([own.at(t) for own in self._results])

    def rmst(self, t: Time) -> PooledResults:
        """Pool each arm's restricted mean up to ``t``, and their differences."""
        return PooledResults([own.rmst(t) for own in self._results])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the pooled hazard ratio, and the pooled curves' medians."""
        return summarize_pooled_survival(self._survival, self._cautions, check_alpha(alpha))


def pool(results: Iterable[Any]) -> Any:
    """Pool one analysis of several imputed frames, by Rubin's rules.

    Parameters
    ----------
    results : iterable
        Results of the same kind, one for each imputation: fits, their bootstraps, or what
        ``regress``, ``effects``, ``survival`` or one of its methods returned.

    Returns
    -------
    PooledResults, PooledSurvivalResults or SubgroupResults
        The last two for survival analyses and for effects by subgroup.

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
        single = isinstance(own, NamedEstimates | SurvivalResults | SubgroupResults)
        if not single or isinstance(own, PooledResults):
            raise BalancingError(
                "pool() takes the estimates or the survival analysis of each imputed frame, "
                f"not a {type(own).__name__}."
            )
    if len(each) < 2:
        raise BalancingError(f"pool() needs at least two imputations, not {len(each)}.")
    for kind, pooled in POOLED.items():
        if all(isinstance(own, kind) for own in each):
            step = Step("pool", "mbpandas.pool", {"count": str(len(each))})
            return extended(pooled(each), steps_of(each[0]), step)
    kinds = listing(dict.fromkeys(type(own).__name__ for own in each), quote=False)
    raise BalancingError(f"pool() takes results of one kind, not a mix of {kinds}.")


POOLED: dict[type, Any] = {
    SurvivalResults: PooledSurvivalResults,
    SubgroupResults: partial(pooled_subgroups, pool=pool),
    CoxResults: PooledCoxResults,
    LogRankResults: PooledLogRankResults,
    PanelEffects: PooledPanelEffects,
    PanelResults: PooledPanelResults,
    DoseResults: PooledDoseResults,
    NamedEstimates: PooledResults,
}
