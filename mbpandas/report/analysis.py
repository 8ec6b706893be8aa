"""The summaries of what is estimated on a fit's weights, and of pooled imputations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import arm_titles
from mbpandas.errors import BalancingError
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.survival import SurvivalAnalysis, first_below
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.number_format import fixed, general, whole
from mbpandas.report import advice, cautions
from mbpandas.report.formats.cells import Cell, Grid
from mbpandas.report.formats.document import Summary
from mbpandas.report.summary import (
    Facts,
    coefficient_grid,
    fact_grid,
    interval_facts,
    subject,
    verdict,
)
from mbpandas.sample import Array


def evidence(fit: Fit) -> Facts:
    """Say on how many rows the weights rest, and whether they balance."""
    rows, effective = fit.nobs, arm_figures(fit)["ess"].sum()
    facts: Facts = [("Method", fit.options.settings.method), ("Rows", whole(rows))]
    return [*facts, ("Effective rows", fixed(effective, 1)), ("Balance", verdict(fit))]


def weight_cautions(fit: Fit) -> list[str]:
    """Return the cautions that bear on any use of the weights."""
    doubts = [message for _, message in advice.concerns(fit, weights_only=True)]
    doubts += cautions.few_clusters(fit.design, fit.options.cov_type != "auto")
    return [*map(cautions.caution, doubts)]


def _closing(fit: Fit) -> str:
    note = "Standard errors allow for the weights being estimated."
    return note + " The fit's augmentation is not used here." * fit.options.augment


def _table(estimates: Estimates, alpha: float) -> Grid:
    return coefficient_grid(estimates, estimates.limits(alpha), alpha, tests=True)


def summarize_analysis(analysis: Analysis, alpha: float) -> Summary:
    """Lay out a statistic of the weights."""
    fit, estimates = analysis.fit, analysis.estimates
    left = [*subject(fit, analysis.outcome), *analysis.facts.items()]
    grids = [
        fact_grid(left, evidence(fit) + interval_facts(fit, estimates)),
        _table(estimates, alpha),
    ]
    return Summary(
        analysis.title, grids, [*weight_cautions(fit), *analysis.notes, _closing(fit)]
    )


def summarize_subgroups(
    each: dict[Any, Analysis], differences: Analysis, pvalue: float, alpha: float
) -> Summary:
    """Lay out each subgroup's effects, and the test that they differ."""
    count = differences.fit.parameters.contrasts
    titles = tuple(
        f"{name}: {own.facts['Subgroup']}"
        for own in each.values()
        for name in own.names[:count]
    )
    matrix = np.vstack([*(own.matrix[:count] for own in each.values()), differences.matrix])
    notes = [
        f"Test that the effect is the same in all subgroups: p = {pvalue:.3f}.",
        *differences.notes,
    ]
    notes.append("Weights balance within a subgroup only if the fit had it as by=.")
    shown = replace(
        differences,
        title="Effects by subgroup",
        names=titles + differences.names,
        matrix=matrix,
        notes=tuple(notes),
    )
    return summarize_analysis(shown, alpha)


def _ratio_grid(table: pd.DataFrame, alpha: float) -> Grid:
    header = ["", "ratio", "log std err", "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    figures = table[["estimate", "log_se", "pvalue", "lower", "upper"]]
    return Grid(header, [[str(name), *map(fixed, row)] for name, row in figures.iterrows()])


def summarize_survival(survival: SurvivalAnalysis, alpha: float) -> Summary:
    """Lay out the hazard ratio, and each arm's events and median."""
    fit, notes, right = survival.fit, weight_cautions(survival.fit), evidence(survival.fit)
    left = [*subject(fit, survival.names["time"]), ("Event", survival.names["event"])]
    grids = []
    if count := fit.parameters.contrasts:
        try:
            logs = survival.plain_cox.estimates
        except BalancingError as error:
            notes.append(cautions.caution(str(error)))
        else:
            titles = [name.removeprefix("log_") for name in logs.names[:count]]
            grids.append(_ratio_grid(exponentiated(logs, titles, alpha), alpha))
            right += [("Ties", survival.ties.title()), *interval_facts(fit, logs)]
    rows: list[list[Cell]] = []
    for title, frame in zip(arm_titles(fit.design), survival.curve_frames(alpha), strict=True):
        times = [
            first_below(frame["time"].to_numpy(), frame[c].to_numpy())
            for c in ("survival", "lower", "upper")
        ]
        counts = whole(frame["at_risk"].iloc[0]), whole(frame["events"].sum())
        rows.append(
            [title, *counts, *("not reached" if np.isnan(t) else general(t, 4) for t in times)]
        )
    grids.append(
        Grid(
            ["Arm", "rows", "events", "median", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], rows
        )
    )
    notes.append(
        "Censoring is taken to be unrelated to the outcome within each weighted arm. If the "
        "hazards are not proportional, at() and rmst() are easier to read than their ratio."
    )
    return Summary("Survival", [fact_grid(left, right), *grids], [*notes, _closing(fit)])


def summarize_pooled(
    analyses: list[tuple[Fit, Analysis | None]], estimates: Estimates, fmi: Array, alpha: float
) -> Summary:
    """Lay out estimates pooled over imputations, with the worst balance of any."""
    fits, (fit, analysis) = [fit for fit, _ in analyses], analyses[0]
    worst = max(fits, key=lambda own: (not own.balanced, own.weighting.imbalance.widest))
    right: Facts = [("Imputations", whole(len(fits))), ("Rows", whole(fit.nobs))]
    right += [
        ("Worst balance", verdict(worst)),
        ("Largest gap", fixed(max(f.weighting.imbalance.widest for f in fits))),
    ]
    table = _table(estimates, alpha)
    more = zip(table.rows, estimates.df, fmi, strict=True)
    table = Grid(
        [*(table.header or ()), "df", "fmi"],
        [[*row, general(df), fixed(f)] for row, df, f in more],
    )
    notes = [
        f"{note} (Imputation at position {fits.index(worst)}.)"
        for note in weight_cautions(worst)
    ]
    if 100 * fmi[0] > 2 * len(fits):
        notes.append(
            f"With this much missing information, about {100 * fmi[0]:.0f} imputations would "
            "steady the interval."
        )
    notes.append(
        "Pooled by Rubin's rules. fmi is the fraction of the information that is missing."
    )
    left = (
        [*subject(fit, analysis.outcome), *analysis.facts.items()] if analysis else subject(fit)
    )
    return Summary(
        f"{analysis.title if analysis else 'Effects'}, pooled over imputations",
        [fact_grid(left, right), table],
        notes,
    )
