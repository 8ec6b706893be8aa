"""The summary of anything that is estimated on a fit's weights."""

from __future__ import annotations

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.inheritance import cautions_of
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.formats.cells import Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.notes import inherited_notes
from mbpandas.report.summary import (
    Facts,
    coefficient_grid,
    fact_grid,
    interval_facts,
    subject_of,
    verdict,
)
from mbpandas.utils.number_format import fixed, whole


def evidence(fit: Fit) -> Facts:
    """Say on how many rows the weights rest, and whether they balance."""
    rows, effective = fit.nobs, arm_figures(fit)["ess"].sum()
    facts: Facts = [("Method", fit.options.settings.method), ("Rows", whole(rows))]
    if fit.has_overall_arms:
        facts.append(("Effective rows", fixed(effective, 1)))
    return [*facts, ("Balance", verdict(fit))]


def closing_note(fit: Fit) -> str:
    note = "Standard errors allow for the weights being estimated."
    unused = fit.options.augment and fit.is_plain
    return note + " The fit's augmentation is not used here." * unused


def estimates_grid(estimates: Estimates, alpha: float) -> Grid:
    return coefficient_grid(estimates, estimates.limits(alpha), alpha, tests=True)


def ratio_grid(logs: Estimates, names: list[str], corner: str, alpha: float) -> Grid:
    """Lay out logarithms as the ratios of those names."""
    header = [
        corner,
        "ratio",
        "log std err",
        "p-value",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    table = exponentiated(logs, names, alpha)
    figures = table[["estimate", "log_se", "pvalue", "lower", "upper"]]
    return Grid(header, [[str(name), *map(fixed, row)] for name, row in figures.iterrows()])


def ratio_grids(analysis: Analysis | None, estimates: Estimates, alpha: float) -> list[Grid]:
    """Return that table, if the estimates are logarithms."""
    if not (analysis and analysis.log_of):
        return []
    return [ratio_grid(estimates, analysis.ratio_names, analysis.log_of.capitalize(), alpha)]


def summarize_analysis(analysis: Analysis, alpha: float) -> Summary:
    """Lay out a statistic of the weights."""
    fit, estimates = analysis.fit, analysis.estimates
    left = subject_of(fit, analysis)
    right = evidence(fit) + interval_facts(fit, estimates, analysis.labels is not None)
    if any(found.kind == "subgroup_imbalance" for found in analysis.own_cautions):
        right.insert(4, ("In the subgroups", "NOT reached"))
    grids = [
        fact_grid(left, right),
        estimates_grid(estimates, alpha),
        *ratio_grids(analysis, estimates, alpha),
    ]
    return Summary(
        analysis.title,
        grids,
        [
            *inherited_notes(fit, cautions_of(fit, analysis), analysis.outcome),
            *analysis.notes,
            closing_note(fit),
        ],
    )
