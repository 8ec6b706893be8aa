"""The curve from which ``method="hd"`` chooses how many columns to balance."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.diagnostics import selection_curves
from mbpandas.fitting.fit import Fit
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import arm_labels
from mbpandas.weighting.methods.hd import KINK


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
