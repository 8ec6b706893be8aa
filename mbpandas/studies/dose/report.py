"""The summary and the plot of a dose."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.simultaneous import joint_pvalue
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.plots import canvas
from mbpandas.studies.dose.cautions import FEW_NEAR
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.utils.number_format import fixed, general, least_unit, scaled
from mbpandas.utils.sample import Array

# The response is called curved if a straight line has a p-value below this.
CURVED = 0.01


def summarize_dose(
    study: DoseStudy, slope: Analysis, quartiles: Analysis, alpha: float
) -> Summary:
    """Lay out the slope, and the curve at the dose's quartiles."""
    roles = study.fit.design.roles
    before, after = np.abs(study.fit.correlations()).max(axis=(1, 2))
    notes = [
        f"The slope is the change in the mean of {roles['outcome']} for one more unit of "
        f"{roles['dose']}. The dose's largest correlation with a column is {before:.3f} before "
        f"weighting, and {after:.3f} after."
    ]
    line = np.vander(study.knots - study.knots.mean(), 2)
    bends = study.spline.unmapped.mapped((), np.eye(len(line)) - line @ np.linalg.pinv(line))
    if (pvalue := joint_pvalue(bends)) < CURVED:
        notes.append(
            f"The response is curved (p = {pvalue:.2g}), so the slope is only an average. "
            "at() and plot() show the curve."
        )
    summary = summarize_analysis(replace(slope, notes=(*notes, *slope.notes)), alpha)
    found, doses = quartiles.estimates, np.asarray(quartiles.labels)
    unit, figures = (
        least_unit(found.errors),
        np.column_stack([found.values, found.errors, found.limits(alpha)]),
    )
    rows: list[list[Cell]] = [
        [str(general(dose, 4)), *(scaled(value, unit) for value in row), fixed(near, 1)]
        for dose, row, near in zip(doses, figures, study.rows_near(doses), strict=True)
    ]
    header = [
        "Dose's quartiles",
        "mean",
        "std err",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "rows near",
    ]
    return replace(summary, grids=[*summary.grids, Grid(header, rows)])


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
