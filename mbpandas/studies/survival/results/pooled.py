"""Survival analyses, Cox models and log-rank tests, pooled over imputations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from mbpandas.errors import BalancingError, allowing_underflow, check_alpha
from mbpandas.formats.document import Summary
from mbpandas.imputation.fit import check_alike
from mbpandas.imputation.results import PooledBalance, PooledResults
from mbpandas.studies.survival.fit.pooled import PooledSurvival
from mbpandas.studies.survival.report import summarize_pooled_survival
from mbpandas.studies.survival.results.cox import CoxResults, HazardRatios, JointTest
from mbpandas.studies.survival.results.curves import SurvivalCurves, SurvivalResults, Time
from mbpandas.subgroups.results import pooled_subgroups


class PooledCoxResults(PooledResults, HazardRatios):
    """Pooled log hazard ratios."""

    def against(
        self, ratio: float, limits: Sequence[float], **options: Any
    ) -> PooledCoxResults:
        """Pool the indirect comparisons of `CoxResults.against`."""
        return PooledCoxResults(
            [result.against(ratio, limits, **options) for result in self._results]
        )


class PooledLogRankResults(PooledResults, JointTest):
    """The log-rank test of the pooled excess events."""

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the test, and the excess events with intervals of level ``1 - alpha``."""
        return self._with_test(super().summary(alpha))


@allowing_underflow
class PooledSurvivalResults(PooledBalance, SurvivalCurves):
    """What `pool` returns for survival analyses. It has the methods of `SurvivalResults`."""

    _list_arguments = ("adjust",)

    def __init__(self, results: list[SurvivalResults]) -> None:
        self._results = results
        analyses = [result._survival for result in results]
        self._survival: PooledSurvival = PooledSurvival(analyses)
        # Any estimate would show whether the analyses are alike, and this one always exists.
        risks = [analysis.compared("risk", analysis.cohort.origin) for analysis in analyses]
        check_alike([(risk.fit, risk) for risk in risks])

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
        pairs = zip(self._results, frames, strict=True)
        models = [result.cox(adjust, frame, by=by) for result, frame in pairs]
        if by is None:
            return _pool_estimates(models)
        return pooled_subgroups(models, _pool_estimates)

    def logrank(self) -> PooledLogRankResults:
        """Pool the arms' excess events, and test that they are 0."""
        return PooledLogRankResults([result.logrank() for result in self._results])

    def against(self, time: Any, event: Any) -> PooledSurvivalResults:
        """Compare each imputation with another study's rows, as `SurvivalResults.against`."""
        return PooledSurvivalResults([result.against(time, event) for result in self._results])

    def risk(self, t: Time) -> PooledResults:
        """Pool each arm's risk by time ``t``, and their differences."""
        return PooledResults([result.risk(t) for result in self._results])

    def time_lost(self, t: Time) -> PooledResults:
        """Pool each arm's mean time lost up to ``t``, and their differences."""
        return PooledResults([result.time_lost(t) for result in self._results])

    def at(self, t: Time) -> PooledResults:
        """Pool each arm's survival at time ``t``, and their differences."""
        return PooledResults([result.at(t) for result in self._results])

    def rmst(self, t: Time) -> PooledResults:
        """Pool each arm's restricted mean up to ``t``, and their differences."""
        return PooledResults([result.rmst(t) for result in self._results])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the pooled hazard ratio, and the pooled curves' medians."""
        return summarize_pooled_survival(self._survival, self._cautions, check_alpha(alpha))


def _pool_estimates(results: list[Any]) -> PooledResults:
    """Pool hazard ratios, or the differences between those of subgroups."""
    if isinstance(results[0], CoxResults):
        return PooledCoxResults(results)
    return PooledResults(results)
