"""One covariate's distribution in each arm, before and after weighting."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.fit import Fit
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import MOST_POINTS, arm_labels
from mbpandas.utils.sample import Array, is_binary


def plot_distribution(fit: Fit, title: str, columns: dict[str, Array], ax: Any) -> Any:
    """Draw each arm's empirical CDF (the largest gap is the KS statistic), or level shares."""
    design, weights = fit.design, fit.weighting.weights
    ax, sample, handles = canvas.axes(ax), design.sample, []
    values = next(iter(columns.values()))
    levels = _levels(title, columns) if is_binary(values) else {}
    width = 0.8 / (2 * len(sample.arms))
    for stage, (name, weighting) in enumerate(
        (("before", sample.sample_weight), ("after", weights))
    ):
        for arm, (arm_title, rows) in enumerate(
            zip(arm_labels(design), sample.arms, strict=True)
        ):
            shares, label = weighting[rows] / weighting[rows].sum(), f"{arm_title}, {name}"
            colour = canvas.look(arm)[0]
            if levels:
                places = (
                    np.arange(len(levels))
                    - 0.4
                    + width * (stage * len(sample.arms) + arm + 0.5)
                )
                heights = [shares @ member[rows] for member in levels.values()]
                style = {
                    "color": colour if stage else "white",
                    "edgecolor": colour,
                    "hatch": None if stage else "///",
                }
                handles.append(ax.bar(places, heights, 0.9 * width, label=label, **style))
            else:
                x, y = _weighted_ecdf(values[rows], shares)
                style = {
                    "color": colour,
                    "ls": "-" if stage else ":",
                    "drawstyle": "steps-post",
                }
                handles += ax.plot(x, y, label=label, **style)
    if levels:
        crowded = sum(map(len, levels)) > 50
        rotation = {"rotation": 45, "ha": "right"} if crowded else {}
        ax.set_xticks(
            range(len(levels)), list(levels), parse_math=False, usetex=False, **rotation
        )
    count = sum(name.startswith(f"{title}[") and "]:" not in name for name in design.names)
    suffix = f": the {len(levels)} commonest of {count:,} levels" * (1 < len(levels) < count)
    return canvas.finish(
        ax, canvas.shortened(title) + suffix, "Share" if levels else "Cumulative share", handles
    )


def _levels(title: str, columns: dict[str, Array]) -> dict[str, Array]:
    def level(name: str) -> str:
        inner = name.removeprefix(f"{title}[").removeprefix("T.").removesuffix("]")
        return canvas.shortened(inner)

    if len(columns) > 1:
        return {level(name): values for name, values in columns.items()}
    ((name, values),) = columns.items()
    if name.startswith(f"{title}["):
        return {f"not {level(name)}": values == 0, level(name): values == 1}
    return {f"{value:g}": values == value for value in np.unique(values)}


def _weighted_ecdf(values: Array, shares: Array) -> tuple[Array, Array]:
    points, groups = np.unique(values, return_inverse=True)
    heights = np.cumsum(np.bincount(groups, shares))
    steps = np.searchsorted(heights, np.linspace(0, heights[-1], MOST_POINTS))
    shown = np.unique(np.concatenate([steps, np.maximum(steps - 1, 0), [len(points) - 1]]))
    return np.append(points[0], points[shown]), np.append(0, heights[shown])
