"""Each arm's weights, from the largest to the smallest."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.fit import Fit
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import MOST_POINTS, arm_labels
from mbpandas.weighting.imbalance import effective_size


def plot_weights(fit: Fit, ax: Any) -> Any:
    """Draw each arm's weights by rank, so that the few large ones stand out."""
    design = fit.design
    weights = fit.weighting.weights
    ax = canvas.axes(ax)
    handles = []
    for arm, title in enumerate(arm_labels(design)):
        rows = design.sample.arms[arm]
        count = rows.stop - rows.start
        ranked = np.sort(weights[rows])[::-1] * count
        # Each of the largest weights is drawn, and the rest are thinned out.
        largest = np.arange(min(count, 50))
        evenly_spaced = np.linspace(0, count - 1, MOST_POINTS).astype(int)
        shown = np.union1d(largest, evenly_spaced)
        colour, marker = canvas.look(arm)
        handles += ax.plot(
            100 * (shown + 0.5) / count,
            ranked[shown],
            label=f"{title}: {effective_size(ranked):,.1f} effective rows of {count:,}",
            color=colour,
            marker=marker,
            markevery=list(range(min(count, 5))),
            ms=4,
        )
    ax.axhline(1, color=canvas.GUIDE, lw=0.8, ls=":", zorder=1)
    ax.set_yscale("symlog", linthresh=1, linscale=0.6)
    top = 1.5 * max(line.get_ydata().max() for line in handles)
    ticks = _ticks(top)
    ax.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    ax.set_ylim(-0.03, top)
    x_label = "Rows, from the heaviest to the lightest (%)"
    return canvas.finish(ax, x_label, "Weight over the arm's average", handles, columns=1)


def _ticks(top: float) -> list[float]:
    """Return 0, 0.5, and then 1, 2, 5, 10, 20 and so on, up to ``top``."""
    ticks = [0, 0.5]
    for power in range(9):
        ticks += [digit * 10**power for digit in (1, 2, 5) if digit * 10**power <= top]
    return ticks
