"""A Cox model's coefficients as a table of hazard ratios."""

from __future__ import annotations

from typing import Any

from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.survival.estimates import hazard_ratio_names
from mbpandas.formats.table import Table
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.tables import ratio_table


def hazard_ratios(logs: Estimates, kind: str | None, alpha: Any) -> Table:
    """Return a Cox model's ratios. The table is labelled if they are cause-specific."""
    table = exponentiated(logs, hazard_ratio_names(logs.names), alpha)
    if kind != "hazard ratio":
        table = table.rename_axis(columns=kind)
    return ratio_table(table, alpha)
