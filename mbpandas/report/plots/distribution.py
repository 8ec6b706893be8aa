"""Distributions: of a covariate or a score in each arm, and of a bootstrap's replicates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbpandas.fitting.fit import Fit
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.report.plots import canvas
from mbpandas.report.plots.canvas import MOST_POINTS, arm_labels
from mbpandas.utils.sample import Array, is_binary
from mbpandas.weighting.imbalance import arm_gaps, gap_contrasts
from mbpandas.weighting.problem import Problem

LINE_STYLES = ("-", "--", "-.", ":")


def plot_distribution(fit: Fit, title: str, columns: dict[str, Array], ax: Any) -> Any:
    """Draw each arm's empirical CDF (the largest gap is the KS statistic), or level shares."""
    ax = canvas.axes(ax)
    values = next(iter(columns.values()))
    x_label = canvas.shortened(title)
    if not is_binary(values):
        return canvas.finish(ax, x_label, "Cumulative share", _draw_ecdfs(ax, fit, values))
    levels = _levels(title, columns)
    handles = _draw_level_shares(ax, fit, levels)
    level_count = sum(
        name.startswith(f"{title}[") and "]:" not in name for name in fit.design.names
    )
    if 1 < len(levels) < level_count:
        x_label += f": the {len(levels)} commonest of {level_count:,} levels"
    return canvas.finish(ax, x_label, "Share", handles)


@dataclass(frozen=True, eq=False)
class _Series:
    """One arm, before or after weighting."""

    label: str
    colour: str
    is_weighted: bool
    rows: slice
    shares: Array


def _all_series(fit: Fit) -> Iterator[_Series]:
    sample = fit.design.sample
    stages = (("before", False, sample.sample_weight), ("after", True, fit.weighting.weights))
    for stage, is_weighted, weights in stages:
        for arm, title in enumerate(arm_labels(fit.design)):
            rows = sample.arms[arm]
            shares = weights[rows] / weights[rows].sum()
            colour, _ = canvas.look(arm)
            yield _Series(f"{title}, {stage}", colour, is_weighted, rows, shares)


def _draw_ecdfs(ax: Any, fit: Fit, values: Array) -> list[Any]:
    handles = []
    for series in _all_series(fit):
        x, y = _weighted_ecdf(values[series.rows], series.shares)
        line_style = "-" if series.is_weighted else ":"
        handles += ax.plot(
            x, y, label=series.label, color=series.colour, ls=line_style, drawstyle="steps-post"
        )
    return handles


def _draw_level_shares(ax: Any, fit: Fit, levels: dict[str, Array]) -> list[Any]:
    width = 0.8 / (2 * len(fit.design.sample.arms))
    handles = []
    for position, series in enumerate(_all_series(fit)):
        centres = np.arange(len(levels)) - 0.4 + width * (position + 0.5)
        heights = [series.shares @ in_level[series.rows] for in_level in levels.values()]
        bars = ax.bar(
            centres,
            heights,
            0.9 * width,
            label=series.label,
            color=series.colour if series.is_weighted else "white",
            edgecolor=series.colour,
            hatch=None if series.is_weighted else "///",
        )
        handles.append(bars)
    crowded = sum(map(len, levels)) > 50
    rotation = {"rotation": 45, "ha": "right"} if crowded else {}
    ax.set_xticks(range(len(levels)), list(levels), parse_math=False, usetex=False, **rotation)
    return handles


def _levels(title: str, columns: dict[str, Array]) -> dict[str, Array]:
    """Return each level's label, with a mark on the rows that have it."""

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
    """Return the steps of a distribution function, thinned to those that can be seen."""
    points, groups = np.unique(values, return_inverse=True)
    heights = np.cumsum(np.bincount(groups, shares))
    steps = np.searchsorted(heights, np.linspace(0, heights[-1], MOST_POINTS))
    shown = np.unique(np.concatenate([steps, np.maximum(steps - 1, 0), [len(points) - 1]]))
    return np.append(points[0], points[shown]), np.append(0, heights[shown])


def plot_overlap(fit: Fit) -> Any:
    """Draw each arm's histogram of the score, with the target's mean at 0."""
    plain = fit.weighting.plain
    arm_count = len(plain.arms)
    before = np.concatenate([plain.shares(arm) for arm in range(arm_count)])
    scores = _overlap_scores(plain, before)
    edges = np.histogram_bin_edges(np.append(np.quantile(scores, [0.001, 0.999]), 0), 30)
    scores = scores.clip(edges[0], edges[-1])
    upper, lower = canvas.panels(2, 4.4)
    handles = _draw_histograms(upper, fit, scores, edges, before)
    _draw_histograms(lower, fit, scores, edges, fit.weighting.weights)
    lower.set_xlabel("Score, in standard deviations")
    lower.set_ylabel("Share, after")
    return canvas.finish(upper, "", "Share, before", handles, columns=3)


def _overlap_scores(problem: Problem, shares: Array) -> Array:
    """Score the rows along the direction in which the groups differ most before weighting."""
    points = problem.all_points()
    gaps = gap_contrasts(arm_gaps(problem, shares))
    largest_gap = gaps[np.linalg.norm(gaps, axis=1).argmax()]
    regression = regress(points, shares / len(problem.arms), shares)
    # A ridge keeps many columns from separating the arms by chance.
    penalty = max(len(problem.scale) / len(shares), 1e-3) * (regression.unit or 1.0)
    scores = points.scores(regression.solved(penalty, -largest_gap))
    scores /= scores.std() or 1.0
    return scores


def _draw_histograms(
    ax: Any, fit: Fit, scores: Array, edges: Array, weights: Array
) -> list[Any]:
    handles = []
    for arm, label in enumerate(arm_labels(fit.design)):
        rows = fit.weighting.plain.arms[arm]
        shares, _ = np.histogram(scores[rows], edges, weights=weights[rows])
        colour, _ = canvas.look(arm)
        line_style = LINE_STYLES[arm % len(LINE_STYLES)]
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
        handles.append(ax.stairs(shares, edges, color=colour, ls=line_style, label=label))
    handles.append(ax.axvline(0, color=canvas.GUIDE, lw=0.8, label="The target's mean"))
    return handles


def plot_replicates(
    name: str, values: Array, estimate: float, limits: tuple[float, float], label: str, ax: Any
) -> Any:
    """Draw a histogram of replicates, with the estimate and its interval."""
    ax = canvas.axes(ax)
    bins = int(np.clip(np.sqrt(len(values)), 8, 50))
    ax.hist(values, bins, color=canvas.COLOURS[5], edgecolor="white", lw=0.5)
    estimate_line = ax.axvline(estimate, color="black", label="Estimate")
    mean_line = ax.axvline(
        values.mean(), color=canvas.COLOURS[0], ls=":", label="Mean of replicates"
    )
    limit_lines = [
        ax.axvline(limit, color=canvas.COLOURS[1], ls="--", label=label) for limit in limits
    ]
    handles = [estimate_line, mean_line, limit_lines[0]]
    return canvas.finish(ax, canvas.shortened(name), "Replicates", handles, columns=3)
