"""The summary of effects by subgroup."""

from __future__ import annotations

from dataclasses import replace

from mbpandas.fitting.subgroups import SubgroupBalance
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.utils.notes import after_cautions
from mbpandas.utils.number_format import fixed


def summarize_subgroups(
    effects: Summary, balances: list[SubgroupBalance], pvalue: float
) -> Summary:
    """Add to the summary of the effects their test, and the worst balance in each subgroup."""
    rows: list[list[Cell]] = []
    for title in balances[0].gaps:
        gap = max((balance.gaps[title] for balance in balances), key=lambda own: own.bias)
        rows.append([title, gap.column, fixed(gap.smd), fixed(gap.bias, 2)])
    test = f"Test that the effect is the same in all subgroups: p = {pvalue:.3f}."
    notes = [
        *after_cautions(effects.notes, test),
        "Weights balance within a subgroup only if the fit had it as by=. The gap, in standard "
        "deviations, is that of the column which adds the most bias, net of the model.",
    ]
    grid = Grid(["Balance in", "worst column", "gap", "bias in SEs"], rows)
    return replace(effects, grids=[*effects.grids, grid], notes=notes)
