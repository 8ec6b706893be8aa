"""The balance table of any kind of fit: of arms, of a panel's cohorts, or of a dose."""

from __future__ import annotations

from mbpandas.fitting.dose.fit import DoseFit
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.panel.study import PanelFit
from mbpandas.formats.table import Table
from mbpandas.report.balance import fit_table
from mbpandas.report.dose import dose_balance
from mbpandas.report.panel import cohort_balance


def balance_of(fit: Fit, sd: str = "pooled") -> Table:
    """Return the table that the fit's own results give."""
    if isinstance(fit, PanelFit):
        return cohort_balance(fit, None, sd)
    return dose_balance(fit) if isinstance(fit, DoseFit) else fit_table(fit, sd, None)
