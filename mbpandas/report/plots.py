"""Plots of weights, distributions, the δ path, column selection and the bootstrap."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis import is_binary
from mbpandas.design.build import Design
from mbpandas.parameters import arm_suffixes
from mbpandas.report import canvas
from mbpandas.report.names import arm_titles
from mbpandas.sample import Array
from mbpandas.weighting.imbalance import effective_size

# More points than this in a curve cannot be seen, and only make the file large.
MOST_POINTS = 2_000


def _titles(design: Design) -> list[str]:
    return [canvas.shortened(title) for title in arm_titles(design)]


def plot_weights(design: Design, weights: Array, ax: Any) -> Any:
    """Draw each arm's weights by rank, so that the few large ones stand out."""
    ax, handles = canvas.axes(ax), []
    for arm, (title, rows) in enumerate(zip(_titles(design), design.sample.arms, strict=True)):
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


def plot_distribution(
    design: Design, weights: Array, title: str, columns: dict[str, Array], ax: Any
) -> Any:
    """Draw distribution functions, whose largest gap is the table's KS, or shares of levels."""
    ax, sample, handles = canvas.axes(ax), design.sample, []
    values = next(iter(columns.values()))
    levels = _levels(title, columns) if is_binary(values) else {}
    width = 0.8 / (2 * len(sample.arms))
    for stage, (name, weighting) in enumerate((("before", sample.base), ("after", weights))):
        for arm, (arm_title, rows) in enumerate(zip(_titles(design), sample.arms, strict=True)):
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
                x, y = _distribution(values[rows], shares)
                style = {
                    "color": colour,
                    "ls": "-" if stage else ":",
                    "drawstyle": "steps-post",
                }
                handles += ax.plot(x, y, label=label, **style)
    if levels:
        crowded = sum(map(len, levels)) > 50
        turn = {"rotation": 45, "ha": "right"} if crowded else {}
        ax.set_xticks(range(len(levels)), list(levels), parse_math=False, usetex=False, **turn)
    return canvas.finish(
        ax, canvas.shortened(title), "Share" if levels else "Cumulative share", handles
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


def _distribution(values: Array, shares: Array) -> tuple[Array, Array]:
    points, groups = np.unique(values, return_inverse=True)
    heights = np.cumsum(np.bincount(groups, shares))
    steps = np.searchsorted(heights, np.linspace(0, heights[-1], MOST_POINTS))
    shown = np.unique(np.concatenate([steps, np.maximum(steps - 1, 0), [len(points) - 1]]))
    return np.append(points[0], points[shown]), np.append(0, heights[shown])


def plot_path(design: Design, path: pd.DataFrame, fitted: dict[str, float], ax: Any) -> Any:
    """Draw effective rows, and the estimate if there is one, against GMIM."""
    effects = [c.removeprefix("estimate") for c in path.columns if c.startswith("estimate")]
    pair = (
        canvas.panels(1 + bool(effects), 5.8 if effects else 4.0)
        if ax is None
        else [canvas.axes(one) for one in np.ravel(ax)]
    )
    shared = bool(effects) and len(pair) == 1
    upper, lower = pair[0], pair[0].twinx() if shared else pair[-1]
    floor = 1e-12  # Exact balance has no place on a logarithmic scale.
    x, sizes, estimates = np.maximum(path["gmim"].to_numpy(), floor), [], []
    for arm, (suffix, title) in enumerate(
        zip(arm_suffixes(design.arms), _titles(design), strict=True)
    ):
        colour, marker = canvas.look(arm)
        sizes += upper.plot(
            x, path[f"ess{suffix}"], color=colour, marker=marker, ms=4, label=title
        )
    for position, suffix in enumerate(effects):
        colour, marker = canvas.look(len(sizes) + position)
        label = f"{canvas.shortened(suffix[1:-1]) or 'Estimate'}, with 95% interval"
        estimates += lower.plot(
            x, path[f"estimate{suffix}"], color=colour, marker=marker, ms=4, label=label
        )
        lower.fill_between(
            x, path[f"lower{suffix}"], path[f"upper{suffix}"], color=colour, alpha=0.15, lw=0
        )
    for panel in pair:
        own = panel.axvline(
            max(fitted["gmim"], floor), color=canvas.GUIDE, lw=0.8, ls="--", label="This fit"
        )
        panel.set_xscale("log")
    _mark_deltas(upper, x, path["delta"].to_numpy())
    upper.set_ylim(0, 1.18 * upper.get_ylim()[1])
    title, stacked = "GMIM (lower is better balance)", bool(effects) and not shared
    if effects:
        outcome = canvas.shortened(design.roles["outcome"])
        side = f"Effect on {outcome}" if len(design.arms.labels) > 1 else f"Mean of {outcome}"
        canvas.finish(lower, title, side, estimates if stacked else ())
    return canvas.finish(
        upper, "" if stacked else title, "Effective rows", [*sizes, own, *estimates * shared], 3
    )


def _mark_deltas(ax: Any, x: Array, deltas: Array) -> None:
    """Name δ along the top, at points that lie far enough apart to be read."""
    logs, last = np.log(x), np.inf
    room = (np.nanmax(logs) - np.nanmin(logs)) / 6
    for position, delta in zip(logs[::-1], deltas[::-1], strict=True):
        if abs(position - last) > room:
            options = {
                "ha": "center",
                "va": "top",
                "fontsize": "x-small",
                "color": canvas.GUIDE,
            }
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            ax.text(
                np.exp(position),
                0.99,
                f"δ={delta:g}",
                transform=ax.get_xaxis_transform(),
                bbox=box,
                **options,
            )
            last = position


def plot_selection(
    design: Design, curves: dict[int, tuple[Array, Array, int]], kink: float, ax: Any
) -> Any:
    """Draw GMIM / j for each arm, and mark the number of columns that it kept."""
    ax, handles = canvas.axes(ax), []
    for arm, (counts, values, chosen) in curves.items():
        colour, marker = canvas.look(arm)
        label = f"{_titles(design)[arm]}: {chosen:,} kept"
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
        ax.axhline(kink, color=canvas.GUIDE, lw=0.8, ls="--", label="Kink threshold")
    )
    ax.set_yscale("log")
    if len(design.names) > 200:
        ax.set_xscale("log")
    return canvas.finish(
        ax, "Columns balanced, most imbalanced first", "GMIM per column", handles, 3
    )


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
