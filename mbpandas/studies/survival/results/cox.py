"""The results of a Cox model, and of the log-rank test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.base.analysis import WeightedResults
from mbpandas.base.bootstrap import BootstrapResults
from mbpandas.base.estimates import NamedEstimates
from mbpandas.base.short_names import in_full
from mbpandas.fitting.effects import exponentiated
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.tables import ratio_table
from mbpandas.studies.survival.fit.estimates import hazard_ratio_names
from mbpandas.studies.survival.fit.indirect import anchored
from mbpandas.utils.notes import after_cautions
from mbpandas.utils.number_format import p_statement


class HazardRatios(NamedEstimates):
    """What a Cox model's results share with several that were pooled."""

    def hazard_ratio(self, alpha: float = 0.05) -> Table:
        """Return each coefficient as a hazard ratio.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have confidence level ``1 - alpha``.

        Returns
        -------
        Table
            As `BalancingResults.contrast`.
        """
        analysis = self._source[1]
        kind = analysis.log_of if analysis else None
        return hazard_ratios(self._estimates, kind, alpha)


class CoxBootstrapResults(BootstrapResults, HazardRatios):
    """The bootstrap of a Cox model."""


class CoxResults(HazardRatios, WeightedResults):
    """What `SurvivalResults.cox` returns: log hazard ratios."""

    _bootstrap_class = CoxBootstrapResults

    def against(
        self,
        ratio: float,
        limits: Sequence[float],
        *,
        alpha: float = 0.05,
        parameter: str | None = None,
    ) -> CoxResults:
        """Compare this trial's treatment with another's, through their common comparator.

        Parameters
        ----------
        ratio : float
            The other trial's hazard ratio, of its treatment against the comparator.
        limits : pair of float
            Its confidence limits.
        alpha : float, default 0.05
            Those limits have confidence level ``1 - alpha``.
        parameter : str, optional
            The coefficient of this trial's treatment, if the model has several.

        Returns
        -------
        CoxResults
            The log hazard ratio of this trial's treatment against the other's.
        """
        names = self._analysis.names
        only_one = parameter is None and len(names) == 1
        name = names[0] if only_one else in_full(parameter, names)
        return CoxResults(anchored(self._analysis, name, ratio, limits, alpha))


class JointTest(NamedEstimates):
    """The test that all estimates are 0."""

    @property
    def _test(self) -> Any:
        return self.wald_test(np.eye(len(self._estimates.names)))

    @property
    def statistic(self) -> float:
        """The chi-squared statistic, on one degree of freedom for each arm but one."""
        test = self._test
        if test.distribution == "F":
            return float(test.statistic * test.df_num)
        return float(test.statistic)

    @property
    def pvalue(self) -> float:
        """Its p-value, from the F distribution if `use_t`."""
        return float(self._test.pvalue)

    def _with_test(self, summary: Summary) -> Summary:
        note = (
            f"Test that all arms have the same hazard: chi-squared = {self.statistic:.2f} on "
            f"{len(self._estimates.names)} df, {p_statement(self.pvalue)}"
        )
        if self.use_t:
            note += ", from the F distribution, which allows for few events"
        return replace(summary, notes=after_cautions(summary.notes, f"{note}."))


class LogRankResults(JointTest, WeightedResults):
    """What `SurvivalResults.logrank` returns. Its `params` are the arms' excess events."""

    def __repr__(self) -> str:
        return f"<LogRankResults: statistic {self.statistic:.2f}, {p_statement(self.pvalue)}>"

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the test, and the excess events with intervals of level ``1 - alpha``."""
        return self._with_test(super().summary(alpha))


def hazard_ratios(log_ratios: Estimates, kind: str | None, alpha: Any) -> Table:
    """Return a Cox model's ratios. The table is labelled if they are cause-specific."""
    table = exponentiated(log_ratios, hazard_ratio_names(log_ratios.names), alpha)
    if kind != "hazard ratio":
        table = table.rename_axis(columns=kind)
    return ratio_table(table, alpha)
