"""The results of effects by subgroup."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mbpandas.base.analysis import WeightedResults
from mbpandas.base.estimates import NoParams, NoSuchMemberError
from mbpandas.errors import BalancingError, allowing_underflow
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.report.document.methods import Methods
from mbpandas.subgroups.fit import Subgroups, estimable_in_all
from mbpandas.subgroups.report import plot_forest, summarize_subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@allowing_underflow
class SubgroupResults(Mapping[Any, Any], NoParams):
    """Effects by subgroup: a mapping from the levels of ``by=`` to their results."""

    _instead = "one level's results, or differences"

    def __init__(
        self,
        imputations: list[Subgroups],
        level_class: type,
        pool: Callable[[list[Any]], Any] | None = None,
    ) -> None:
        self._imputations = imputations  # There is only one, unless `pool` is given.
        self._level_class = level_class
        self._pool = pool

    def _results(self, results_class: type, analyses: list[Analysis]) -> Any:
        results = [results_class(analysis) for analysis in analyses]
        return self._pool(results) if self._pool else results[0]

    def __getitem__(self, level: Any) -> Any:
        analyses = [subgroups.by_level[level] for subgroups in self._imputations]
        return self._results(self._level_class, analyses)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._imputations[0].by_level)

    def __len__(self) -> int:
        return len(self._imputations[0].by_level)

    def __repr__(self) -> str:
        return f"<SubgroupResults: levels {list(self)}; see .summary()>"

    @property
    def _fits(self) -> list[Fit]:
        return [subgroups.analysis.fit for subgroups in self._imputations]

    @property
    def _methods(self) -> Methods:
        return self._effects_and_differences._methods

    def _joined_balance(self, tables: list[Table]) -> Table:
        return self._effects_and_differences._joined_balance(tables)

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return self._effects_and_differences.cautions

    @property
    def differences(self) -> WeightedResults:
        """Each level's effects less those of the first level. Only estimable ones count."""
        analyses = [subgroups.differences for subgroups in self._imputations]
        return self._results(WeightedResults, analyses)

    @property
    def _effects_and_differences(self) -> Any:
        analyses = [subgroups.effects_and_differences for subgroups in self._imputations]
        return self._results(WeightedResults, analyses)

    def to_list(self) -> list[Any]:
        """Return each level's results, in order. maketables gives each a column."""
        return list(self.values())

    @property
    def test(self) -> Any:
        """The Wald test that the effects are the same in all levels, with its ``pvalue``."""
        first = self._imputations[0]
        if not first.has_differences:
            raise NoSuchMemberError(
                "There is no test, because the effect is estimable in only one subgroup."
            )
        restrictions = np.eye(len(first.differences.names))[first.independent]
        return self.differences.wald_test(restrictions)

    @property
    def _pvalue(self) -> float | None:
        return float(self.test.pvalue) if self._imputations[0].has_differences else None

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
        effects = self._effects_and_differences.summary(alpha)
        return summarize_subgroups(effects, self._imputations, self._pvalue)

    def plot(self, *, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw a forest plot of each level's effects.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        matplotlib Figure
        """
        effects = self._effects_and_differences
        figures = np.column_stack([effects.params, effects.conf_int(alpha)])
        return plot_forest(self._imputations[0], figures, self._pvalue, alpha, ax)


def pooled_subgroups(
    results: list[SubgroupResults], pool: Callable[[list[Any]], Any]
) -> SubgroupResults:
    """Return the results of several imputations as one, whose parts ``pool`` joins."""
    if any(result._pool for result in results):
        raise BalancingError("These subgroups have been pooled already.")
    imputations = estimable_in_all([result._imputations[0] for result in results])
    pooled = SubgroupResults(imputations, results[0]._level_class, pool)
    _ = pooled._effects_and_differences  # This refuses analyses that do not belong together.
    return pooled
