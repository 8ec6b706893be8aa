"""The summary of a sensitivity analysis."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from mbpandas.fitting.cautions.record import present
from mbpandas.fitting.cautions.sensitivity import optimistic_bounds, sensitivity_cautions
from mbpandas.fitting.effects import fit_ratios
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.sensitivity import SensitivityAnalysis, sensitivity_analysis
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.inference.sensitivity import e_value
from mbpandas.report.document import page
from mbpandas.report.document.page import Section, paragraph, tables
from mbpandas.report.notes import caution_notes
from mbpandas.report.plots.sensitivity import plot_contours
from mbpandas.report.summary import Facts, fact_grid, subject
from mbpandas.utils.number_format import fixed, general, scaled


def sentence(bias: SensitivityAnalysis, alpha: float) -> str:
    """Say how strong a confounder would have to be, in words that a reader can quote."""
    fit, rva = bias.fit, bias.rva(alpha)
    second = (
        f"{rva:.1%} would make it insignificant"
        if rva
        else "even without one it is not significant"
    )
    return (
        f"To bring the {fit.options.estimand} of {general(bias.moments.values[0], 4)} to zero, "
        f"a hidden confounder would have to explain {bias.rv:.1%} of the remaining variation "
        f"in both {fit.design.roles['outcome']} and the treatment; {second} at the one-sided "
        f"{100 * alpha:g}% level."
    )


def e_values(bias: SensitivityAnalysis, alpha: float) -> tuple[float, float, float]:
    """Return the risk ratio, its E-value, and that of its interval."""
    ratio = fit_ratios(bias.fit, "risk_ratio", alpha).iloc[0]
    nearest = min(max(1.0, ratio["lower"]), ratio["upper"])
    return ratio["estimate"], e_value(ratio["estimate"]), e_value(nearest)


def summarize_sensitivity(bias: SensitivityAnalysis, alpha: float) -> Summary:
    """Lay out the robustness values, the scenario's bounds and the benchmarks."""
    fit, unit = bias.fit, float(bias.moments.errors[0])
    right: Facts = [
        ("Robustness value", fixed(bias.rv)),
        ("For significance", fixed(bias.rva(alpha))),
    ]
    if fit.response.risk:
        titles = "Risk ratio", "E-value", "E-value of interval"
        right += zip(titles, map(fixed, e_values(bias, alpha)), strict=True)
    (low, high), (lower, upper) = bias.bounds(), bias.bounds(alpha)
    figures = (scaled(v, unit) for v in (lower, low, bias.moments.values[0], high, upper))
    scenario = f"cf_y {bias.cf_y:g}, cf_d {bias.cf_d:g}, rho {bias.rho:g}"
    header = [
        "Scenario",
        f"[{alpha:g}",
        "lower",
        fit.options.estimand,
        "upper",
        f"{1 - alpha:g}]",
    ]
    grids = [fact_grid(subject(fit), right), Grid(header, [[scenario, *figures]])]
    if len(table := bias.benchmarks):
        rows: list[list[Cell]] = [
            [str(name), *map(fixed, row.iloc[:3]), scaled(row.iloc[3], unit)]
            for name, row in table.iterrows()
        ]
        grids.append(Grid(["Benchmark", "cf_y", "cf_d", "rho", "change if left out"], rows))
    notes = [sentence(bias, alpha), *caution_notes(sensitivity_cautions(bias))]
    notes.append(
        "cf_y is the share of the outcome's residual variance that the confounder explains, "
        "cf_d the share of the weights' second moment that is lost without it, and rho how far "
        "the two errors align. A benchmark gives them for a covariate that was seen."
    )
    return Summary("Sensitivity to hidden confounding", grids, notes)


def sensitivity_section(fit: Fit) -> Section | None:
    """Show how strong a hidden confounder would have to be."""
    if not (fit.in_memory and fit.has_outcome and fit.parameters.contrasts == 1):
        return None
    found = sensitivity_analysis(fit, 0.03, 0.03, 1.0, None)
    summary = summarize_sensitivity(found, 0.05)
    own = [
        paragraph(caution.text, "caution") for caution in present([optimistic_bounds(found)])
    ]
    plot = page.picture(partial(plot_contours, found, None), "Contours of the bound")
    notes = [*summary.notes[1:], "These limits use the fit's analytic standard error."]
    shown = replace(summary, grids=summary.grids[1:], notes=notes)
    return Section(summary.title, [paragraph(summary.notes[0]), *own, *tables(shown), plot])
