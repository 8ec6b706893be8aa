"""The summary and the forest plot of effects by subgroup."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.report.plots import canvas
from mbpandas.subgroups.fit import SubgroupBalance, Subgroups
from mbpandas.utils.notes import after_cautions
from mbpandas.utils.number_format import fixed, least_unit, scaled
from mbpandas.utils.sample import Array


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


def plot_forest(
    subgroups: Subgroups, figures: Array, pvalue: float, alpha: float, ax: Any
) -> Any:
    """Draw each level's effects from rows of an estimate and its two limits."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    analysis, contrasts = subgroups.together, subgroups.contrasts
    count = len(subgroups.each) * contrasts
    figures = figures[:count]
    ax, places, handles = canvas.axes(ax, 1.5 + 0.36 * count), -np.arange(count), []
    if analysis.log_of:
        figures, unit = np.exp(figures), 0.0
        ax.set_xscale("log")
        wide = figures.max() / min(figures.min(), 1) > 8
        steps = (1, 2, 5) if wide else (1, 1.25, 1.5, 2, 3, 4, 5, 6, 8)
        ax.xaxis.set_major_locator(LogLocator(subs=steps))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        unit = least_unit((figures[:, 2] - figures[:, 1]) / 4)
    ax.axvline(float(bool(analysis.log_of)), color=canvas.GUIDE, lw=0.8, ls="--")
    for j, comparison in enumerate(analysis.parameters.comparisons):
        (colour, marker), (middle, lower, upper) = canvas.look(j), figures[j::contrasts].T
        ax.hlines(places[j::contrasts], lower, upper, color=colour)
        label = canvas.shortened(comparison)
        handles += ax.plot(middle, places[j::contrasts], marker, color=colour, label=label)
    titles = [canvas.shortened(title) for title in subgroups.balance.members]
    ax.set_yticks(places.reshape(-1, contrasts).mean(axis=1), [""] * len(titles))
    canvas.literal(*ax.set_yticklabels(titles))
    ax.set_ylim(0.4 - count, 0.6)
    ax.tick_params(axis="y", length=0)
    for place, row in zip(places, figures, strict=True):
        middle, lower, upper = (str(scaled(v, unit)) if unit else f"{v:.2f}" for v in row)
        where = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        text = f"{middle} ({lower} to {upper})"
        ax.annotate(text, (1, place), (8, 0), va="center", fontsize="small", **where)
    what = (
        analysis.log_of or ""
    ).capitalize() or f"Effect on {canvas.shortened(analysis.outcome)}"
    label = (
        f"{what}, with {100 * (1 - alpha):g}% intervals\n"
        f"Test that the subgroups are alike: p = {pvalue:.3f}"
    )
    return canvas.finish(ax, label, "", handles if contrasts > 1 else (), 3)
