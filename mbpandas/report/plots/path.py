"""What closer balance costs: as the tolerance δ falls, or as more columns are balanced."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.fitting.diagnostics import selection_curves
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import arm_labels
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.hd import KINK


def plot_path(fit: Fit, path: pd.DataFrame, ax: Any) -> Any:
    """Draw the effective sample sizes, and any estimate, against the imbalance (GMIM)."""
    design = fit.design
    effects = [c.removeprefix("estimate") for c in path.columns if c.startswith("estimate")]
    pair = (
        canvas.panels(1 + bool(effects), 5.8 if effects else 4.0)
        if ax is None
        else [canvas.axes(one) for one in np.ravel(ax)]
    )
    shared = bool(effects) and len(pair) == 1
    upper, lower = pair[0], pair[0].twinx() if shared else pair[-1]
    floor = 1e-12  # Exact balance gives 0, which a logarithmic axis cannot show.
    x, sizes, estimates = np.maximum(path["gmim"].to_numpy(), floor), [], []
    for arm, (suffix, title) in enumerate(
        zip(arm_suffixes(design.arms), arm_labels(design), strict=True)
    ):
        colour, marker = canvas.look(arm)
        sizes += upper.plot(
            x, path[f"ess{suffix}"], color=colour, marker=marker, ms=4, label=title
        )
    for position, suffix in enumerate(effects):
        colour, marker = canvas.look(len(sizes) + position)
        label = f"{canvas.shortened(suffix[1:-1]) or 'Estimate'}, with 95% interval"
        estimates += lower.plot(
            x, path[f"estimate{suffix}"], color=colour, marker=marker, ms=4, label=label
        )
        lower.fill_between(
            x, path[f"lower{suffix}"], path[f"upper{suffix}"], color=colour, alpha=0.15, lw=0
        )
    for panel in pair:
        current = panel.axvline(
            max(fit.gmim, floor), color=canvas.GUIDE, lw=0.8, ls="--", label="This fit"
        )
        panel.set_xscale("log")
    _mark_deltas(upper, x, path["delta"].to_numpy())
    upper.set_ylim(0, 1.18 * upper.get_ylim()[1])
    title, stacked = "GMIM (lower is better balance)", bool(effects) and not shared
    if effects:
        outcome = canvas.shortened(design.roles["outcome"])
        ylabel = f"Effect on {outcome}" if len(design.arms.labels) > 1 else f"Mean of {outcome}"
        canvas.finish(lower, title, ylabel, estimates if stacked else ())
    return canvas.finish(
        upper,
        "" if stacked else title,
        "Effective rows",
        [*sizes, current, *estimates * shared],
        3,
    )


def _mark_deltas(ax: Any, x: Array, deltas: Array) -> None:
    """Name δ along the top, at points that lie far enough apart to be read."""
    logs, last = np.log(x), np.inf
    room = (np.nanmax(logs) - np.nanmin(logs)) / 6
    for position, delta in zip(logs[::-1], deltas[::-1], strict=True):
        if abs(position - last) > room:
            options = {
                "ha": "center",
                "va": "top",
                "fontsize": "x-small",
                "color": canvas.GUIDE,
            }
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(
                np.exp(position),
                0.99,
                f"δ={delta:g}",
                transform=ax.get_xaxis_transform(),
                bbox=box,
                **options,
            )
            last = position


def plot_selection(fit: Fit, ax: Any) -> Any:
    """Draw each arm's imbalance per column (GMIM / j) against j, and mark the chosen j."""
    design, curves = fit.design, selection_curves(fit)
    ax, handles = canvas.axes(ax), []
    for arm, (counts, values, chosen) in curves.items():
        colour, marker = canvas.look(arm)
        label = f"{arm_labels(design)[arm]}: {chosen:,} kept"
        at = [int(np.searchsorted(counts, chosen))]
        handles += ax.plot(
            counts,
            np.maximum(values, 1e-16),
            color=colour,
            marker=marker,
            markevery=at,
            label=label,
        )
    handles.append(
        ax.axhline(KINK, color=canvas.GUIDE, lw=0.8, ls="--", label="Kink threshold")
    )
    ax.set_yscale("log")
    if len(design.names) > 200:
        ax.set_xscale("log")
    return canvas.finish(
        ax, "Columns balanced, most imbalanced first", "GMIM per column", handles, 3
    )
