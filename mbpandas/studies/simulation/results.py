"""The results of a Monte Carlo study."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from mbpandas.base.reporting import Reportable
from mbpandas.fitting.cautions.record import Caution, present
from mbpandas.formats.table import Field, Layout, Table, laid_out
from mbpandas.report.document.methods import Methods
from mbpandas.studies.simulation.cautions import failed_runs
from mbpandas.studies.simulation.fit import performance
from mbpandas.utils.notes import Sentence


@dataclass(frozen=True, eq=False)
class MonteCarloResults(Reportable):
    """What `monte_carlo` returns.

    Attributes
    ----------
    runs : DataFrame
        One row for each run and method: ``run``, ``method``, ``truth``, ``estimate``,
        ``se``, ``lower``, ``upper``, ``gmim``, ``ess`` (of the smallest arm), and the
        ``error`` message of a fit that failed.
    """

    runs: pd.DataFrame

    @property
    def _methods(self) -> Methods:
        text = (
            "Each method was fitted to the same simulated data sets, and judged against the "
            "true effect."
        )
        return Methods((Sentence(text),))

    @property
    def cautions(self) -> list[Caution]:
        """A caution if some fits failed, since the figures then describe only the others."""
        errors = self.runs["error"].dropna().tolist()
        return present([failed_runs(errors, len(self.runs))])

    def summary(self) -> Table:
        """Tabulate bias, SD, RMSE and coverage, with their Monte Carlo errors.

        Returns
        -------
        Table
            One row per method.
        """
        return simulation_table(self.runs)


def simulation_table(runs: pd.DataFrame) -> Table:
    """Lay out how each method did over many runs."""
    by_method = runs.groupby("method", sort=False)
    rows = {str(method): performance(method_runs) for method, method_runs in by_method}
    fields = (
        Field("runs", "Runs", "whole"),
        Field("failed", "Failed", "whole"),
        Field("bias", "Bias", "even", "sd"),
        Field("bias_mcse", "MCSE", "even", "sd"),
        Field("sd", "SD", "even", "sd"),
        Field("rmse", "RMSE", "even", "sd"),
        Field("rmse_mcse", "MCSE", "even", "sd"),
        Field("coverage", "Coverage"),
        Field("coverage_mcse", "MCSE"),
        Field("se_over_sd", "SE/SD"),
    )
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"))
    note = "MCSE is the Monte Carlo error of the figure on its left. Failed fits are left out."
    return laid_out(frame, Layout("Monte Carlo results", (("Method", fields),), (note,)))
