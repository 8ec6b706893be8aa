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
    design, weights = fit.design, fit.weighting.weights
    ax, handles = canvas.axes(ax), []
    for arm, (title, rows) in enumerate(
        zip(arm_labels(design), design.sample.arms, strict=True)
    ):
        count, (colour, marker) = rows.stop - rows.start, canvas.look(arm)
        ranked = np.sort(weights[rows])[::-1] * count
        shown = np.union1d(
            np.arange(min(count, 50)), np.linspace(0, count - 1, MOST_POINTS).astype(int)
        )
        label = f"{title}: {effective_size(ranked):,.1f} effective rows of {count:,}"
        style = {
            "color": colour,
            "marker": marker,
            "markevery": list(range(min(count, 5))),
            "ms": 4,
        }
        handles += ax.plot(100 * (shown + 0.5) / count, ranked[shown], label=label, **style)
    ax.axhline(1, color=canvas.GUIDE, lw=0.8, ls=":", zorder=1)
    ax.set_yscale("symlog", linthresh=1, linscale=0.6)
    top = max(line.get_ydata().max() for line in handles)
    ticks = [
        0,
        0.5,
        *(m * 10**p for p in range(9) for m in (1, 2, 5) if m * 10**p <= 1.5 * top),
    ]
    ax.set_yticks(ticks, [f"{tick:,g}" for tick in ticks])
    ax.set_ylim(-0.03, 1.5 * top)
    return canvas.finish(
        ax,
        "Rows, from the heaviest to the lightest (%)",
        "Weight over the arm's average",
        handles,
        1,
    )
