"""The summary of estimates that were pooled over imputations."""

from __future__ import annotations

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.imputation import worst_balanced
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.number_format import fixed, general, whole
from mbpandas.report.analysis import estimates_grid
from mbpandas.report.formats.cells import Grid
from mbpandas.report.formats.document import Summary
from mbpandas.report.summary import Facts, fact_grid, subject, verdict
from mbpandas.sample import Array


def summarize_pooled(
    analyses: list[tuple[Fit, Analysis | None]],
    estimates: Estimates,
    fmi: Array,
    cautions: dict[Caution, list[int]],
    alpha: float,
) -> Summary:
    """Lay out estimates pooled over imputations, with the worst balance of any."""
    fits, (fit, analysis) = [fit for fit, _ in analyses], analyses[0]
    worst = fits[worst_balanced(fits)]
    right: Facts = [("Imputations", whole(len(fits))), ("Rows", whole(fit.nobs))]
    right += [
        ("Worst balance", verdict(worst)),
        ("Largest gap", fixed(max(f.weighting.imbalance.widest for f in fits))),
    ]
    table = estimates_grid(estimates, alpha)
    more = zip(table.rows, estimates.df, fmi, strict=True)
    table = Grid(
        [*(table.header or ()), "df", "fmi"],
        [[*row, general(df), fixed(f)] for row, df, f in more],
    )
    notes = [
        f"Caution: {found} (In {len(places)} of {len(fits)} imputations.)"
        for found, places in cautions.items()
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
