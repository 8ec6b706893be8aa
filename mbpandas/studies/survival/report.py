"""The summary of a survival analysis, and the plot of its curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from mbpandas.errors import check_choice, listing
from mbpandas.fitting.cautions.record import Caution
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.imputation.report import pooled_evidence, pooled_notes
from mbpandas.report.analysis import closing_note, evidence, ratio_grid
from mbpandas.report.notes import inherited_notes
from mbpandas.report.plots import canvas
from mbpandas.report.summary import Facts, fact_grid, fact_rows, interval_facts, subject
from mbpandas.studies.survival.fit.analysis import SurvivalAnalysis
from mbpandas.studies.survival.fit.bands import as_risks, first_below
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.estimates import follow_up_notes, hazard_ratio_names
from mbpandas.studies.survival.fit.pooled import PooledSurvival
from mbpandas.utils.number_format import general, whole


def summarize_survival(survival: SurvivalAnalysis, alpha: float) -> Summary:
    """Lay out the hazard ratio, and each arm's events and median."""
    cohort, fit, right = survival.cohort, survival.fit, evidence(survival.fit)
    cautions = survival.cautions
    notes = inherited_notes(fit, cautions, cohort.follow_up.time_name)
    grids = _ratios(survival, cautions, alpha)
    if grids:
        right += [("Ties", cohort.ties.title()), *interval_facts(fit, survival.log_ratios)]
    return Summary(
        _title(cohort),
        [fact_grid(_subject(cohort), right), *grids, _arms(survival, alpha)],
        [*notes, *_notes(cohort), closing_note(fit)],
    )


def summarize_pooled_survival(
    survival: PooledSurvival, cautions: dict[Caution, list[int]], alpha: float
) -> Summary:
    """Lay out the pooled hazard ratio, and the medians of the pooled curves."""
    cohort, fits = survival.cohort, [own.fit for own in survival.each]
    grids = [
        fact_grid(_subject(cohort), pooled_evidence(fits)),
        *_ratios(survival, list(cautions), alpha),
        _arms(survival, alpha),
    ]
    notes = [
        *pooled_notes(cautions, len(fits)),
        *_notes(cohort),
        "Pooled by Rubin's rules. Counts are means over the imputations.",
    ]
    return Summary(f"{_title(cohort)}, pooled over imputations", grids, notes)


def _title(cohort: Cohort) -> str:
    return "Survival" + " with competing risks" * (cohort.follow_up.competing is not None)


def _subject(cohort: Cohort) -> Facts:
    rows = cohort.follow_up
    facts = fact_rows(cohort.observation_facts)
    return [*subject(cohort.fit, rows.time_title), ("Event", rows.event_title), *facts]


def _ratios(
    survival: SurvivalAnalysis | PooledSurvival, cautions: list[Caution], alpha: float
) -> list[Grid]:
    cohort = survival.cohort
    if not cohort.parameters.contrasts or any(c.kind == "no_hazard_ratio" for c in cautions):
        return []
    specific = cohort.follow_up.competing is not None
    logs = survival.log_ratios
    return [
        ratio_grid(logs, hazard_ratio_names(logs.names), "Cause-specific" * specific, alpha)
    ]


def _arms(survival: SurvivalAnalysis | PooledSurvival, alpha: float) -> Grid:
    cohort, counts = survival.cohort, survival.counts()
    if cohort.follow_up.competing is not None:  # Most risks then never reach a half.
        figures = np.column_stack([counts, counts @ [1, -1, -1]])
        return Grid(
            ["Arm", "rows", "events", "competing", "censored"],
            [[t, *map(whole, row)] for t, row in zip(cohort.titles, figures, strict=True)],
        )
    rows: list[list[Cell]] = []
    for title, row, frame in zip(
        cohort.titles, counts, survival.curve_frames(alpha), strict=True
    ):
        times = [
            first_below(frame["time"].to_numpy(), frame[c].to_numpy())
            for c in ("survival", "lower", "upper")
        ]
        medians = ("not reached" if np.isnan(t) else general(t, 4) for t in times)
        rows.append([title, *map(whole, row[:2]), *medians])
    return Grid(
        ["Arm", "rows", "events", "median", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows
    )


def _notes(cohort: Cohort) -> list[str]:
    rows, notes = cohort.follow_up, follow_up_notes(cohort)
    if rows.competing is not None:
        notes.append(
            f"Competing events: {listing(rows.other_causes, 8)}. The hazard ratio is of the "
            "rates among those who have had no event. risk() and time_lost() allow for the "
            "other causes."
        )
    if cohort.censoring is None:
        notes.append(
            f"{'Censoring is' if rows.entry is None else 'Entry and censoring are'} taken to "
            "be unrelated to the outcome within each weighted arm."
        )
    else:
        dropouts = cohort.weights.dropouts
        count = sum(len(own.dropout.model.events) for own in dropouts)
        largest = max(own.factors.max() for own in dropouts)
        notes.append(
            f"The weights for dropout rest on {count:,} dropouts, and multiply a row's by at "
            f"most {largest:.3g}. Given the model's covariates, dropout is taken to be "
            "unrelated to the outcome."
        )
    return notes


AT_RISK = {"rows": "Rows at risk", "weighted": "Weighted at risk"}


def plot_curves(
    survival: SurvivalAnalysis | PooledSurvival, alpha: float, at_risk: Any, ax: Any
) -> Any:
    """Draw each arm's curve, and under the axis how many of its rows are still at risk."""
    cohort, at_risk = survival.cohort, check_choice("at_risk", at_risk, AT_RISK)
    frames, rising = survival.curve_frames(alpha), cohort.follow_up.cause is not None
    frames = [as_risks(frame) for frame in frames] if rising else frames
    ax, handles, origin = canvas.axes(ax, 4.2 + 0.2 * len(frames)), [], cohort.origin
    end = max(float(frame["time"].iloc[-1]) for frame in frames) or 1.0
    top = max(float(frame["upper"].max()) for frame in frames) if rising else 1.0
    ax.set(xlim=(origin, end + 0.02 * (end - origin)), ylim=(0, 1.02 * top))
    ticks = [tick for tick in ax.get_xticks() if origin <= tick <= end]

    def below(text: str, x: float, line: int, **style: Any) -> None:
        place = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        shift = -18 * (style.get("ha") == "right"), -42 - 12 * line
        options = {"fontsize": "small", "ha": "center", "va": "top", "annotation_clip": False}
        canvas.literal(ax.annotate(text, (x, 0), shift, **place, **options | style))

    below(AT_RISK[at_risk], origin, 0, ha="right")
    # Those who enter first are at risk just after the origin.
    after = [max(tick, np.nextafter(origin, np.inf)) if origin else tick for tick in ticks]
    counts = survival.at_risk(after, at_risk == "weighted")
    for arm, (frame, title) in enumerate(zip(frames, cohort.titles, strict=True)):
        shown = frame.iloc[
            np.unique(np.linspace(0, len(frame) - 1, canvas.MOST_POINTS).astype(int))
        ]
        x, colour, label = (
            np.append(origin, shown["time"]),
            canvas.look(arm)[0],
            canvas.shortened(title),
        )
        middle, lower, upper = (
            np.append(1 - rising, shown[c]) for c in (shown.columns[1], "lower", "upper")
        )
        style = {"color": colour, "ls": ("-", "--", "-.", ":")[arm % 4], "label": label}
        handles += ax.plot(x, middle, drawstyle="steps-post", **style)
        ax.fill_between(x, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
        below(label, origin, arm + 1, ha="right", color=colour)
        for tick, count in zip(ticks, counts[arm], strict=True):
            below(f"{count:,.0f}", tick, arm + 1, color=colour)
    what = (
        f"Risk of {canvas.shortened(cohort.follow_up.event_title)},\n"
        if rising
        else "Survival, "
    )
    ylabel = f"{what}with {100 * (1 - alpha):g}% pointwise bands"
    return canvas.finish(ax, canvas.shortened(cohort.follow_up.time_title), ylabel, handles, 3)
