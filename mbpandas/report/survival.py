"""The summary of a survival analysis."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mbpandas.design.design import arm_titles
from mbpandas.fitting.cautions.inheritance import survival_cautions
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.imputation import PooledSurvival
from mbpandas.fitting.survival.analysis import SurvivalAnalysis, first_below
from mbpandas.number_format import fixed, general, whole
from mbpandas.report.analysis import closing_note, evidence
from mbpandas.report.formats.cells import Cell, Grid
from mbpandas.report.formats.document import Summary
from mbpandas.report.imputation import pooled_evidence, pooled_notes
from mbpandas.report.notes import inherited_notes
from mbpandas.report.summary import fact_grid, interval_facts, subject


def _ratio_grid(table: pd.DataFrame, alpha: float) -> Grid:
    header = ["", "ratio", "log std err", "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    figures = table[["estimate", "log_se", "pvalue", "lower", "upper"]]
    return Grid(header, [[str(name), *map(fixed, row)] for name, row in figures.iterrows()])


def summarize_survival(survival: SurvivalAnalysis, alpha: float) -> Summary:
    """Lay out the hazard ratio, and each arm's events and median."""
    fit, right = survival.fit, evidence(survival.fit)
    notes = inherited_notes(fit, survival_cautions(survival), survival.names["time"])
    left = [*subject(fit, survival.names["time"]), ("Event", survival.names["event"])]
    grids = []
    if fit.parameters.contrasts and all(
        c.kind != "no_hazard_ratio" for c in survival.own_cautions
    ):
        logs = survival.plain_cox.estimates
        titles = [name.removeprefix("log_") for name in logs.names]
        grids.append(_ratio_grid(exponentiated(logs, titles, alpha), alpha))
        right += [("Ties", survival.ties.title()), *interval_facts(fit, logs)]
    grids.append(_medians(survival, alpha))
    notes.append(
        "Censoring is taken to be unrelated to the outcome within each weighted arm. If the "
        "hazards are not proportional, at() and rmst() are easier to read than their ratio."
    )
    return Summary("Survival", [fact_grid(left, right), *grids], [*notes, closing_note(fit)])


def _medians(survival: SurvivalAnalysis | PooledSurvival, alpha: float) -> Grid:
    rows: list[list[Cell]] = []
    for title, frame in zip(
        arm_titles(survival.fit.design), survival.curve_frames(alpha), strict=True
    ):
        times = [
            first_below(frame["time"].to_numpy(), frame[c].to_numpy())
            for c in ("survival", "lower", "upper")
        ]
        counts = whole(frame["at_risk"].iloc[0]), whole(frame["events"].sum())
        rows.append(
            [title, *counts, *("not reached" if np.isnan(t) else general(t, 4) for t in times)]
        )
    return Grid(
        ["Arm", "rows", "events", "median", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows
    )


def summarize_pooled_survival(
    survival: PooledSurvival,
    ratios: pd.DataFrame | None,
    cautions: dict[Caution, list[int]],
    alpha: float,
) -> Summary:
    """Lay out the pooled hazard ratio, and the medians of the pooled curves."""
    fits = [own.fit for own in survival.each]
    left = [*subject(survival.fit, survival.names["time"]), ("Event", survival.names["event"])]
    grids = [fact_grid(left, pooled_evidence(fits)), _medians(survival, alpha)]
    if ratios is not None:
        grids.insert(1, _ratio_grid(ratios, alpha))
    notes = [
        *pooled_notes(cautions, len(fits)),
        "Pooled by Rubin's rules. Counts are means over the imputations.",
    ]
    return Summary("Survival, pooled over imputations", grids, notes)
