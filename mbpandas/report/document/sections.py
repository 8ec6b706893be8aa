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
from mbpandas.report.formula_check import check_note, check_table
from mbpandas.report.plots.balance import plot_balance
from mbpandas.report.plots.distribution import plot_overlap
from mbpandas.report.plots.weights import plot_weights
from mbpandas.report.summary import arm_grid
from mbpandas.utils.notes import anonymous
from mbpandas.utils.number_format import whole
from mbpandas.weighting.methods.catalogue import METHODS

# A longer balance table shows only its worst rows.
MOST_ROWS = 60


def cautions(cautions: list[Caution]) -> Section:
    """List the reasons to doubt the results."""
    blocks = [paragraph(caution.text, "caution") for caution in cautions]
    if not blocks:
        blocks.append(paragraph("None of the checks found a reason to doubt these results."))
    return Section("Cautions", blocks)


def rows(fit: Fit) -> Section:
    """Count the rows that were used, and those that were not."""
    design = fit.design
    counts = {"In the frame": len(design.index)} if fit.in_memory else {}
    used = "Used, with their frequency weights" if "freq_weight" in design.roles else "Used"
    counts[used] = fit.nobs
    if design.wording.unused_rows:
        counts[design.wording.unused_rows] = len(design.index) - fit.nobs
    elif "stratum" in design.roles:
        counts["In other strata, or not used"] = len(design.index) - len(set(design.rows))
    else:
        unobserved = design.attrition.count if design.attrition else 0
        counts["Dropped for missing values"] = design.dropped
        if unobserved > 0:
            counts["Without an outcome"] = unobserved
        if len(design.zero_weight) > unobserved:
            counts["With a weight of 0"] = len(design.zero_weight) - unobserved
    table = Grid(["Rows", "count"], [[name, whole(count)] for name, count in counts.items()])
    notes = map(anonymous, design.notes)
    return Section("Rows", [grid(table), *(paragraph(note, "note") for note in notes)])


def balance(table: Table, fit: Fit) -> Section:
    """Show the Love plot and the table."""
    stat = fit.balance_statistic
    draw = partial(plot_balance, table, None, stat, threshold=0.1, absolute=True, top=None)
    plot = picture(draw, "Love plot")
    table = cast(Table, fit.anonymous_balance(table))
    notes = []
    if len(table) > MOST_ROWS:
        note = f"The table has the {MOST_ROWS} least balanced of {len(table):,} columns."
        notes.append(paragraph(note, "note"))
        sort_keys = [f"{stat}_after", f"{stat}_before"]
        imbalances = table[sort_keys].abs().round(3).reset_index(drop=True)
        worst = imbalances.sort_values(sort_keys, ascending=False).index[:MOST_ROWS]
        table = table.iloc[worst]
    return Section("Balance", [plot, *tables(document_of(table)), *notes])


def weights(fit: Fit) -> Section | None:
    """Show how even the weights are."""
    if not fit.has_overall_arms:
        return None
    blocks = [grid(arm_grid(fit))]
    if fit.in_memory:
        blocks.append(picture(partial(plot_weights, fit, None), "The weights by rank"))
    return Section("Weights", blocks)


def overlap(fit: Fit) -> Section | None:
    """Show the arms along the direction in which they differ most."""
    if not (fit.in_memory and fit.is_plain and fit.design.has_covariates):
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
        return Section(
            "Formula check", [paragraph(f"The formula could not be checked: {obstacle}.")]
        )
    table = check_table(fit)
    if not len(table):
        return Section("Formula check", [paragraph(check_note(fit))])
    outcome = fit.design.roles["outcome"]
    lead = paragraph(
        f"Terms outside the formula that predict {outcome}, and their gaps:", "lead"
    )
    return Section("Formula check", [lead, *tables(document_of(table))])
