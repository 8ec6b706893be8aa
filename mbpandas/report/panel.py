"""The summary and the balance table of difference-in-differences."""

from __future__ import annotations

from dataclasses import replace

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.panel.averages import placebos
from mbpandas.fitting.panel.study import PanelStudy
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.intervals.simultaneous import joint_pvalue
from mbpandas.report.analysis import summarize_analysis
from mbpandas.utils.number_format import as_text, fixed, whole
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
