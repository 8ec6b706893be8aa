"""The summary and the balance table of difference-in-differences."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from mbpandas.design.panel.comparisons import Cohort
from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.panel.averages import placebos
from mbpandas.fitting.panel.study import Study
from mbpandas.inference.intervals.simultaneous import joint_pvalue
from mbpandas.number_format import fixed, whole
from mbpandas.report.analysis import summarize_analysis
from mbpandas.report.balance import fit_table
from mbpandas.report.formats.cells import Cell, Grid
from mbpandas.report.formats.document import Summary
from mbpandas.report.formats.table import Field, Layout, Table, laid_out
from mbpandas.weighting.imbalance import effective_size


def summarize_study(study: Study, overall: Analysis, alpha: float) -> Summary:
    """Lay out the overall effect, each cohort's comparison, and the pretest."""
    test = "No earlier period is left to test parallel trends."
    if study.before.any():
        test = f"Pretest of parallel trends: p = {joint_pvalue(placebos(study)):.3f}."
    notes = (
        "The ATT is the mean effect over all treated units and periods. It assumes that, "
        "without treatment, each cohort would have moved as its weighted comparison units did.",
        test,
        *overall.notes,
    )
    summary = summarize_analysis(replace(overall, notes=notes), alpha)
    return replace(summary, grids=[*summary.grids, _cohorts(study)])


def _worst(study: Study, cohort: Cohort) -> int:
    """Return the comparison of a cohort that is least balanced, or else its first."""
    strata = study.fit.weighting.strata
    return max(
        study.strata_of(cohort), key=lambda j: round(strata[j].weighting.imbalance.widest, 3)
    )


def _cohorts(study: Study) -> Grid:
    rows: list[list[Cell]] = []
    for cohort in study.cohorts:
        first = study.strata_of(cohort)[0]
        own, strata = study.comparisons[first], study.fit.weighting.strata
        worst, weights = (
            strata[_worst(study, cohort)].weighting,
            strata[first].weighting.weights,
        )
        rows.append(
            [
                str(cohort.label),
                whole(len(own.treated)),
                whole(len(own.controls)),
                fixed(effective_size(weights[: len(own.controls)]), 1),
                fixed(worst.imbalance.widest),
                "reached" if worst.balanced else "NOT reached",
            ]
        )
    header = ["Cohort", "units", "comparison", "effective", "max gap", "balance"]
    width = len(header) if study.has_columns else 3
    return Grid(header[:width], [row[:width] for row in rows])


def cohort_balance(study: Study, label: Any, sd: Any) -> Table:
    """Tabulate every cohort's balance in short, or one cohort's in full."""
    if not study.has_columns:
        raise BalancingError("There are no covariates or lags, so nothing was balanced.")
    fits = list(study.fit.strata.values())
    if label is not None:
        for cohort in study.cohorts:
            if (
                cohort.label == label
                or str(cohort.label).startswith(f"{label} ")
                or str(cohort.label) == str(label)
            ):
                return fit_table(fits[_worst(study, cohort)], sd, None)
        known = listing((str(own.label) for own in study.cohorts), 12, False)
        raise BalancingError(f"cohort={label!r} is none of the cohorts: {known}.")
    tables = {
        own.label: pd.DataFrame(fit_table(fits[_worst(study, own)], sd, None))
        for own in study.cohorts
    }
    frame = pd.concat(tables, names=["cohort", "column"])
    frame = frame[frame["sd"] > 0]
    fields = (
        Field("mean1_before", "Cohort", "scaled", "sd"),
        Field("mean0_before", "Before", "scaled", "sd"),
        Field("mean0_after", "After", "scaled", "sd"),
        Field("smd_before", "SMD before"),
        Field("smd_after", "SMD after"),
    )
    note = (
        "Means in each cohort's base period: its own, and its comparison units' before and "
        "after weighting. Where those units change with the period, the least balanced set is "
        "shown. balance_table(cohort) gives one cohort in full."
    )
    layout = Layout("Covariate balance", (("", fields),), (note,), unlisted=frozenset(frame))
    return laid_out(frame, layout)
