"""What closer balance costs: as the tolerance δ falls, or as more columns are balanced."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.fitting.diagnostics import selection_curves
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.report.comparison import effect_suffixes
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import arm_labels
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.hd import KINK

# Exact balance gives a GMIM of 0, which a logarithmic axis cannot show.
LEAST_GMIM = 1e-12


def plot_path(fit: Fit, path: pd.DataFrame, ax: Any) -> Any:
    """Draw the effective sample sizes, and any estimate, against the imbalance (GMIM)."""
    design = fit.design
    suffixes = effect_suffixes(path.columns)
    if ax is not None:
        panels = [canvas.axes(panel) for panel in np.ravel(ax)]
    elif suffixes:
        panels = canvas.panels(2, 5.8)
    else:
        panels = canvas.panels(1, 4.0)
    size_ax = panels[0]
    shares_panel = bool(suffixes) and len(panels) == 1
    effect_ax = size_ax.twinx() if shares_panel else panels[-1]

    gmim = np.maximum(path["gmim"].to_numpy(), LEAST_GMIM)
    handles = _draw_sizes(size_ax, design, path, gmim)
    effect_handles = _draw_effects(effect_ax, design, path, gmim)
    for panel in panels:
        fit_line = panel.axvline(
            max(fit.gmim, LEAST_GMIM), color=canvas.GUIDE, lw=0.8, ls="--", label="This fit"
        )
        panel.set_xscale("log")
    handles.append(fit_line)
    _mark_deltas(size_ax, gmim, path["delta"].to_numpy())
    size_ax.set_ylim(0, 1.18 * size_ax.get_ylim()[1])

    x_label = "GMIM (lower is better balance)"
    if shares_panel:
        canvas.finish(effect_ax, x_label, _effect_label(design))
        handles += effect_handles
    elif suffixes:
        canvas.finish(effect_ax, x_label, _effect_label(design), effect_handles)
        x_label = ""  # The lower panel's label serves both.
    return canvas.finish(size_ax, x_label, "Effective rows", handles, columns=3)


def _draw_sizes(ax: Any, design: Design, path: pd.DataFrame, gmim: Array) -> list[Any]:
    handles = []
    arms = zip(arm_suffixes(design.arms), arm_labels(design), strict=True)
    for arm, (suffix, label) in enumerate(arms):
        colour, marker = canvas.look(arm)
        sizes = path[f"ess{suffix}"]
        handles += ax.plot(gmim, sizes, color=colour, marker=marker, ms=4, label=label)
    return handles


def _draw_effects(ax: Any, design: Design, path: pd.DataFrame, gmim: Array) -> list[Any]:
    handles = []
    arm_count = len(design.sample.arms)  # The arms have taken the first colours.
    for position, suffix in enumerate(effect_suffixes(path.columns), start=arm_count):
        colour, marker = canvas.look(position)
        contrast = canvas.shortened(suffix[1:-1])
        label = f"{contrast or 'Estimate'}, with 95% interval"
        estimates = path[f"estimate{suffix}"]
        handles += ax.plot(gmim, estimates, color=colour, marker=marker, ms=4, label=label)
        ax.fill_between(
            gmim, path[f"lower{suffix}"], path[f"upper{suffix}"], color=colour, alpha=0.15, lw=0
        )
    return handles


def _effect_label(design: Design) -> str:
    outcome = canvas.shortened(design.roles["outcome"])
    return f"Effect on {outcome}" if len(design.arms.labels) > 1 else f"Mean of {outcome}"


def _mark_deltas(ax: Any, gmim: Array, deltas: Array) -> None:
    """Name δ along the top, at points that lie far enough apart to be read."""
    positions = np.log(gmim)
    least_distance = (np.nanmax(positions) - np.nanmin(positions)) / 6
    last_marked = np.inf
    for position, delta in zip(positions[::-1], deltas[::-1], strict=True):
        if abs(position - last_marked) > least_distance:
            ax.text(
                np.exp(position),
                0.99,
                f"δ={delta:g}",
                transform=ax.get_xaxis_transform(),
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 1},
                ha="center",
                va="top",
                fontsize="x-small",
                color=canvas.GUIDE,
            )
            last_marked = position


def plot_selection(fit: Fit, ax: Any) -> Any:
    """Draw each arm's imbalance per column (GMIM / j) against j, and mark the chosen j."""
    design = fit.design
    curves = selection_curves(fit)
    ax = canvas.axes(ax)
    handles = []
    for arm, (counts, values, chosen) in curves.items():
        colour, marker = canvas.look(arm)
        label = f"{arm_labels(design)[arm]}: {chosen:,} kept"
        chosen_point = int(np.searchsorted(counts, chosen))
        handles += ax.plot(
            counts,
            np.maximum(values, 1e-16),
            color=colour,
            marker=marker,
            markevery=[chosen_point],
            label=label,
        )
    handles.append(
        ax.axhline(KINK, color=canvas.GUIDE, lw=0.8, ls="--", label="Kink threshold")
    )
    ax.set_yscale("log")
    if len(design.names) > 200:
        ax.set_xscale("log")
    return canvas.finish(
        ax, "Columns balanced, most imbalanced first", "GMIM per column", handles, columns=3
    )
