"""The summary and the balance table of an analysis of several imputations."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.wide_errors import Source, wide_error
from mbpandas.formats.cells import Grid, TwoLines
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Field, Table, laid_out, layout_of
from mbpandas.imputation.estimator import BarnardRubin, pooled_estimates
from mbpandas.imputation.fit import worst_balanced
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.analysis import estimates_grid, ratio_grids
from mbpandas.report.notes import attrition_notes, caution_note, pooling_notes, wide_error_notes
from mbpandas.report.summary import Facts, fact_grid, row_facts, subject_of, verdict
from mbpandas.utils.notes import Note, anonymous
from mbpandas.utils.number_format import fixed, general, whole
from mbpandas.utils.sample import Array

# A pooled balance table prints the range of these statistics, at these stages.
RANGES = ("smd", "before"), ("smd", "after"), ("ks", "after"), ("corr", "after")


def summarize_pooled(
    analyses: list[tuple[Fit, Analysis | None]],
    estimates: Estimates,
    fmi: Array,
    cautions: dict[Caution, list[int]],
    alpha: float,
    bootstrapped: bool,
) -> Summary:
    """Lay out estimates pooled over imputations, with the worst balance of any."""
    fits = [fit for fit, _ in analyses]
    fit, analysis = analyses[0]
    grid = estimates_grid(estimates, alpha)
    rows = [
        [*row, general(df), fixed(fraction)]
        for row, df, fraction in zip(grid.rows, estimates.df, fmi, strict=True)
    ]
    grid = Grid([*(grid.header or ()), "df", "fmi"], rows)

    notes = pooled_notes(cautions, len(fits)) + pooling_notes(fit.design, estimates)
    if analysis:
        notes += [*analysis.notes, *_later_data_notes(analyses)]
    notes += attrition_notes(fit.design)
    if not bootstrapped:
        notes += pooled_wide_error_notes(analyses)
    # With few df the fmi is above 0 even if the imputations agree, and more would not help.
    first_estimate = np.eye(len(fmi))[:1]
    missing_share = cast(BarnardRubin, estimates.dof).missing_share(first_estimate)[0]
    if 100 * missing_share > 2 * len(fits):
        notes.append(
            f"With this much missing information, about {100 * fmi[0]:.0f} imputations would "
            "make the interval stable."
        )
    notes.append(
        "Pooled by Rubin's rules. fmi is the fraction of the information that is missing."
    )
    title = analysis.title if analysis else "Effects"
    facts = fact_grid(
        subject_of(fit, analysis and _with_fact_ranges(analysis, analyses)),
        pooled_evidence(fits),
    )
    grids = [facts, grid, *ratio_grids(analysis, estimates, alpha)]
    return Summary(f"{title}, pooled over imputations", grids, notes)


def pooled_wide_error_notes(sources: list[Source]) -> list[str]:
    """Compare the pooled standard errors with those that pooling plain sandwiches gives."""
    return wide_error_notes(wide_error(sources, lambda each: pooled_estimates(each)[0]))


def _later_data_notes(analyses: list[tuple[Fit, Analysis | None]]) -> list[str]:
    """Return the notes on the data that other imputations show, and the first does not."""
    counts = Counter(
        note
        for fit, analysis in analyses
        for note in fit.design.notes
        if analysis and note in analysis.notes and note not in analyses[0][0].design.notes
    )
    notes: list[str] = []
    for note, count in counts.items():
        aside = f"(In {count} of {len(analyses)} imputations.)"
        notes.append(Note(f"{note} {aside}", anonymous=f"{anonymous(note)} {aside}"))
    return notes


def _with_fact_ranges(first: Analysis, analyses: list[tuple[Fit, Analysis | None]]) -> Analysis:
    """Return the first analysis, with a range for each count that the imputations differ in."""
    all_facts = [fact for _, analysis in analyses if analysis for fact in analysis.facts]
    facts = []
    for fact in first.facts:
        counts = {
            f.value for f in all_facts if f.title == fact.title and isinstance(f.value, int)
        }
        differs = len(counts) > 1
        facts.append(
            replace(fact, value=f"{min(counts):,} to {max(counts):,}") if differs else fact
        )
    return replace(first, facts=tuple(facts))


def pooled_evidence(fits: list[Fit]) -> Facts:
    """Say how many imputations and rows there are, and how the worst of them balances."""
    return [
        ("Imputations", whole(len(fits))),
        *row_facts(*fits),
        ("Worst balance", verdict(fits[worst_balanced(fits)])),
        ("Largest gap", fixed(max(fit.weighting.widest for fit in fits))),
    ]


def pooled_notes(cautions: dict[Caution, list[int]], count: int) -> list[str]:
    """Return each caution, with the number of imputations that have its kind."""
    return [
        caution_note(caution, f"In {len(positions)} of {count} imputations.")
        for caution, positions in cautions.items()
    ]


def pooled_balance(tables: list[Table]) -> Table:
    """Return the mean of the imputations' balance tables, and the range of their distances."""
    levels = list(range(tables[0].index.nlevels))
    by_row = pd.concat(map(pd.DataFrame, tables)).groupby(level=levels, sort=False)
    frame = by_row.mean()
    distances = [
        name for name in frame.columns if name.startswith(("smd", "tasmd", "ks", "corr"))
    ]
    for name in distances:
        frame[f"{name}_min"] = by_row[name].min()
        frame[f"{name}_max"] = by_row[name].max()
    ranges = []
    for statistic, stage in RANGES:
        if f"{statistic}_{stage}" not in frame:
            continue
        for end in "min", "max":
            heading = TwoLines(f"{statistic.upper()} {stage}, {end}")
            ranges.append(Field(f"{statistic}_{stage}_{end}", heading))
    note = (
        f"Figures are means over {len(tables)} imputations, except for the range. The rows "
        "are those of the first imputation."
    )
    layout = layout_of(tables[0])
    layout = replace(
        layout,
        panels=(*layout.panels, ("Range", tuple(ranges))),
        notes=(*layout.notes, note),
        unlisted=frozenset(frame.columns),
    )
    return laid_out(frame, layout)
