"""The summary of a survival analysis, and the plot of its curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import check_choice
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.wide_errors import Source, wide_error
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.imputation.report import pooled_evidence, pooled_notes, pooled_wide_error_notes
from mbpandas.report.analysis import closing_note, evidence, ratio_grid
from mbpandas.report.notes import inherited_notes, pooling_notes, wide_error_notes
from mbpandas.report.plots import canvas
from mbpandas.report.summary import Facts, fact_grid, fact_rows, interval_facts, subject
from mbpandas.studies.survival.fit.analysis import SurvivalAnalysis
from mbpandas.studies.survival.fit.bands import as_risks, median_time
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.estimates import (
    competing_events_note,
    follow_up_notes,
    hazard_ratio_names,
)
from mbpandas.studies.survival.fit.pooled import PooledSurvival
from mbpandas.utils.number_format import general, whole


def summarize_survival(survival: SurvivalAnalysis, alpha: float) -> Summary:
    """Lay out the hazard ratio, and each arm's events and median."""
    cohort = survival.cohort
    fit = survival.fit
    fit_facts = evidence(fit)
    cautions = survival.cautions
    notes = inherited_notes(fit, cautions, cohort.follow_up.time_name)
    grids = _ratio_grids(survival, cautions, alpha)
    if grids:
        fit_facts += [("Ties", cohort.ties.title()), *interval_facts(fit, survival.log_ratios)]
        notes += wide_error_notes(wide_error([(fit, survival.plain_cox)]))
        notes += pooling_notes(fit.design, survival.log_ratios)
    return Summary(
        _title(cohort),
        [fact_grid(_subject(cohort), fit_facts), *grids, _arm_grid(survival, alpha)],
        [*notes, *_notes(survival), closing_note(fit)],
    )


def summarize_pooled_survival(
    survival: PooledSurvival, cautions: dict[Caution, list[int]], alpha: float
) -> Summary:
    """Lay out the pooled hazard ratio, and the medians of the pooled curves."""
    cohort = survival.cohort
    fits = [analysis.fit for analysis in survival.analyses]
    ratios = _ratio_grids(survival, list(cautions), alpha)
    models: list[Source] = [(each.fit, each.plain_cox) for each in survival.analyses if ratios]
    grids = [
        fact_grid(_subject(cohort), pooled_evidence(fits)),
        *ratios,
        _arm_grid(survival, alpha),
    ]
    notes = [
        *pooled_notes(cautions, len(fits)),
        *pooled_wide_error_notes(models),
        *(pooling_notes(fits[0].design, survival.log_ratios) if ratios else ()),
        *_notes(survival),
        "Pooled by Rubin's rules. Counts are means over the imputations.",
    ]
    return Summary(f"{_title(cohort)}, pooled over imputations", grids, notes)


def _title(cohort: Cohort) -> str:
    return "Survival" if cohort.follow_up.competing is None else "Survival with competing risks"


def _subject(cohort: Cohort) -> Facts:
    follow_up = cohort.follow_up
    return [
        *subject(cohort.fit, follow_up.time_title),
        ("Event", follow_up.event_title),
        *fact_rows(cohort.observation_facts),
    ]


def _ratio_grids(
    survival: SurvivalAnalysis | PooledSurvival, cautions: list[Caution], alpha: float
) -> list[Grid]:
    """Return the table of hazard ratios, or nothing if there are none."""
    cohort = survival.cohort
    failed = any(caution.kind == "no_hazard_ratio" for caution in cautions)
    if failed or not cohort.parameters.contrasts:
        return []
    heading = "" if cohort.follow_up.competing is None else "Cause-specific"
    log_ratios = survival.log_ratios
    return [ratio_grid(log_ratios, hazard_ratio_names(log_ratios.names), heading, alpha)]


def _arm_grid(survival: SurvivalAnalysis | PooledSurvival, alpha: float) -> Grid:
    # With competing events most risks never reach a half, so there is no median to show.
    if survival.cohort.follow_up.competing is not None:
        return _count_grid(survival)
    return _median_grid(survival, alpha)


def _count_grid(survival: SurvivalAnalysis | PooledSurvival) -> Grid:
    rows: list[list[Cell]] = []
    for title, counts in zip(survival.cohort.titles, survival.counts(), strict=True):
        row_count, events, competing = counts
        censored = row_count - events - competing
        rows.append([title, *map(whole, (row_count, events, competing, censored))])
    return Grid(["Arm", "rows", "events", "competing", "censored"], rows)


def _median_grid(survival: SurvivalAnalysis | PooledSurvival, alpha: float) -> Grid:
    arms = zip(
        survival.cohort.titles, survival.counts(), survival.curve_frames(alpha), strict=True
    )
    rows: list[list[Cell]] = []
    for title, (row_count, events, _), frame in arms:
        row: list[Cell] = [title, whole(row_count), whole(events)]
        for column in "survival", "lower", "upper":
            time = median_time(frame["time"].to_numpy(), frame[column].to_numpy())
            row.append("not reached" if np.isnan(time) else general(time, 4))
        rows.append(row)
    header = ["Arm", "rows", "events", "median", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Grid(header, rows)


def _notes(survival: SurvivalAnalysis | PooledSurvival) -> list[str]:
    cohort = survival.cohort
    follow_up = cohort.follow_up
    notes = follow_up_notes(cohort)
    if follow_up.competing is not None:
        _, _, competing = survival.counts().sum(axis=0)
        notes.append(
            f"{competing_events_note(cohort, competing)} The hazard ratio "
            "compares the rates among those who have had no event yet. risk() and time_lost() "
            "allow for the other causes."
        )
    if cohort.censoring is None:
        opening = "Censoring is" if follow_up.entry is None else "Entry and censoring are"
        notes.append(
            f"{opening} taken to be unrelated to the outcome within each weighted arm."
        )
    else:
        dropouts = cohort.weights.dropouts
        count = sum(len(arm.dropout.model.events) for arm in dropouts)
        largest = max(arm.factors.max() for arm in dropouts)
        notes.append(
            f"The weights for dropout rest on {count:,} dropouts, and multiply a row's weight "
            f"by at most {largest:.3g}. Given the model's covariates, dropout is taken to be "
            "unrelated to the outcome."
        )
    return notes


AT_RISK = {"rows": "Rows at risk", "weighted": "Weighted at risk"}
LINE_STYLES = ("-", "--", "-.", ":")


def plot_curves(
    survival: SurvivalAnalysis | PooledSurvival, alpha: float, at_risk: Any, ax: Any
) -> Any:
    """Draw each arm's curve, and under the axis how many of its rows are still at risk."""
    at_risk = check_choice("at_risk", at_risk, AT_RISK)
    cohort = survival.cohort
    origin = cohort.origin
    frames = survival.curve_frames(alpha)
    bands = f"with {100 * (1 - alpha):g}% pointwise bands"
    if cohort.follow_up.cause is None:
        top = 1.0
        ylabel = f"Survival, {bands}"
    else:
        frames = [as_risks(frame) for frame in frames]
        top = max(float(frame["upper"].max()) for frame in frames)
        ylabel = f"Risk of {canvas.shortened(cohort.follow_up.event_title)},\n{bands}"

    ax = canvas.axes(ax, 4.2 + 0.2 * len(frames))
    end = max(float(frame["time"].iloc[-1]) for frame in frames) or 1.0
    ax.set(xlim=(origin, end + 0.02 * (end - origin)), ylim=(0, 1.02 * top))
    ticks = [tick for tick in ax.get_xticks() if origin <= tick <= end]
    _draw_at_risk(ax, survival, ticks, at_risk)
    handles = []
    for arm, (frame, title) in enumerate(zip(frames, cohort.titles, strict=True)):
        handles += _draw_curve(ax, frame, origin, arm, title)
    xlabel = canvas.shortened(cohort.follow_up.time_title)
    return canvas.finish(ax, xlabel, ylabel, handles, 3)


def _draw_curve(ax: Any, frame: pd.DataFrame, origin: float, arm: int, title: str) -> Any:
    """Draw one arm's curve and band, and return the curve's handles for the legend."""
    positions = np.linspace(0, len(frame) - 1, canvas.MOST_POINTS).astype(int)
    shown = frame.iloc[np.unique(positions)]
    column, initial = ("risk", 0) if "risk" in frame else ("survival", 1)
    times = np.append(origin, shown["time"])
    colour, _ = canvas.look(arm)
    handles = ax.plot(
        times,
        np.append(initial, shown[column]),
        drawstyle="steps-post",
        color=colour,
        ls=LINE_STYLES[arm % len(LINE_STYLES)],
        label=canvas.shortened(title),
    )
    lower = np.append(initial, shown["lower"])
    upper = np.append(initial, shown["upper"])
    ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
    return handles


def _draw_at_risk(
    ax: Any, survival: SurvivalAnalysis | PooledSurvival, ticks: list[float], at_risk: str
) -> None:
    """Write a line for each arm under the axis, with its number at risk at each tick."""
    origin = survival.cohort.origin
    times = ticks
    if origin:  # Those who enter first are at risk only just after the origin.
        times = [max(tick, np.nextafter(origin, np.inf)) for tick in ticks]
    counts = survival.at_risk(times, weighted=at_risk == "weighted")
    _write_below(ax, AT_RISK[at_risk], origin, 0, ha="right")
    for arm, title in enumerate(survival.cohort.titles):
        colour, _ = canvas.look(arm)
        _write_below(ax, canvas.shortened(title), origin, arm + 1, ha="right", color=colour)
        for tick, count in zip(ticks, counts[arm], strict=True):
            _write_below(ax, f"{count:,.0f}", tick, arm + 1, ha="center", color=colour)


def _write_below(ax: Any, text: str, time: float, line: int, ha: str, **style: Any) -> None:
    # A line's label moves left, to clear the first count.
    points_across = -18 if ha == "right" else 0
    points_up = -42 - 12 * line
    annotation = ax.annotate(
        text,
        (time, 0),
        (points_across, points_up),
        xycoords=ax.get_xaxis_transform(),
        textcoords="offset points",
        fontsize="small",
        ha=ha,
        va="top",
        annotation_clip=False,
        **style,
    )
    canvas.literal(annotation)
