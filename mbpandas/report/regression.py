"""The summary of a regression's effects by subgroup."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.subgroups import SubgroupBalance
from mbpandas.number_format import fixed
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.formats.cells import Cell, Grid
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
    notes.append(
        "Weights balance within a subgroup only if the fit had it as by=. The gap, in standard "
        "deviations, is that of the column which adds the most bias, net of the model."
    )
    shown = replace(
        differences,
        title="Effects by subgroup",
        names=titles + differences.names,
        matrix=matrix,
        notes=tuple(notes),
    )
    summary, balance = summarize_analysis(shown, alpha), cast(SubgroupBalance, shown.subgroups)
    rows: list[list[Cell]] = [
        [title, gap.column, fixed(gap.smd), fixed(gap.bias, 2)]
        for title, gap in balance.gaps.items()
    ]
    grid = Grid(["Balance in", "worst column", "gap", "bias in SEs"], rows)
    return replace(summary, grids=[*summary.grids, grid])
