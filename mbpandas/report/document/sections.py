"""The sections of a report that describe a fit's rows and weights."""

from __future__ import annotations

from functools import partial
from typing import cast

from mbpandas.fitting.cautions.outcome import unusable_outcome
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.formats.cells import Grid
from mbpandas.formats.table import Table, document_of
from mbpandas.report.document.page import Section, grid, paragraph, picture, tables
from mbpandas.report.formula_check import check_table
from mbpandas.report.plots.balance import plot_balance
from mbpandas.report.plots.distribution import plot_overlap
from mbpandas.report.plots.weights import plot_weights
from mbpandas.report.summary import arm_grid
from mbpandas.utils.notes import anonymous
from mbpandas.utils.number_format import whole
from mbpandas.weighting.methods.catalogue import METHODS

# A longer balance table shows only its worst rows.
MOST_ROWS = 60


def cautions(found: list[Caution]) -> Section:
    """List the reasons to doubt the results."""
    none = paragraph("None of the checks found a reason to doubt these results.")
    return Section("Cautions", [paragraph(own.text, "caution") for own in found] or [none])


def rows(fit: Fit) -> Section:
    """Count the rows that were used, and those that were not."""
    design = fit.design
    counts = {"In the frame": len(design.index)} if fit.in_memory else {}
    counts["Used" + ", with their frequency weights" * ("freq_weight" in design.roles)] = (
        fit.nobs
    )
    if design.wording.unused_rows:
        counts[design.wording.unused_rows] = len(design.index) - fit.nobs
    elif "stratum" in design.roles:
        counts["In other strata, or not used"] = len(design.index) - len(set(design.rows))
    else:
        unobserved = design.attrition.count if design.attrition else 0
        counts["Dropped for missing values"] = design.dropped
        others = {
            "Without an outcome": unobserved,
            "With a weight of 0": len(design.zero_weight) - unobserved,
        }
        counts |= {name: count for name, count in others.items() if count > 0}
    table = Grid(["Rows", "count"], [[name, whole(count)] for name, count in counts.items()])
    notes = map(anonymous, design.notes)
    return Section("Rows", [grid(table), *(paragraph(note, "note") for note in notes)])


def balance(table: Table, fit: Fit) -> Section:
    """Show the Love plot and the table."""
    stat, blocks = fit.balance_statistic, []
    plot = picture(partial(plot_balance, table, None, stat, 0.1, True, None), "Love plot")
    table = cast(Table, fit.anonymous_balance(table))
    if len(table) > MOST_ROWS:
        sizes = table[[f"{stat}_after", f"{stat}_before"]].abs().round(3).reset_index(drop=True)
        worst = sizes.sort_values([*sizes], ascending=False).index[:MOST_ROWS]
        note = f"The table has the {MOST_ROWS} least balanced of {len(table):,} columns."
        table, blocks = table.iloc[worst], [paragraph(note, "note")]
    return Section("Balance", [plot, *tables(document_of(table)), *blocks])


def weights(fit: Fit) -> Section | None:
    """Show how even the weights are."""
    if not fit.has_overall_arms:
        return None
    plots = (
        [picture(partial(plot_weights, fit, None), "The weights by rank")]
        if fit.in_memory
        else []
    )
    return Section("Weights", [grid(arm_grid(fit)), *plots])


def overlap(fit: Fit) -> Section | None:
    """Show the arms along the direction in which they differ most."""
    if not fit.in_memory or not fit.is_plain:
        return None
    note = (
        "The score is the combination of the covariates in which the groups differ most. Where "
        "an arm has few rows and the target has many, its estimate rests on those few."
    )
    plot = picture(partial(plot_overlap, fit), "Each arm's distribution of the score")
    return Section("Overlap", [plot, paragraph(note, "note")])


def formula_check(fit: Fit) -> Section | None:
    """Show the terms that predict the fit's outcome, and are not balanced."""
    if (
        not fit.has_outcome
        or unusable_outcome(fit)
        or not METHODS[fit.options.settings.method].adjusts
    ):
        return None
    if obstacle := fit.check.obstacle:
        return Section("Formula check", [paragraph(f"It could not be made: {obstacle}.")])
    lead = (
        f"Terms outside the formula that predict {fit.design.roles['outcome']}, and their gaps:"
    )
    found = document_of(table := check_table(fit))
    blocks = [paragraph(lead, "lead"), *tables(found)]
    return Section("Formula check", blocks if len(table) else [paragraph(found.notes[0])])
