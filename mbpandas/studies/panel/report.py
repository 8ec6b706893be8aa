"""The summary and the plot of difference-in-differences."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mbpandas.fitting.analysis import Analysis
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.simultaneous import joint_pvalue, pointwise_alpha
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.plots import canvas
from mbpandas.report.summary import verdict_on
from mbpandas.studies.panel.fit.averages import placebo_analysis
from mbpandas.studies.panel.fit.study import PanelStudy
from mbpandas.utils.number_format import as_text, fixed, p_statement, whole
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import effective_size

# About this many characters fit along the horizontal axis.
AXIS_CHARACTERS = 70


def summarize_study(study: PanelStudy, overall: Analysis, alpha: float) -> Summary:
    """Lay out the overall effect, each cohort's comparison, and the pretest."""
    notes = (
        "The ATT is the mean effect over all treated units and periods. It assumes that, "
        "without treatment, each cohort's outcome would have changed as much as that of its "
        "weighted comparison units.",
        pretest_note(study),
        *overall.notes,
    )
    summary = summarize_analysis(replace(overall, notes=notes), alpha)
    return replace(summary, grids=[*summary.grids, _cohort_grid(study)])


def pretest_note(study: PanelStudy, event_times: Array | None = None) -> str:
    """Give the pretest's p-value, and that of the ``event_times`` shown, if those are fewer."""
    if not study.is_placebo.any():
        return "No earlier period is left to test parallel trends."
    analysis = placebo_analysis(study)
    of_all = p_statement(joint_pvalue(analysis.estimates))
    leads = cast(pd.Index, analysis.labels)
    shown = leads.isin(leads if event_times is None else event_times)
    if shown.all():
        return f"Pretest of parallel trends: {of_all}."
    beyond = f"Over all times before the base period ({_span(leads)}), it gives {of_all}."
    if not shown.any():
        return f"The window has no time for a pretest of parallel trends. {beyond}"
    of_window = p_statement(
        joint_pvalue(analysis.estimates.mapped((), np.eye(len(leads))[shown]))
    )
    window = _span(leads[shown])
    return f"Pretest of parallel trends in the window ({window}): {of_window}. {beyond}"


def _span(times: pd.Index) -> str:
    if len(times) == 1:
        return f"event time {times[0]:g}"
    return f"event times {times[0]:g} to {times[-1]:g}"


def _cohort_grid(study: PanelStudy) -> Grid:
    """Tabulate each cohort's sizes in its first treated period, and its worst balance."""
    strata = study.fit.weighting.strata
    rows: list[list[Cell]] = []
    for label, cohort_strata in study.fit.strata_by_cohort.items():
        first = cohort_strata[0]
        comparison = study.comparisons[first]
        control_weights = strata[first].weighting.weights[: len(comparison.controls)]
        worst = strata[study.fit.least_balanced(label)].weighting
        rows.append(
            [
                as_text(label),
                whole(len(comparison.treated)),
                whole(len(comparison.controls)),
                fixed(effective_size(control_weights), 1),
                fixed(worst.imbalance.widest),
                verdict_on(worst),
            ]
        )
    header = ["Cohort", "units", "comparison", "effective", "max gap", "balance"]
    width = len(header) if study.fit.has_columns else 3
    return Grid(header[:width], [row[:width] for row in rows])


def plot_effects(
    study: PanelStudy, analysis: Analysis, estimates: Estimates, alpha: float, ax: Any
) -> Any:
    """Draw each estimate with its own interval, and with the band that holds for all."""
    from matplotlib.ticker import MaxNLocator

    labels = cast(pd.Index, analysis.labels)
    intervals = estimates.limits(alpha)
    band = estimates.limits(pointwise_alpha(estimates, alpha))
    ax = canvas.axes(ax)
    ax.axhline(0, color=canvas.GUIDE, lw=0.8, zorder=1)
    x, series, x_title = _x_axis(study, labels)
    handles: list[Any] = []
    for position, (label, rows) in enumerate(series.items()):
        colour, marker = canvas.look(position)
        ax.vlines(x[rows], *band[rows].T, color=colour, lw=1)
        ax.vlines(x[rows], *intervals[rows].T, color=colour, lw=3.5, alpha=0.45)
        if rows.any():
            handles += ax.plot(
                x[rows], estimates.values[rows], marker, color=colour, label=label
            )
    if labels.name == "event_time":
        handles += _mark_reference_periods(study, ax, x)
        if labels.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(15, integer=True))
    else:
        _label_ticks(ax, study.periods.labels if labels.nlevels > 1 else labels)
    level = f"{100 * (1 - alpha):g}%"
    x_title += f"\nThick bars: {level} intervals. Thin bars: {level} simultaneous band."
    y_title = f"Effect on {canvas.shortened(analysis.outcome)}"
    legend = handles if len(handles) > 1 else []
    return canvas.finish(ax, x_title, y_title, legend, columns=4)


def _x_axis(study: PanelStudy, labels: pd.Index) -> tuple[Array, dict[str, Array], str]:
    """Return the estimates' places on the axis, a mask for each series, and the axis' title."""
    time_name = canvas.shortened(study.periods.name)
    if labels.name == "event_time":
        x = labels.to_numpy()
        unit = study.periods.time_unit or time_name
        return x, {"After": x >= 0, "Before": x < 0}, f"Time since first treatment ({unit})"
    if labels.nlevels == 1:
        title = "Cohort" if labels.name == "cohort" else time_name
        return np.arange(len(labels)), {"": np.ones(len(labels), bool)}, title
    codes, cohorts = pd.factorize(labels.get_level_values(0))
    periods = study.periods.labels.get_indexer(labels.get_level_values(1))
    # Within a period the cohorts stand side by side, so that their bars do not overlap.
    offsets = 0.6 * ((codes + 0.5) / len(cohorts) - 0.5)
    series = {f"Cohort {cohort}": codes == code for code, cohort in enumerate(cohorts)}
    return periods + offsets, series, time_name


def _mark_reference_periods(study: PanelStudy, ax: Any, estimated_times: Array) -> list[Any]:
    """Mark the event times without an estimate: the base period, and the balanced lags."""
    base_times = set()
    lag_times: set[float] = set()
    for cohort in study.cohorts:
        elapsed = study.periods.elapsed(cohort.scaled_time, study.periods.times)
        base_times.add(elapsed[cohort.base_period])
        lag_times.update(elapsed[cohort.first_lag : cohort.base_period])
    marks = [("Base period", "o", base_times), ("Balanced", "x", lag_times - base_times)]
    handles = []
    for label, marker, times in marks:
        shown = sorted(times - set(estimated_times))
        if shown:
            style = {"color": canvas.GUIDE, "mfc": "white", "label": label}
            handles += ax.plot(shown, np.zeros(len(shown)), marker, **style)
    return handles


def _label_ticks(ax: Any, labels: pd.Index) -> None:
    """Label as many ticks as there is room for."""
    names = [canvas.shortened(label) for label in labels.astype(str)]
    characters_per_name = max(map(len, names)) + 2
    step = math.ceil(len(names) * characters_per_name / AXIS_CHARACTERS)
    ax.set_xticks(range(len(names))[::step], names[::step], parse_math=False, usetex=False)
    ax.set_xlim(-0.6, len(names) - 0.4)
