"""Weighted curves of survival or of risk, with bands and the numbers at risk."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.errors import check_choice
from mbpandas.fitting.survival.analysis import SurvivalAnalysis
from mbpandas.fitting.survival.bands import as_risks
from mbpandas.fitting.survival.pooled import PooledSurvival
from mbpandas.report.plots import canvas

AT_RISK = {"rows": "Rows at risk", "weighted": "Weighted at risk"}


def plot_curves(
    survival: SurvivalAnalysis | PooledSurvival, alpha: float, at_risk: Any, ax: Any
) -> Any:
    """Draw each arm's curve, and under the axis how many of its rows are still at risk."""
    cohort, at_risk = survival.cohort, check_choice("at_risk", at_risk, AT_RISK)
    frames, rising = survival.curve_frames(alpha), cohort.follow_up.cause is not None
    frames = [as_risks(frame) for frame in frames] if rising else frames
    ax, handles, origin = canvas.axes(ax, 4.2 + 0.2 * len(frames)), [], cohort.origin
    end = max(float(frame["time"].iloc[-1]) for frame in frames) or 1.0
    top = max(float(frame["upper"].max()) for frame in frames) if rising else 1.0
    ax.set(xlim=(origin, end + 0.02 * (end - origin)), ylim=(0, 1.02 * top))
    ticks = [tick for tick in ax.get_xticks() if origin <= tick <= end]

    def below(text: str, x: float, line: int, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        shift = -18 * (style.get("ha") == "right"), -42 - 12 * line
        options = {"fontsize": "small", "ha": "center", "va": "top", "annotation_clip": False}
        canvas.literal(ax.annotate(text, (x, 0), shift, **place, **options | style))

    below(AT_RISK[at_risk], origin, 0, ha="right")
    # Those who enter first are at risk just after the origin.
    after = [max(tick, np.nextafter(origin, np.inf)) if origin else tick for tick in ticks]
    counts = survival.at_risk(after, at_risk == "weighted")
    for arm, (frame, title) in enumerate(zip(frames, cohort.titles, strict=True)):
        shown = frame.iloc[
            np.unique(np.linspace(0, len(frame) - 1, canvas.MOST_POINTS).astype(int))
        ]
        x, colour, label = (
            np.append(origin, shown["time"]),
            canvas.look(arm)[0],
            canvas.shortened(title),
        )
        middle, lower, upper = (
            np.append(1 - rising, shown[c]) for c in (shown.columns[1], "lower", "upper")
        )
        style = {"color": colour, "ls": ("-", "--", "-.", ":")[arm % 4], "label": label}
        handles += ax.plot(x, middle, drawstyle="steps-post", **style)
        ax.fill_between(x, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
        below(label, origin, arm + 1, ha="right", color=colour)
        for tick, count in zip(ticks, counts[arm], strict=True):
            below(f"{count:,.0f}", tick, arm + 1, color=colour)
    what = (
        f"Risk of {canvas.shortened(cohort.follow_up.event_title)},\n"
        if rising
        else "Survival, "
    )
    ylabel = f"{what}with {100 * (1 - alpha):g}% pointwise bands"
    return canvas.finish(ax, canvas.shortened(cohort.follow_up.time_title), ylabel, handles, 3)
