"""The results of effects by subgroup."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mbpandas.base.analysis import WeightedResults
from mbpandas.base.estimates import NoParams
from mbpandas.errors import BalancingError, allowing_underflow
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.report.document.methods import Methods
from mbpandas.subgroups.fit import Subgroups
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
        each: list[Subgroups],
        level_class: type,
        pool: Callable[[list[Any]], Any] | None = None,
    ) -> None:
        self._each, self._pool = each, pool  # Several are imputations, which `pool` joins.
        self._level_class = level_class

    def _results(self, kind: type, analyses: list[Analysis]) -> Any:
        found = [kind(analysis) for analysis in analyses]
        return self._pool(found) if self._pool else found[0]

    def __getitem__(self, level: Any) -> Any:
        analyses = [own.each[level] for own in self._each]
        return self._results(self._level_class, analyses)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._each[0].each)

    def __len__(self) -> int:
        return len(self._each[0].each)

    def __repr__(self) -> str:
        return f"<SubgroupResults: levels {list(self)}; see .summary()>"

    @property
    def _fits(self) -> list[Fit]:
        return [subgroups.differences.fit for subgroups in self._each]

    @property
    def _methods(self) -> Methods:
        return self.differences._methods

    def _joined_balance(self, tables: list[Table]) -> Table:
        return self.differences._joined_balance(tables)

    @property
    def cautions(self) -> list[Caution]:
        """The reasons to doubt these results, the fit's among them. Empty if there are none."""
        return self.differences.cautions

    @property
    def differences(self) -> WeightedResults:
        """Each level's effects less those of the first level."""
        return self._results(WeightedResults, [own.differences for own in self._each])

    @property
    def _together(self) -> Any:
        return self._results(WeightedResults, [own.together for own in self._each])

    @property
    def test(self) -> Any:
        """The Wald test that the effects are the same in all levels, with its ``pvalue``."""
        first = self._each[0]
        return self.differences.wald_test(np.eye(len(first.differences.names))[first.free])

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
        balances = [own.balance for own in self._each]
        effects = self._together.summary(alpha)
        return summarize_subgroups(effects, balances, float(self.test.pvalue))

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
        together = self._together
        figures = np.column_stack([together.params, together.conf_int(alpha)])
        return plot_forest(self._each[0], figures, float(self.test.pvalue), alpha, ax)


def pooled_subgroups(
    each: list[SubgroupResults], pool: Callable[[list[Any]], Any]
) -> SubgroupResults:
    """Return the results of several imputations as one, whose parts ``pool`` joins."""
    if any(own._pool for own in each):
        raise BalancingError("These subgroups have been pooled already.")
    found = SubgroupResults([own._each[0] for own in each], each[0]._level_class, pool)
    _ = found.differences  # So that analyses which do not belong together are refused here.
    return found
