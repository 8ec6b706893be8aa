"""Distributions: of a covariate or a score in each arm, and of a bootstrap's replicates."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.fit import Fit
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import MOST_POINTS, arm_labels
from mbpandas.utils.sample import Array, is_binary
from mbpandas.weighting.imbalance import arm_gaps, gap_contrasts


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


def plot_overlap(fit: Fit) -> Any:
    """Draw each arm's histogram of the score, with the target's mean at 0."""
    plain = fit.weighting.plain
    points, arms = plain.all_points(), range(len(plain.arms))
    before = np.concatenate([plain.shares(arm) for arm in arms])
    gaps = gap_contrasts(arm_gaps(plain, before))
    fitted = regress(points, before / len(arms), before)
    # A ridge keeps many columns from parting the arms by chance.
    penalty = max(len(plain.scale) / len(before), 1e-3) * (fitted.unit or 1.0)
    scores = points.scores(fitted.solved(penalty, -gaps[np.linalg.norm(gaps, axis=1).argmax()]))
    scores /= scores.std() or 1.0
    edges = np.histogram_bin_edges(np.append(np.quantile(scores, [0.001, 0.999]), 0), 30)
    scores, handles = scores.clip(edges[0], edges[-1]), []
    panels = canvas.panels(2, 4.4)
    for ax, weights, stage in zip(
        panels, (before, fit.weighting.weights), ("before", "after"), strict=True
    ):
        for arm, label in enumerate(canvas.arm_labels(fit.design)):
            rows, colour = plain.arms[arm], canvas.look(arm)[0]
            shares = np.histogram(scores[rows], edges, weights=weights[rows])[0]
            ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
            style = {"color": colour, "ls": ("-", "--", "-.", ":")[arm % 4], "label": label}
            handles.append(ax.stairs(shares, edges, **style))
        handles.append(ax.axvline(0, color=canvas.GUIDE, lw=0.8, label="The target's mean"))
        ax.set_ylabel(f"Share, {stage}")
    panels[1].set_xlabel("Score, in standard deviations")
    return canvas.finish(panels[0], "", "Share, before", handles[: len(arms) + 1], 3)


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
