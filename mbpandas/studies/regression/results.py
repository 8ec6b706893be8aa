"""The results of a weighted outcome model."""

from __future__ import annotations

from typing import overload

from mbpandas.base.analysis import EffectResults, WeightedResults
from mbpandas.fitting.analysis import Analysis
from mbpandas.studies.regression.fit import RegressionAnalysis, average_effects
from mbpandas.subgroups.results import SubgroupResults


class RegressionResults(WeightedResults):
    """What `BalancingResults.regress` returns: the coefficients, under patsy's names."""

    def __init__(self, regression: RegressionAnalysis) -> None:
        super().__init__(regression.analysis)
        self._regression = regression

    @overload
    def effects(self, by: None = None) -> EffectResults: ...

    @overload
    def effects(self, by: str | list[str]) -> SubgroupResults: ...

    def effects(self, by: str | list[str] | None = None) -> EffectResults | SubgroupResults:
        """Average the predictions under each arm over the target (g-computation).

        Parameters
        ----------
        by : str or list, optional
            A covariate of the model, for the effects in each of its levels. A list crosses its
            columns. The effect is not estimable in a level that lacks an arm.

        Returns
        -------
        EffectResults or SubgroupResults
            The latter if ``by`` is given.
        """
        effects = average_effects(self._regression, by)
        if isinstance(effects, Analysis):
            return EffectResults(effects)
        return SubgroupResults([effects], EffectResults)
