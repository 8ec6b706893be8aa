"""The bootstrap replicates of one parameter."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.report.plots import canvas
from mbpandas.utils.sample import Array


def plot_replicates(
    name: str, values: Array, estimate: float, limits: tuple[float, float], label: str, ax: Any
) -> Any:
    """Draw a histogram of replicates, with the estimate and its interval."""
    ax = canvas.axes(ax)
    bins = int(np.clip(np.sqrt(len(values)), 8, 50))
    ax.hist(values, bins, color=canvas.COLOURS[5], edgecolor="white", lw=0.5)
    centre = ax.axvline(estimate, color="black", label="Estimate")
    mean = ax.axvline(
        values.mean(), color=canvas.COLOURS[0], ls=":", label="Mean of replicates"
    )
    ends = [
        ax.axvline(limit, color=canvas.COLOURS[1], ls="--", label=label) for limit in limits
    ]
    return canvas.finish(ax, canvas.shortened(name), "Replicates", [centre, mean, ends[0]], 3)
