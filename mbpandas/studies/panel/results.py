"""The results of difference-in-differences."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
import pandas as pd

from mbpandas.base.analysis import WeightedResults
from mbpandas.base.estimates import NamedEstimates
from mbpandas.errors import check_alpha, check_flag
from mbpandas.fitting.analysis import Analysis
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.imputation.estimator import pooled_estimates
from mbpandas.imputation.fit import check_alike
from mbpandas.imputation.results import PooledResults
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.simultaneous import joint_pvalue, pointwise_alpha
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.balance import Denominator
from mbpandas.report.plots.balance import plot_balance
from mbpandas.studies.panel.fit import averages
from mbpandas.studies.panel.fit.averages import placebo_analysis
from mbpandas.studies.panel.fit.study import PanelStudy, cohort_balance
from mbpandas.studies.panel.report import plot_effects, pretest_note, summarize_study
from mbpandas.utils.memo import cached_property

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Pretest:
    """The joint test that the effects before treatment are all 0.

    Attributes
    ----------
    statistic : float
        The largest absolute t statistic of the earlier event times.
    pvalue : float
        The chance of a maximum this large under parallel trends, given their correlation.
    """

    statistic: float
    pvalue: float

    @classmethod
    def of(cls, placebos: Estimates) -> Pretest:
        """Return the test of some estimates."""
        return cls(float(np.nanmax(np.abs(placebos.statistics))), joint_pvalue(placebos))


class EffectsWithBand(NamedEstimates):
    """The intervals and the plot that a panel's breakdowns share, pooled or not."""

    _study: PanelStudy

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.
        simultaneous : bool, default False
            Widen them to a band that holds for all the effects at once.

        Returns
        -------
        DataFrame
            One row per effect, with the lower limit in column 0 and the upper in column 1.
        """
        if check_flag("simultaneous", simultaneous):
            alpha = pointwise_alpha(self._estimates, check_alpha(alpha))
        return super().conf_int(alpha)

    def plot(self, *, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the effects, with their intervals and a simultaneous band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        alpha : float, default 0.05
            Both have confidence level ``1 - alpha``.

        Returns
        -------
        matplotlib Figure
        """
        return plot_effects(
            self._study,
            cast(Analysis, self._source[1]),
            self._estimates,
            check_alpha(alpha),
            ax,
        )


class PanelEffects(EffectsWithBand, WeightedResults):
    """A panel's effects by event time, cohort, period or cell."""

    def __init__(self, study: PanelStudy, breakdown: averages.Breakdown) -> None:
        super().__init__(breakdown.effects)
        self._study = study
        self._overall = breakdown.overall
        self._event_times = breakdown.event_times

    @property
    def overall(self) -> WeightedResults:
        """The average of the effects after treatment, with its standard error."""
        return WeightedResults(self._overall)

    @property
    def effect(self) -> float:
        """The value of `overall`."""
        return float(self._overall.estimates.values[0])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the effects, with intervals of level ``1 - alpha``, and the pretest."""
        notes = (pretest_note(self._study, self._event_times), *self._analysis.notes)
        return summarize_analysis(replace(self._analysis, notes=notes), check_alpha(alpha))


class PanelResults(WeightedResults):
    """What `df.mbal.did` returns. Its one parameter is the overall ATT."""

    def __init__(self, study: PanelStudy) -> None:
        self._study = study

    @cached_property
    def _analysis(self) -> Analysis:  # type: ignore[override]
        return averages.overall(self._study)

    @property
    def effect(self) -> float:
        """The mean effect over all treated units and periods."""
        return float(self._estimates.values[0])

    def event_study(self, window: tuple[float, float] | None = None) -> PanelEffects:
        """Return the effects by the time since first treatment, without the base period.

        Parameters
        ----------
        window : (float, float), optional
            The first and the last event time to keep, such as ``(-4, 3)``. The band and
            `PanelEffects.overall` then cover only those. The summary gives the pretest of
            the window, and that of all earlier times.

        Returns
        -------
        PanelEffects
        """
        return PanelEffects(self._study, averages.event_study(self._study, window))

    def by_cohort(self) -> PanelEffects:
        """Return each cohort's mean effect over its treated periods."""
        return PanelEffects(self._study, averages.by_cohort(self._study))

    def by_period(self) -> PanelEffects:
        """Return each period's mean effect over the units treated by then."""
        return PanelEffects(self._study, averages.by_period(self._study))

    def cells(self) -> PanelEffects:
        """Return the effect of each cohort in each period."""
        return PanelEffects(self._study, averages.cells(self._study))

    @property
    def pretest(self) -> Pretest:
        """The joint test of the periods before the base period that were not balanced."""
        return Pretest.of(averages.placebos(self._study))

    @property
    def weights(self) -> pd.DataFrame:
        """Each unit's weight (rows) for each cohort (columns), in its first treated period.

        The cohort's own units sum to 1, and so do its comparison units.
        """
        return self._study.weights()

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the overall effect, each cohort's comparison, and the pretest.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        return summarize_study(self._study, self._analysis, check_alpha(alpha))

    def balance_table(self, cohort: Any = None, *, sd: Denominator = "pooled") -> Table:
        """Tabulate each cohort's balance before and after weighting.

        Parameters
        ----------
        cohort : label, optional
            Show only this one, in full.
        sd : str, default "pooled"
            As in `BalancingResults.balance_table`.

        Returns
        -------
        Table
            With those columns, and a row for each cohort and basis column.
        """
        return cohort_balance(self._study.fit, cohort, sd)

    def plot_balance(
        self,
        cohort: Any = None,
        *,
        ax: Axes | None = None,
        stat: Literal["smd", "tasmd", "ks"] = "smd",
        threshold: float | Iterable[float] | None = 0.1,
        absolute: bool = True,
        top: int | None = None,
        sd: Denominator = "pooled",
    ) -> Figure:
        """Draw a Love plot of `balance_table`.

        Parameters
        ----------
        cohort : label, optional
            Show only this one.
        ax, stat, threshold, absolute, top, sd : optional
            As in `BalancingResults.plot_balance`.

        Returns
        -------
        matplotlib Figure
        """
        return plot_balance(
            self.balance_table(cohort, sd=sd), ax, stat, threshold, absolute, top
        )

    def plot(self, *, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw the event study; see `PanelEffects.plot`."""
        return self.event_study().plot(ax=ax, alpha=alpha)


class PooledPanelEffects(EffectsWithBand, PooledResults):
    """A panel's pooled effects by event time, cohort, period or cell."""

    def __init__(self, results: list[Any]) -> None:
        super().__init__(results)
        self._study = results[0]._study

    @property
    def overall(self) -> PooledResults:
        """The pooled average of the effects after treatment."""
        return PooledResults([results.overall for results in self._results])

    @property
    def effect(self) -> float:
        """The value of `overall`."""
        return float(self.overall.params.iloc[0])


class PooledPanelResults(PooledResults):
    """A panel's pooled overall effect. Its breakdowns are those of `PanelResults`."""

    def event_study(self, window: tuple[float, float] | None = None) -> PooledPanelEffects:
        """Pool the effects by the time since first treatment."""
        return PooledPanelEffects([results.event_study(window) for results in self._results])

    def by_cohort(self) -> PooledPanelEffects:
        """Pool each cohort's mean effect."""
        return PooledPanelEffects([results.by_cohort() for results in self._results])

    def by_period(self) -> PooledPanelEffects:
        """Pool each period's mean effect."""
        return PooledPanelEffects([results.by_period() for results in self._results])

    def cells(self) -> PooledPanelEffects:
        """Pool the effect of each cohort in each period."""
        return PooledPanelEffects([results.cells() for results in self._results])

    @property
    def pretest(self) -> Pretest:
        """The joint test of the pooled effects before the base period."""
        analyses = [placebo_analysis(results._study) for results in self._results]
        check_alike([(analysis.fit, analysis) for analysis in analyses])
        pooled = pooled_estimates([analysis.estimates for analysis in analyses])[0]
        return Pretest.of(pooled)

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the pooled event study; see `PanelEffects.plot`."""
        return self.event_study().plot(ax=ax, alpha=alpha)
