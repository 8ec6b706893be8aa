"""The summary of anything that is estimated on a fit's weights."""

from __future__ import annotations

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.inheritance import cautions_of
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.wide_errors import wide_error
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.coefficients import coefficient_grid, limit_headers, row_without_estimate
from mbpandas.report.notes import inherited_notes, pooling_notes, wide_error_notes
from mbpandas.report.summary import (
    Facts,
    fact_grid,
    interval_facts,
    row_facts,
    subject_of,
    verdict,
)
from mbpandas.utils.number_format import fixed
from mbpandas.weighting.methods.catalogue import METHODS


def evidence(fit: Fit) -> Facts:
    """Say on how many rows the weights rest, and whether they balance."""
    facts: Facts = [("Method", fit.options.settings.method), *row_facts(fit)]
    if fit.has_overall_arms:
        facts.append(("Effective rows", fixed(arm_figures(fit)["ess"].sum(), 1)))
    return [*facts, ("Balance", verdict(fit))]


def closing_note(fit: Fit) -> str:
    """Say what an analysis takes from the fit, and what it does not."""
    note = "Standard errors allow for the weights being estimated."
    if not METHODS[fit.options.settings.method].adjusts:
        note = "No weights were estimated. Standard errors take any that were given as fixed."
    if fit.options.augment and fit.is_plain:
        note += " The fit's augmentation is not used here."
    return note


def estimates_grid(estimates: Estimates, alpha: float) -> Grid:
    """Lay out estimates with their tests and intervals."""
    return coefficient_grid(estimates, estimates.limits(alpha), alpha, tests=True)


def ratio_grid(logs: Estimates, names: list[str], corner: str, alpha: float) -> Grid:
    """Lay out log ratios as ratios, in rows that have these ``names``."""
    header = [corner, "ratio", "log std err", "p-value", *limit_headers(alpha)]
    table = exponentiated(logs, names, alpha)
    figures = table[["estimate", "log_se", "pvalue", "lower", "upper"]]
    rows: list[list[Cell]] = []
    for name, row in figures.iterrows():
        if np.isnan(row["estimate"]):
            rows.append(row_without_estimate(str(name), len(header)))
        else:
            rows.append([str(name), *map(fixed, row)])
    return Grid(header, rows)


def ratio_grids(analysis: Analysis | None, estimates: Estimates, alpha: float) -> list[Grid]:
    """Return a grid of ratios, if the estimates are logarithms."""
    if not (analysis and analysis.log_of):
        return []
    return [ratio_grid(estimates, analysis.ratio_names, analysis.log_of.capitalize(), alpha)]


def summarize_analysis(analysis: Analysis, alpha: float) -> Summary:
    """Lay out an analysis that uses a fit's weights."""
    fit = analysis.fit
    estimates = analysis.estimates
    evidence_facts = evidence(fit)
    if any(caution.kind == "subgroup_imbalance" for caution in analysis.own_cautions):
        evidence_facts.append(("In the subgroups", "NOT reached"))
    evidence_facts += interval_facts(fit, estimates, peers=analysis.labels is not None)
    grids = [
        fact_grid(subject_of(fit, analysis), evidence_facts),
        estimates_grid(estimates, alpha),
        *ratio_grids(analysis, estimates, alpha),
    ]
    notes = [
        *inherited_notes(fit, cautions_of(fit, analysis), analysis.outcome),
        *pooling_notes(fit.design, estimates),
        *analysis.notes,
        *wide_error_notes(wide_error([(fit, analysis)])),
        closing_note(fit),
    ]
    return Summary(analysis.title, grids, notes)
