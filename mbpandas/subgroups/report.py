"""The summary and the forest plot of effects by subgroup."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.report.coefficients import NOT_ESTIMABLE, row_without_estimate
from mbpandas.report.plots import canvas
from mbpandas.subgroups.fit import Subgroups, estimable_rows
from mbpandas.utils.notes import after_cautions
from mbpandas.utils.number_format import fixed, least_unit, p_statement, scaled
from mbpandas.utils.sample import Array

NO_TEST = "The subgroups cannot be compared, as the effect is estimable in only one."


def summarize_subgroups(
    effects: Summary, imputations: list[Subgroups], pvalue: float | None
) -> Summary:
    """Add to the summary of the effects their test, and the worst balance in each subgroup."""
    subgroups = imputations[0]
    test = NO_TEST
    if pvalue is not None:
        tested = "all subgroups" if subgroups.estimable.all() else "the subgroups that have one"
        test = f"Test that the effect is the same in {tested}: {p_statement(pvalue)}."
    grids = _with_all_rows(effects.grids, subgroups.all_rows)
    effects = replace(effects, grids=grids, notes=after_cautions(effects.notes, test))
    if not subgroups.balance.fit.design.has_covariates:
        return effects
    rows: list[list[Cell]] = []
    for title in compress(subgroups.grouping.titles, map(any, subgroups.estimable)):
        gaps = [imputation.balance.gaps[title] for imputation in imputations]
        worst = max(gaps, key=lambda gap: gap.bias)
        rows.append([title, worst.column, fixed(worst.smd), fixed(worst.bias, 2)])
    notes = [
        *effects.notes,
        "The weights balance the arms within a subgroup only if they were fitted with by=. The "
        "worst column is the one that adds the most bias after the model's adjustment, and its "
        "gap is in standard deviations.",
    ]
    grid = Grid(["Balance in", "worst column", "gap", "bias in SEs"], rows)
    return replace(effects, grids=[*grids, grid], notes=notes)


def _with_all_rows(grids: Sequence[Grid], analysis: Analysis) -> list[Grid]:
    """Put the rows that are not estimable into the grids of estimates, and of any ratios."""
    facts, *tables = grids
    filled = [facts]
    for table, names in zip(tables, (analysis.names, analysis.ratio_names), strict=False):
        rows = list(table.rows)
        for position in np.flatnonzero(~estimable_rows(analysis.matrix)).tolist():
            rows.insert(position, row_without_estimate(names[position], len(rows[0])))
        filled.append(replace(table, rows=rows))
    return filled


def plot_forest(
    subgroups: Subgroups, figures: Array, pvalue: float | None, alpha: float, ax: Any
) -> Any:
    """Draw each level's effects from rows of an estimable one and its two limits."""
    analysis = subgroups.effects_and_differences
    contrasts = subgroups.contrasts
    estimable = subgroups.estimable.ravel()
    count = len(estimable)
    effects = figures[: estimable.sum()]
    figures = np.full((count, 3), np.nan)
    figures[estimable] = effects
    heights = -np.arange(count)
    ax = canvas.axes(ax, 1.5 + 0.36 * count)
    if analysis.log_of:
        figures = np.exp(figures)
        _use_ratio_scale(ax, figures[estimable])
        unit = 0.0
        no_effect = 1.0
        quantity = analysis.log_of.capitalize()
    else:
        unit = least_unit((figures[:, 2] - figures[:, 1]) / 4)
        no_effect = 0.0
        quantity = f"Effect on {canvas.shortened(analysis.outcome)}"
    ax.axvline(no_effect, color=canvas.GUIDE, lw=0.8, ls="--")

    handles = []
    for j, comparison in enumerate(analysis.parameters.comparisons):
        colour, marker = canvas.look(j)
        estimates, lower, upper = figures[j::contrasts].T
        ax.hlines(heights[j::contrasts], lower, upper, color=colour)
        label = canvas.shortened(comparison)
        handles += ax.plot(estimates, heights[j::contrasts], marker, color=colour, label=label)

    titles = [canvas.shortened(title) for title in subgroups.grouping.titles]
    ax.set_yticks(heights.reshape(-1, contrasts).mean(axis=1), [""] * len(titles))
    canvas.literal(*ax.set_yticklabels(titles))
    ax.set_ylim(0.4 - count, 0.6)
    ax.tick_params(axis="y", length=0)
    _annotate_intervals(ax, heights, figures, unit)
    label = f"{quantity}, with {100 * (1 - alpha):g}% intervals"
    if pvalue is not None:
        label += f"\nTest that the subgroups are alike: {p_statement(pvalue)}"
    return canvas.finish(ax, label, "", handles if contrasts > 1 else (), 3)


def _use_ratio_scale(ax: Any, ratios: Array) -> None:
    """Make the x axis logarithmic, with plain numbers as its labels."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    ax.set_xscale("log")
    wide = ratios.max() / min(ratios.min(), 1) > 8
    steps = (1, 2, 5) if wide else (1, 1.25, 1.5, 2, 3, 4, 5, 6, 8)
    ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def _annotate_intervals(ax: Any, heights: Array, figures: Array, unit: float) -> None:
    """Write each estimate and its limits to the right. A unit of 0 gives two decimals."""
    placement = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    for height, row in zip(heights, figures, strict=True):
        estimate, lower, upper = (
            str(scaled(value, unit)) if unit else f"{value:.2f}" for value in row
        )
        text = NOT_ESTIMABLE if np.isnan(row[0]) else f"{estimate} ({lower} to {upper})"
        ax.annotate(text, (1, height), (8, 0), va="center", fontsize="small", **placement)
