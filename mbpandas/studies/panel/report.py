"""The summary and the plot of difference-in-differences."""

from __future__ import annotations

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
from mbpandas.studies.panel.fit.averages import placebos
from mbpandas.studies.panel.fit.study import PanelStudy
from mbpandas.utils.number_format import as_text, fixed, whole
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import effective_size


def summarize_study(study: PanelStudy, overall: Analysis, alpha: float) -> Summary:
    """Lay out the overall effect, each cohort's comparison, and the pretest."""
    notes = (
        "The ATT is the mean effect over all treated units and periods. It assumes that, "
        "without treatment, each cohort would have moved as its weighted comparison units did.",
        pretest_note(study),
        *overall.notes,
    )
    summary = summarize_analysis(replace(overall, notes=notes), alpha)
    return replace(summary, grids=[*summary.grids, _cohorts(study)])


def pretest_note(study: PanelStudy) -> str:
    """Give the pretest's p-value, if there is one."""
    if not study.before.any():
        return "No earlier period is left to test parallel trends."
    return f"Pretest of parallel trends: p = {joint_pvalue(placebos(study)):.3f}."


def _cohorts(study: PanelStudy) -> Grid:
    rows: list[list[Cell]] = []
    for label, (first, *_) in study.fit.cohorts.items():
        own, strata = study.comparisons[first], study.fit.weighting.strata
        worst, weights = (
            strata[study.fit.least_balanced(label)].weighting,
            strata[first].weighting.weights,
        )
        rows.append(
            [
                as_text(label),
                whole(len(own.treated)),
                whole(len(own.controls)),
                fixed(effective_size(weights[: len(own.controls)]), 1),
                fixed(worst.imbalance.widest),
                "reached" if worst.balanced else "NOT reached",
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
    own, joint = estimates.limits(alpha), estimates.limits(pointwise_alpha(estimates, alpha))
    ax, handles, level = canvas.axes(ax), list[Any](), f"{100 * (1 - alpha):g}%"
    ax.axhline(0, color=canvas.GUIDE, lw=0.8, zorder=1)
    x, series, title = _series(study, labels)
    for place, (label, rows) in enumerate(series.items()):
        colour, marker = canvas.look(place)
        ax.vlines(x[rows], *joint[rows].T, color=colour, lw=1)
        ax.vlines(x[rows], *own[rows].T, color=colour, lw=3.5, alpha=0.45)
        handles += (
            ax.plot(x[rows], estimates.values[rows], marker, color=colour, label=label)
            if rows.any()
            else []
        )
    if labels.name == "event_time":
        handles += _fixed_periods(study, ax, x)
        if labels.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(15, integer=True))
    else:
        _name_ticks(ax, study.periods.labels if labels.nlevels > 1 else labels)
    side = f"Effect on {canvas.shortened(analysis.outcome)}"
    title = f"{title}\nThick bars: {level} intervals. Thin bars: {level} simultaneous band."
    return canvas.finish(ax, title, side, handles if len(handles) > 1 else (), 4)


def _series(study: PanelStudy, labels: pd.Index) -> tuple[Array, dict[str, Array], str]:
    """Return the estimates' places on the axis, their groups, and the axis' title."""
    time = canvas.shortened(study.periods.name)
    if labels.name == "event_time":
        x, unit = labels.to_numpy(), study.periods.unit or time
        return x, {"After": x >= 0, "Before": x < 0}, f"Time since first treatment ({unit})"
    if labels.nlevels == 1:
        title = "Cohort" if labels.name == "cohort" else time
        return np.arange(len(labels)), {"": np.ones(len(labels), bool)}, title
    codes, cohorts = pd.factorize(labels.get_level_values(0))
    x = study.periods.labels.get_indexer(labels.get_level_values(1))
    x = x + 0.6 * ((codes + 0.5) / len(cohorts) - 0.5)
    return x, {f"Cohort {own}": codes == j for j, own in enumerate(cohorts)}, time


def _fixed_periods(study: PanelStudy, ax: Any, estimated: Array) -> list[Any]:
    """Mark the event times that are no estimates: the base period, and those balanced."""
    clock, handles = study.periods.clock, []
    base = {round(clock[own.base_period] - own.clock, 6) for own in study.cohorts}
    lags = {
        round(time - own.clock, 6)
        for own in study.cohorts
        for time in clock[own.base_period - own.lags : own.base_period]
    }
    for label, marker, times in ("Base period", "o", base), ("Balanced", "x", lags - base):
        if shown := sorted(times - set(estimated)):
            style = {"color": canvas.GUIDE, "mfc": "white", "label": label}
            handles += ax.plot(shown, np.zeros(len(shown)), marker, **style)
    return handles


def _name_ticks(ax: Any, labels: pd.Index) -> None:
    names = [canvas.shortened(label) for label in labels.astype(str)]
    step = -(-len(names) * (max(map(len, names)) + 2) // 70)
    ax.set_xticks(range(len(names))[::step], names[::step], parse_math=False, usetex=False)
    ax.set_xlim(-0.6, len(names) - 0.4)
