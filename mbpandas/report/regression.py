"""The summary of a regression's effects by subgroup."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.formats.document import Summary


def summarize_subgroups(
    each: dict[Any, Analysis], differences: Analysis, pvalue: float, alpha: float
) -> Summary:
    """Lay out each subgroup's effects, and the test that they differ."""
    count = differences.fit.parameters.contrasts
    titles = tuple(
        f"{name}: {own.facts['Subgroup']}"
        for own in each.values()
        for name in own.names[:count]
    )
    matrix = np.vstack([*(own.matrix[:count] for own in each.values()), differences.matrix])
    notes = [
        f"Test that the effect is the same in all subgroups: p = {pvalue:.3f}.",
        *differences.notes,
    ]
    notes.append("Weights balance within a subgroup only if the fit had it as by=.")
    shown = replace(
        differences,
        title="Effects by subgroup",
        names=titles + differences.names,
        matrix=matrix,
        notes=tuple(notes),
    )
    return summarize_analysis(shown, alpha)
