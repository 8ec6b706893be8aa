"""The summary and the balance table of an analysis of several imputations."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.formats.cells import Grid, TwoLines
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Field, Table, laid_out, layout_of
from mbpandas.imputation.estimator import BarnardRubin
from mbpandas.imputation.fit import worst_balanced
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.analysis import estimates_grid, ratio_grids
from mbpandas.report.notes import attrition_notes, caution_note
from mbpandas.report.summary import Facts, fact_grid, subject_of, verdict
from mbpandas.utils.number_format import fixed, general, whole
from mbpandas.utils.sample import Array

# A pooled balance table prints the range of these.
RANGES = ("smd", "before"), ("smd", "after"), ("ks", "after"), ("corr", "after")


def summarize_pooled(
    analyses: list[tuple[Fit, Analysis | None]],
    estimates: Estimates,
    fmi: Array,
    cautions: dict[Caution, list[int]],
    alpha: float,
) -> Summary:
    """Lay out estimates pooled over imputations, with the worst balance of any."""
    fits, (fit, analysis) = [fit for fit, _ in analyses], analyses[0]
    table = estimates_grid(estimates, alpha)
    more = zip(table.rows, estimates.df, fmi, strict=True)
    table = Grid(
        [*(table.header or ()), "df", "fmi"],
        [[*row, general(df), fixed(f)] for row, df, f in more],
    )
    notes = [*pooled_notes(cautions, len(fits)), *(analysis.notes if analysis else ())]
    notes += attrition_notes(fit.design)
    # With few df the fmi is above 0 even if the imputations agree, and more would not help.
    between = cast(BarnardRubin, estimates.dof).missing_share(np.eye(len(fmi))[:1])[0]
    if 100 * between > 2 * len(fits):
        notes.append(
            f"With this much missing information, about {100 * fmi[0]:.0f} imputations would "
            "steady the interval."
        )
    notes.append(
        "Pooled by Rubin's rules. fmi is the fraction of the information that is missing."
    )
    left = subject_of(fit, analysis)
    return Summary(
        f"{analysis.title if analysis else 'Effects'}, pooled over imputations",
        [
            fact_grid(left, pooled_evidence(fits)),
            table,
            *ratio_grids(analysis, estimates, alpha),
        ],
        notes,
    )


def pooled_evidence(fits: list[Fit]) -> Facts:
    """Say how many imputations and rows there are, and how the worst of them balances."""
    least, most = (extreme(fit.nobs for fit in fits) for extreme in (min, max))
    return [
        ("Imputations", whole(len(fits))),
        ("Rows", whole(least) if least == most else f"{least:,} to {most:,}"),
        ("Worst balance", verdict(fits[worst_balanced(fits)])),
        ("Largest gap", fixed(max(fit.weighting.widest for fit in fits))),
    ]


def pooled_notes(cautions: dict[Caution, list[int]], count: int) -> list[str]:
    """Return each caution, with the number of imputations that have its kind."""
    return [
        caution_note(c, f"In {len(places)} of {count} imputations.")
        for c, places in cautions.items()
    ]


def pooled_balance(tables: list[Table]) -> Table:
    """Return the mean of the imputations' balance tables, and the range of their distances."""
    levels = list(range(tables[0].index.nlevels))
    rows = pd.concat(map(pd.DataFrame, tables)).groupby(level=levels, sort=False)
    frame, layout = rows.mean(), layout_of(tables[0])
    for column in [c for c in frame.columns if c.startswith(("smd", "tasmd", "ks", "corr"))]:
        frame[f"{column}_min"], frame[f"{column}_max"] = rows[column].min(), rows[column].max()
    ranges = tuple(
        Field(f"{statistic}_{stage}_{end}", TwoLines(f"{statistic.upper()} {stage}, {end}"))
        for statistic, stage in RANGES
        for end in ("min", "max")
        if f"{statistic}_{stage}" in frame
    )
    note = (
        f"Figures are means over {len(tables)} imputations, but for the range. Rows are those "
        "of the first."
    )
    return laid_out(
        frame,
        replace(
            layout,
            panels=(*layout.panels, ("Range", ranges)),
            notes=(*layout.notes, note),
            unlisted=frozenset(frame.columns),
        ),
    )
