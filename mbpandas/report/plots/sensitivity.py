"""Contours of the effect's bound nearer zero, by a confounder's strengths cf_d and cf_y."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.fitting.sensitivity import SensitivityAnalysis
from mbpandas.inference.sensitivity import strength
from mbpandas.report.plots import canvas

# The axes stop here, since the bound is infinite at 1.
MAX_STRENGTH = 0.9


def plot_contours(bias: SensitivityAnalysis, ax: Any) -> Any:
    """Draw contours of the bound, with the scenario and the benchmarks as points."""
    ax, effect, table = canvas.axes(ax, 5.0), bias.moments.values[0], bias.benchmarks
    points: list[Any] = [
        ("Scenario", bias.cf_d, bias.cf_y),
        *zip(table.index, table["cf_d"], table["cf_y"], strict=True),
    ]
    ends = [
        min(max(2.5 * bias.rv, 0.02, *(1.2 * p[j] for p in points)), MAX_STRENGTH)
        for j in (1, 2)
    ]
    x, y = np.meshgrid(*(end * np.linspace(0, 1, 150) ** 2 for end in ends))
    bound = effect - np.sign(effect) * bias.unit * strength(y, x, bias.rho)
    if np.ptp(bound) > 0:
        lines = ax.contour(
            x, y, bound, 7, colors=canvas.GUIDE, linewidths=0.6, linestyles="solid"
        )
        ax.clabel(
            lines, [level for level in lines.levels if level], fmt="%.6g", fontsize="x-small"
        )
    handles = ax.plot([], [], color=canvas.COLOURS[1], lw=2, label="The bound reaches 0")
    if bound.min() < 0 < bound.max():
        ax.contour(x, y, bound, [0], colors=canvas.COLOURS[1], linewidths=2)
    for place, (name, cf_d, cf_y) in enumerate(points):
        colour, marker = canvas.look(place + (place > 0))
        label = canvas.shortened(name) + " (off the scale)" * (max(cf_d, cf_y) > MAX_STRENGTH)
        style = {"color": colour, "marker": marker, "ls": "", "clip_on": False, "zorder": 5}
        handles += ax.plot(min(cf_d, ends[0]), min(cf_y, ends[1]), label=label, **style)
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1]))
    return canvas.finish(
        ax, "Strength with the treatment (cf_d)", "Strength with the outcome (cf_y)", handles, 3
    )
