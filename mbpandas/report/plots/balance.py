"""The Love plot, drawn from a balance table."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_choice, check_count, check_flag
from mbpandas.report.balance import folded_levels
from mbpandas.report.plots import canvas
from mbpandas.utils.sample import Array

STATISTICS = {
    "smd": "standardised mean difference",
    "tasmd": "distance from the target (TASMD)",
    "ks": "Kolmogorov-Smirnov statistic",
    "corr": "correlation with the treatment",
}
SIGNED = ("smd", "corr")
# With more columns than this, the axis shows ranks and only the worst few are named.
MAX_LABELS = 50
N_WORST_LABELS = 8


def plot_balance(
    table: pd.DataFrame, ax: Any, stat: str, threshold: Any, absolute: bool, top: int | None
) -> Any:
    """Draw each column's imbalance before and after weighting, sorted by the former."""
    stat = check_choice(
        "stat", stat, [s for s in STATISTICS if table.filter(regex=f"^{s}").shape[1]]
    )
    if table.index.nlevels > 1:
        table = table.set_axis([": ".join(map(str, key)) for key in table.index])
    hidden, folded = folded_levels(table) if top is None else (frozenset(), "")
    table = table[~table.index.isin(hidden)]
    signed = not check_flag("absolute", absolute) and stat in SIGNED
    before, after = (_values(table, stat, stage, signed) for stage in ("before", "after"))
    limits = [] if threshold is None else np.ravel(threshold).tolist()
    if not all(isinstance(limit, int | float) for limit in limits):
        raise BalancingError(
            f"threshold= must be a number, several, or None, not {threshold!r}."
        )
    rows = np.arange(len(table))
    if top is not None:
        rows = np.argsort(-np.maximum(abs(before), abs(after)), kind="stable")[
            : check_count("top", top)
        ]
    rows = rows[np.argsort(-abs(before[rows]), kind="stable")]
    before, after, names = (
        before[rows],
        after[rows],
        [canvas.shortened(n) for n in table.index[rows]],
    )
    named, ranks = top is not None or len(rows) <= MAX_LABELS, np.arange(1, len(rows) + 1)
    longest = max(map(len, names), default=0) * named
    height = 1.3 + 0.23 * max(len(rows), 6) if named else 5.5
    ax = canvas.axes(ax, height, max(6.4, 4.8 + 0.085 * longest))

    size, (blue, orange) = 6 if named else 2.5, canvas.COLOURS[:2]
    handles = ax.plot(
        before, ranks, "o", ms=size, mfc="white", color=orange, label="Before weighting"
    )
    handles += ax.plot(after, ranks, "D", ms=0.85 * size, color=blue, label="After weighting")
    for stage, colour in (
        (("before", orange), ("after", blue)) if "smd_after_min" in table else ()
    ):
        low, high = (
            _values(table, stat, f"{stage}_{end}", True)[rows] for end in ("min", "max")
        )
        if not signed:
            low, high = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
        bars = ax.hlines(
            ranks, low, high, colour, lw=3, alpha=0.5, label="Range over imputations"
        )
        handles += [bars] * (stage == "after")
    ax.axvline(0, color=canvas.GUIDE, lw=0.8, zorder=1)
    guides = [
        ax.axvline(x, color=canvas.GUIDE, lw=0.8, ls="--", zorder=1)
        for x in limits + [-x for x in limits] * signed
    ]
    if guides:
        guides[0].set_label("Threshold " + ", ".join(f"{x:g}" for x in limits))
    if named:
        ax.hlines(ranks, before, after, color="#CCCCCC", lw=1, zorder=0)
        ax.set_yticks(ranks, names, parse_math=False, usetex=False)
        ax.tick_params(axis="y", length=0)
    else:
        _name_worst(ax, after, names)
    margin = max(0.6, 0.015 * len(rows))
    ax.set_ylim(len(rows) + margin, 1 - margin)
    title = (
        f"absolute {STATISTICS[stat]}" if stat in SIGNED and not signed else STATISTICS[stat]
    )
    side = "" if named else f"{len(rows):,} columns, ranked by imbalance before weighting"
    title = "\n".join([title[0].upper() + title[1:], *textwrap.wrap(folded, 60)])
    return canvas.finish(ax, title, side, handles + guides[:1], 3 if len(handles) == 2 else 2)


def _values(table: pd.DataFrame, stat: str, stage: str, signed: bool) -> Array:
    columns = [c for c in table.columns if c.startswith(stat) and c.endswith(f"_{stage}")]
    values = table[columns].to_numpy().max(axis=1)
    return values if signed else np.abs(values)


def _name_worst(ax: Any, after: Array, names: list[str]) -> None:
    worst = np.argsort(-np.abs(after), kind="stable")[:N_WORST_LABELS]
    lines = ["Worst after weighting", *(f"{after[j]:z.2f}   {names[j]}" for j in worst)]
    options = {"va": "top", "fontsize": "small", "linespacing": 1.4}
    canvas.literal(ax.text(1.02, 1.0, "\n".join(lines), transform=ax.transAxes, **options))
