"""Small frames of results as tables that can be exported."""

from __future__ import annotations

import pandas as pd

from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.fit import Fit
from mbpandas.formats.table import Field, Layout, Table, laid_out

RATIO_FIELDS = (
    Field("estimate", "Estimate"),
    Field("log_se", "Log SE"),
    Field("lower", "Lower"),
    Field("upper", "Upper"),
    Field("pvalue", "p-value"),
)
ARM_FIELDS = (
    Field("nobs", "Rows", "whole"),
    Field("ess", "Effective", "tenths"),
    Field("max_weight", "Max weight", "general"),
    Field("delta", "delta", "general"),
    Field("gmim", "GMIM", "general"),
    Field("converged", "Converged"),
)


def ratio_table(ratios: pd.DataFrame, alpha: float) -> Table:
    """Lay out ratios. The name of the frame's columns, if any, says what they compare."""
    title = f"Ratios, with {100 * (1 - alpha):g}% intervals"
    panel = (ratios.columns.name or "", RATIO_FIELDS)
    return laid_out(ratios, Layout(title, (panel,)))


def arm_table(fit: Fit) -> Table:
    """Lay out each arm's size, and how even and how balanced its weights are."""
    figures = arm_figures(fit)
    panel = (figures.index.name or "", ARM_FIELDS)
    return laid_out(figures, Layout("Arms", (panel,)))
