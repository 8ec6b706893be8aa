"""The summary of a survival analysis."""

from __future__ import annotations

import numpy as np

from mbpandas.errors import listing
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.survival.analysis import SurvivalAnalysis
from mbpandas.fitting.survival.bands import first_below
from mbpandas.fitting.survival.cohort import Cohort
from mbpandas.fitting.survival.estimates import follow_up_notes, hazard_ratio_names
from mbpandas.fitting.survival.pooled import PooledSurvival
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.imputation.report import pooled_evidence, pooled_notes
from mbpandas.report.analysis import closing_note, evidence, ratio_grid
from mbpandas.report.notes import inherited_notes
from mbpandas.report.summary import Facts, fact_grid, fact_rows, interval_facts, subject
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
