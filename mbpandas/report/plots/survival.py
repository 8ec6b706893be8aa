"""Weighted survival curves, with bands and the numbers at risk."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.imputation import PooledSurvival
from mbpandas.fitting.survival.analysis import SurvivalAnalysis
from mbpandas.report.plots import canvas


def plot_curves(survival: SurvivalAnalysis | PooledSurvival, alpha: float, ax: Any) -> Any:
    """Draw each arm's curve, and under the axis how many of its rows are still at risk."""
    frames, labels = survival.curve_frames(alpha), canvas.arm_labels(survival.fit.design)
    ax, handles = canvas.axes(ax, 4.2 + 0.2 * len(frames)), []
    end = max(float(frame["time"].iloc[-1]) for frame in frames) or 1.0
    ax.set(xlim=(0, 1.02 * end), ylim=(0, 1.02))
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= end]

    def below(text: str, x: float, line: int, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        shift = -18 * (style.get("ha") == "right"), -42 - 12 * line
        options = {"fontsize": "small", "ha": "center", "va": "top", "annotation_clip": False}
        canvas.literal(ax.annotate(text, (x, 0), shift, **place, **options | style))

    below("Rows at risk", 0, 0, ha="right")
    for arm, (frame, label) in enumerate(zip(frames, labels, strict=True)):
        shown = frame.iloc[
            np.unique(np.linspace(0, len(frame) - 1, canvas.MOST_POINTS).astype(int))
        ]
        x, colour = np.append(0, shown["time"]), canvas.look(arm)[0]
        middle, lower, upper = (np.append(1, shown[c]) for c in ("survival", "lower", "upper"))
        style = {"color": colour, "ls": ("-", "--", "-.", ":")[arm % 4], "label": label}
        handles += ax.plot(x, middle, drawstyle="steps-post", **style)
        ax.fill_between(x, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
        counts = np.append(frame["at_risk"], 0)[np.searchsorted(frame["time"], ticks)]
        below(label, 0, arm + 1, ha="right", color=colour)
        for tick, count in zip(ticks, counts, strict=True):
            below(f"{count:,.0f}", tick, arm + 1, color=colour)
    ylabel = f"Survival, with {100 * (1 - alpha):g}% pointwise bands"
    return canvas.finish(ax, canvas.shortened(survival.names["time"]), ylabel, handles, 3)
