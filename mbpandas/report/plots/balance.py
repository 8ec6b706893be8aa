"""The Love plot, drawn from a balance table."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_choice, check_count, check_flag
from mbpandas.report.balance import hidden_levels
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
BEFORE_COLOUR = canvas.COLOURS[1]
AFTER_COLOUR = canvas.COLOURS[0]


def plot_balance(
    table: pd.DataFrame, ax: Any, stat: str, threshold: Any, absolute: bool, top: int | None
) -> Any:
    """Draw each column's imbalance before and after weighting, sorted by the former."""
    available = [name for name in STATISTICS if table.filter(regex=f"^{name}").shape[1]]
    stat = check_choice("stat", stat, available)
    signed = not check_flag("absolute", absolute) and stat in SIGNED
    thresholds = _check_thresholds(threshold)
    if table.index.nlevels > 1:
        table = table.set_axis([": ".join(map(str, key)) for key in table.index])
    hidden_note = ""
    if top is None:
        hidden, hidden_note = hidden_levels(table)
        table = table[~table.index.isin(hidden)]
    table = _ranked(table, stat, top)

    before = _values(table, stat, "before", signed)
    after = _values(table, stat, "after", signed)
    names = [canvas.shortened(name) for name in table.index]
    ranks = np.arange(1, len(names) + 1)
    shows_names = top is not None or len(names) <= MAX_LABELS
    ax = _axes_for_names(ax, names) if shows_names else canvas.axes(ax, height=5.5)

    size = 6 if shows_names else 2.5
    handles = ax.plot(
        before, ranks, "o", ms=size, mfc="white", color=BEFORE_COLOUR, label="Before weighting"
    )
    handles += ax.plot(
        after, ranks, "D", ms=0.85 * size, color=AFTER_COLOUR, label="After weighting"
    )
    has_ranges = "smd_after_min" in table
    if has_ranges:
        _draw_ranges(ax, ranks, *_range(table, stat, "before", signed), BEFORE_COLOUR)
        bars = _draw_ranges(ax, ranks, *_range(table, stat, "after", signed), AFTER_COLOUR)
        handles.append(bars)
    handles += _draw_guides(ax, thresholds, signed)
    if shows_names:
        ax.hlines(ranks, before, after, color="#CCCCCC", lw=1, zorder=0)
        ax.set_yticks(ranks, names, parse_math=False, usetex=False)
        ax.tick_params(axis="y", length=0)
        y_label = ""
    else:
        _name_worst(ax, after, names)
        y_label = f"{len(names):,} columns, ranked by imbalance before weighting"
    margin = max(0.6, 0.015 * len(names))
    ax.set_ylim(len(names) + margin, 1 - margin)
    x_label = _x_label(stat, signed, hidden_note)
    return canvas.finish(ax, x_label, y_label, handles, columns=2 if has_ranges else 3)


def _check_thresholds(threshold: Any) -> list[float]:
    thresholds = [] if threshold is None else np.ravel(threshold).tolist()
    if not all(isinstance(value, int | float) for value in thresholds):
        raise BalancingError(
            f"threshold= must be a number, a list of numbers, or None, not {threshold!r}."
        )
    return thresholds


def _ranked(table: pd.DataFrame, stat: str, top: int | None) -> pd.DataFrame:
    """Keep the ``top`` worst rows of either stage, sorted by imbalance before weighting."""
    before = _values(table, stat, "before", signed=False)
    after = _values(table, stat, "after", signed=False)
    rows = np.arange(len(table))
    if top is not None:
        worst_first = np.argsort(-np.maximum(before, after), kind="stable")
        rows = worst_first[: check_count("top", top)]
    return table.iloc[rows[np.argsort(-before[rows], kind="stable")]]


def _axes_for_names(ax: Any, names: list[str]) -> Any:
    """Return the user's Axes, or new ones with room for every name."""
    longest = max(map(len, names), default=0)
    height = 1.3 + 0.23 * max(len(names), 6)
    width = max(6.4, 4.8 + 0.085 * longest)
    return canvas.axes(ax, height, width)


def _range(table: pd.DataFrame, stat: str, stage: str, signed: bool) -> tuple[Array, Array]:
    """Return the ends of each row's range over the imputations."""
    low = _values(table, stat, f"{stage}_min", signed=True)
    high = _values(table, stat, f"{stage}_max", signed=True)
    if signed:
        return low, high
    # In absolute value, a range that spans 0 starts there.
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _draw_ranges(ax: Any, ranks: Array, low: Array, high: Array, colour: str) -> Any:
    return ax.hlines(ranks, low, high, colour, lw=3, alpha=0.5, label="Range over imputations")


def _draw_guides(ax: Any, thresholds: list[float], signed: bool) -> list[Any]:
    """Draw lines at 0 and at the thresholds, and return any line that the legend lists."""
    ax.axvline(0, color=canvas.GUIDE, lw=0.8, zorder=1)
    if not thresholds:
        return []
    positions = list(thresholds)
    if signed:
        positions += [-threshold for threshold in thresholds]
    lines = [ax.axvline(x, color=canvas.GUIDE, lw=0.8, ls="--", zorder=1) for x in positions]
    lines[0].set_label("Threshold " + ", ".join(f"{threshold:g}" for threshold in thresholds))
    return lines[:1]


def _x_label(stat: str, signed: bool, hidden_note: str) -> str:
    title = STATISTICS[stat]
    if stat in SIGNED and not signed:
        title = f"absolute {title}"
    return "\n".join([title[0].upper() + title[1:], *textwrap.wrap(hidden_note, 60)])


def _values(table: pd.DataFrame, stat: str, stage: str, signed: bool) -> Array:
    """Return each row's statistic, or the largest if every arm has one."""
    columns = [
        name for name in table.columns if name.startswith(stat) and name.endswith(f"_{stage}")
    ]
    values = table[columns].to_numpy().max(axis=1)
    return values if signed else np.abs(values)


def _name_worst(ax: Any, after: Array, names: list[str]) -> None:
    worst = np.argsort(-np.abs(after), kind="stable")[:N_WORST_LABELS]
    lines = ["Worst after weighting", *(f"{after[j]:z.2f}   {names[j]}" for j in worst)]
    options = {"va": "top", "fontsize": "small", "linespacing": 1.4}
    canvas.literal(ax.text(1.02, 1.0, "\n".join(lines), transform=ax.transAxes, **options))
