"""A panel's results, pooled over imputations."""

from __future__ import annotations

from typing import Any

from mbpandas.fitting.panel.averages import placebo_analysis
from mbpandas.imputation.estimator import pooled_estimates
from mbpandas.imputation.fit import check_alike
from mbpandas.imputation.results import PooledResults
from mbpandas.results.panel import EffectsWithBand, Pretest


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

    @property
    def pretest(self) -> Pretest:
        """The joint test of the pooled effects before the base period."""
        each = [placebo_analysis(results._study) for results in self._results]
        check_alike([(analysis.fit, analysis) for analysis in each])
        return Pretest.of(pooled_estimates([analysis.estimates for analysis in each])[0])

    def plot(self, *, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the pooled event study; see `PanelEffects.plot`."""
        return self.event_study().plot(ax=ax, alpha=alpha)
