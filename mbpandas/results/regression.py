"""The results of a weighted outcome model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, overload

import numpy as np

from mbpandas.errors import check_alpha
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.regression import RegressionAnalysis, average_effects
from mbpandas.report.formats.document import Summary
from mbpandas.report.regression import summarize_subgroups
from mbpandas.results.analysis import EffectResults, WeightedResults
from mbpandas.results.base import NoParams


class SubgroupResults(Mapping[Any, EffectResults], NoParams):
    """What ``effects(by=...)`` returns: a mapping from each level to its `EffectResults`."""

    _instead = "one level's results, or differences"

    def __init__(
        self, each: dict[Any, Analysis], differences: Analysis, free: list[int]
    ) -> None:
        self._each, self._differences, self._free = each, differences, free

    def __getitem__(self, level: Any) -> EffectResults:
        return EffectResults(self._each[level])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    def __repr__(self) -> str:
        return f"<SubgroupResults: levels {list(self)}; see .summary()>"

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return self.differences.cautions

    @property
    def differences(self) -> WeightedResults:
        """Each level's effects less those of the first level."""
        return WeightedResults(self._differences)

    @property
    def test(self) -> Any:
        """The Wald test that the effects are the same in all levels, with its ``pvalue``."""
        return self.differences.wald_test(np.eye(len(self._differences.names))[self._free])

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return each level's effects, their differences and the test.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Summary
        """
        return summarize_subgroups(
            self._each, self._differences, float(self.test.pvalue), check_alpha(alpha)
        )


class RegressionResults(WeightedResults):
    """What `BalancingResults.regress` returns: the coefficients, under patsy's names."""

    def __init__(self, regression: RegressionAnalysis) -> None:
        super().__init__(regression.analysis)
        self._regression = regression

    @overload
    def effects(self, by: None = None) -> EffectResults: ...

    @overload
    def effects(self, by: str) -> SubgroupResults: ...

    def effects(self, by: str | None = None) -> EffectResults | SubgroupResults:
        """Average the predictions under each arm over the target (g-computation).

        Parameters
        ----------
        by : str, optional
            A covariate of the model, for the effects in each of its levels.

        Returns
        -------
        EffectResults or SubgroupResults
            The latter if ``by`` is given.
        """
        each, differences, free = average_effects(self._regression, by)
        return (
            SubgroupResults(each, differences, free)
            if differences
            else EffectResults(each[None])
        )
