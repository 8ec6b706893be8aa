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
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.utils.number_format import fixed, general, least_unit, p_statement, scaled
from mbpandas.utils.sample import Array

# The response is called curved if a straight line has a p-value below this.
LINEARITY_ALPHA = 0.01
# A dose with at most this many values, such as years of school, is treated as discrete.
MAX_DISCRETE_VALUES = 30
# The band is drawn where a dose has this many effective rows near it.
MIN_ROWS_FOR_BAND = 10


def summarize_dose(
    study: DoseStudy, slope: Analysis, quartiles: Analysis, alpha: float
) -> Summary:
    """Lay out the slope, and the curve at the dose's quartiles."""
    roles = study.fit.design.roles
    before, after = np.abs(study.fit.correlations()).max(axis=(1, 2))
    notes = [
        f"The slope is the change in the mean of {roles['outcome']} for one more unit of "
        f"{roles['dose']}. The dose's largest correlation with a covariate is {before:.3f} "
        f"before weighting, and {after:.3f} after."
    ]
    pvalue = _linearity_pvalue(study)
    if pvalue < LINEARITY_ALPHA:
        notes.append(
            f"The response is curved ({p_statement(pvalue)}), so the slope is only an average. "
            "at() and plot() show the curve."
        )
    summary = summarize_analysis(replace(slope, notes=(*notes, *slope.notes)), alpha)
    return replace(summary, grids=[*summary.grids, _quartile_grid(study, quartiles, alpha)])


def _linearity_pvalue(study: DoseStudy) -> float:
    """Test whether the spline's values at its knots lie on a straight line."""
    if len(study.knots) == 2:
        return 1.0
    line = np.vander(study.knots - study.knots.mean(), 2)
    residual_maker = np.eye(len(line)) - line @ np.linalg.pinv(line)
    values = replace(study.curve(study.knots), risks=None, bounds=None)
    return joint_pvalue(values.mapped((), residual_maker))


def _quartile_grid(study: DoseStudy, quartiles: Analysis, alpha: float) -> Grid:
    means = quartiles.estimates
    doses = np.asarray(quartiles.labels)
    unit = least_unit(means.errors)
    table = np.column_stack([means.values, means.errors, means.limits(alpha)])
    rows: list[list[Cell]] = []
    for dose, figures, rows_near in zip(doses, table, study.rows_near(doses), strict=True):
        cells = [scaled(figure, unit) for figure in figures]
        rows.append([str(general(dose, 4)), *cells, fixed(rows_near, 1)])
    header = [
        "Dose's quartiles",
        "mean",
        "std err",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
        "rows near",
    ]
    return Grid(header, rows)


def plot_dose(
    study: DoseStudy, curve_at: Callable[[Array], Estimates], alpha: float, ax: Any
) -> Any:
    """Draw the curve with its band where there are enough rows, and dotted elsewhere."""
    ax = canvas.axes(ax)
    colour = canvas.COLOURS[0]
    doses, is_solid, isolated = _supported_doses(study)
    curve = curve_at(doses)
    label = f"Mean, with a {100 * (1 - alpha):g}% pointwise band"
    handles = ax.plot(
        doses, np.where(is_solid, curve.values, np.nan), color=colour, label=label
    )
    lower, upper = curve.limits(alpha).T
    ax.fill_between(doses, lower, upper, where=is_solid, color=colour, alpha=0.15, lw=0)
    if isolated.size:
        points = curve_at(isolated)
        ax.vlines(isolated, *points.limits(alpha).T, color=colour, alpha=0.3, lw=4)
        ax.plot(isolated, points.values, "o", color=colour, ms=4)
    if not is_solid.all():
        if is_solid.any():  # Fixed limits keep wild tails from squeezing the rest of the plot.
            ax.set_ylim(ax.get_ylim())
        handles += ax.plot(doses, curve.values, ":", color=colour, lw=1, label="Few rows")
    handles.append(_draw_histogram(study, ax))
    roles = study.fit.design.roles
    x_title = canvas.shortened(roles["dose"])
    y_title = canvas.shortened(roles["outcome"])
    return canvas.finish(ax, x_title, y_title, handles, columns=3)


def _supported_doses(study: DoseStudy) -> tuple[Array, Array, Array]:
    """Return a grid of doses, and a mask of the stretches of it that have enough rows.

    Also return the values of a discrete dose that have enough rows but lie in no such stretch.
    """
    from scipy.ndimage import binary_opening

    distinct = np.unique(study.dose)
    grid = np.linspace(distinct[0], distinct[-1], 200)
    is_discrete = len(distinct) <= MAX_DISCRETE_VALUES
    if is_discrete:
        # No row lies between two values, so a stretch is judged by its two ends.
        has_rows = study.rows_near(distinct) >= MIN_ROWS_FOR_BAND
        is_supported = np.interp(grid, distinct, has_rows.astype(float)) == 1
    else:
        is_supported = study.rows_near(grid) >= MIN_ROWS_FOR_BAND
    # Very short stretches are removed, because they would draw only a sliver of the band.
    is_supported = binary_opening(is_supported, np.ones(5))
    isolated = np.empty(0)
    if is_discrete:
        isolated = distinct[has_rows & (np.interp(distinct, grid, is_supported) == 0)]
    return grid, is_supported, isolated


def _draw_histogram(study: DoseStudy, ax: Any) -> Any:
    """Make room under the curve, and draw the weighted distribution of the dose there."""
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.18 * (high - low), high)
    counts, edges = np.histogram(study.dose, 60, weights=study.fit.weighting.weights)
    style = {"transform": ax.get_xaxis_transform(), "color": "#BBBBBB", "label": "Doses"}
    return ax.stairs(0.13 * counts / counts.max(), edges, fill=True, **style)
