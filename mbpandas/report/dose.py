"""The summary and the balance table of a dose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.dose.study import DoseStudy
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.simultaneous import joint_pvalue
from mbpandas.report.analysis import summarize_analysis
from mbpandas.utils.number_format import fixed, general, least_unit, scaled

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
