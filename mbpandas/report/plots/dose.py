"""A dose-response curve, over the distribution of the dose."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mbpandas.fitting.cautions.dose import FEW_NEAR
from mbpandas.fitting.dose.study import DoseStudy
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.plots import canvas
from mbpandas.utils.sample import Array


def plot_dose(
    study: DoseStudy, curve_at: Callable[[Array], Estimates], alpha: float, ax: Any
) -> Any:
    """Draw the curve with its band where there are rows enough, and dotted elsewhere."""
    from scipy.ndimage import binary_opening

    roles, colour, ax = study.fit.design.roles, canvas.COLOURS[0], canvas.axes(ax)
    values = np.unique(study.dose)
    # A dose of few values, such as years of school, is judged at those alone.
    doses = np.linspace(values[0], values[-1], 200)
    thick = study.rows_near(doses) >= FEW_NEAR
    if len(values) <= 30:
        thick = np.interp(doses, values, 1.0 * (study.rows_near(values) >= FEW_NEAR)) == 1
    # A few isolated points would draw a sliver of band.
    thick = binary_opening(thick, np.ones(5))
    curve = curve_at(doses)
    label = f"Mean, with a {100 * (1 - alpha):g}% pointwise band"
    handles = ax.plot(doses, np.where(thick, curve.values, np.nan), color=colour, label=label)
    ax.fill_between(doses, *curve.limits(alpha).T, where=thick, color=colour, alpha=0.15, lw=0)
    if len(values) <= 30:  # One of them may have rows enough, though its neighbours have not.
        alone = values[
            (study.rows_near(values) >= FEW_NEAR) & (np.interp(values, doses, thick) == 0)
        ]
        if alone.size:
            points = curve_at(alone)
            ax.vlines(alone, *points.limits(alpha).T, color=colour, alpha=0.3, lw=4)
            ax.plot(alone, points.values, "o", color=colour, ms=4)
    if not thick.all():
        if thick.any():  # A guess in the tails must not squeeze the rest of the plot.
            ax.set_ylim(ax.get_ylim())
        handles += ax.plot(doses, curve.values, ":", color=colour, lw=1, label="Few rows")
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.18 * (high - low), high)
    counts, edges = np.histogram(study.dose, 60, weights=study.fit.weighting.weights)
    style = {"transform": ax.get_xaxis_transform(), "color": "#BBBBBB", "label": "Doses"}
    handles.append(ax.stairs(0.13 * counts / counts.max(), edges, fill=True, **style))
    names = (canvas.shortened(roles[role]) for role in ("dose", "outcome"))
    return canvas.finish(ax, next(names), next(names), handles, 3)
