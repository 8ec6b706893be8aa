"""The summary and the contour plot of a sensitivity analysis."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mbpandas.fitting.cautions.record import present
from mbpandas.fitting.effects import fit_ratios
from mbpandas.fitting.fit import Fit
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.report.document import page
from mbpandas.report.document.page import Section, paragraph, tables
from mbpandas.report.notes import caution_notes
from mbpandas.report.plots import canvas
from mbpandas.report.summary import Facts, fact_grid, row_facts, subject
from mbpandas.studies.sensitivity.cautions import optimistic_bounds, sensitivity_cautions
from mbpandas.studies.sensitivity.estimator import e_value, strength
from mbpandas.studies.sensitivity.fit import SensitivityAnalysis, sensitivity_analysis
from mbpandas.utils.number_format import fixed, general, scaled

# The plot's axes stop here, since the bound is infinite at 1.
MAX_STRENGTH = 0.9


def _robustness_sentence(analysis: SensitivityAnalysis, alpha: float) -> str:
    """Say how strong a confounder would have to be, in words that a reader can quote."""
    fit = analysis.fit
    rva = analysis.rva(alpha)
    if rva:
        significance = f"{rva:.1%} would make it insignificant"
    else:
        significance = "even without one it is not significant"
    return (
        f"To bring the {fit.options.estimand} of {general(analysis.effect, 4)} to zero, "
        f"a hidden confounder would have to explain {analysis.rv:.1%} of the remaining "
        f"variation in both {fit.design.roles['outcome']} and the treatment; {significance} "
        f"at the one-sided {100 * alpha:g}% level."
    )


def e_values(analysis: SensitivityAnalysis, alpha: float) -> tuple[float, float, float]:
    """Return the risk ratio, its E-value, and that of its interval."""
    ratio = fit_ratios(analysis.fit, "risk_ratio", alpha).iloc[0]
    nearest_to_one = min(max(1.0, ratio["lower"]), ratio["upper"])
    return ratio["estimate"], e_value(ratio["estimate"]), e_value(nearest_to_one)


def summarize_sensitivity(analysis: SensitivityAnalysis, alpha: float) -> Summary:
    """Lay out the robustness values, the scenario's bounds and the benchmarks."""
    robustness: Facts = [
        *row_facts(analysis.fit),
        ("Robustness value", fixed(analysis.rv)),
        ("For significance", fixed(analysis.rva(alpha))),
    ]
    if analysis.fit.response.risk:
        titles = "Risk ratio", "E-value", "E-value of interval"
        robustness += zip(titles, map(fixed, e_values(analysis, alpha)), strict=True)
    unit = float(analysis.moments.errors[0])
    grids = [fact_grid(subject(analysis.fit), robustness), _bounds_grid(analysis, alpha, unit)]
    if len(analysis.benchmarks):
        grids.append(_benchmark_grid(analysis, unit))
    notes = [
        _robustness_sentence(analysis, alpha),
        *caution_notes(sensitivity_cautions(analysis)),
        "cf_y is the share of the outcome's residual variance that the confounder explains, "
        "and cf_d is the share of the weights' mean square that is lost by omitting it. rho is "
        "the correlation between the errors that this causes in the outcome model and in the "
        "weights. A benchmark gives all three for a measured covariate.",
    ]
    return Summary("Sensitivity to hidden confounding", grids, notes)


def _bounds_grid(analysis: SensitivityAnalysis, alpha: float, unit: float) -> Grid:
    lower_bound, upper_bound = analysis.bounds()
    lower_limit, upper_limit = analysis.bounds(alpha)
    figures = lower_limit, lower_bound, analysis.effect, upper_bound, upper_limit
    scenario = f"cf_y {analysis.cf_y:g}, cf_d {analysis.cf_d:g}, rho {analysis.rho:g}"
    estimand = analysis.fit.options.estimand
    header = ["Scenario", f"[{alpha:g}", "lower", estimand, "upper", f"{1 - alpha:g}]"]
    return Grid(header, [[scenario, *(scaled(figure, unit) for figure in figures)]])


def _benchmark_grid(analysis: SensitivityAnalysis, unit: float) -> Grid:
    rows: list[list[Cell]] = [
        [str(name), *map(_share_cell, row.iloc[:3]), scaled(row["delta_theta"], unit)]
        for name, row in analysis.benchmarks.iterrows()
    ]
    return Grid(["Benchmark", "cf_y", "cf_d", "rho", "change if left out"], rows)


def _share_cell(share: float) -> Cell:
    return "unknown" if np.isnan(share) else fixed(share)


def sensitivity_section(fit: Fit) -> Section | None:
    """Show how strong a hidden confounder would have to be."""
    if not (fit.in_memory and fit.has_outcome and fit.parameters.contrasts == 1):
        return None
    analysis = sensitivity_analysis(fit, cf_y=0.03, cf_d=0.03, rho=1.0, benchmark=None)
    summary = summarize_sensitivity(analysis, 0.05)
    sentence, *notes = summary.notes
    notes.append("These limits use the fit's analytic standard error.")
    cautions = [
        paragraph(caution.text, "caution") for caution in present([optimistic_bounds(analysis)])
    ]
    plot = page.picture(partial(plot_contours, analysis, None), "Contours of the bound")
    bounds = tables(replace(summary, grids=summary.grids[1:], notes=notes))
    return Section(summary.title, [paragraph(sentence), *cautions, *bounds, plot])


def plot_contours(analysis: SensitivityAnalysis, ax: Any) -> Any:
    """Draw contours of the bound, with the scenario and the benchmarks as points."""
    ax = canvas.axes(ax, 5.0)
    names = ["Scenario", *analysis.benchmarks.index]
    all_cf_d = [analysis.cf_d, *analysis.benchmarks["cf_d"]]
    all_cf_y = [analysis.cf_y, *analysis.benchmarks["cf_y"]]
    x_end = _axis_end(analysis.rv, all_cf_d)
    y_end = _axis_end(analysis.rv, all_cf_y)
    handles = _draw_contours(ax, analysis, x_end, y_end)
    for place, (name, cf_d, cf_y) in enumerate(zip(names, all_cf_d, all_cf_y, strict=True)):
        # The benchmarks skip the second colour, which the zero contour has.
        colour, marker = canvas.look(place + 1 if place else 0)
        label = canvas.shortened(name)
        if np.isnan(cf_d + cf_y):
            handles += ax.plot([], [], ls="", label=f"{label} (cannot be placed)")
            continue
        if max(cf_d, cf_y) > MAX_STRENGTH:
            label += " (off the scale)"
        style = {"color": colour, "marker": marker, "ls": "", "clip_on": False, "zorder": 5}
        handles += ax.plot(min(cf_d, x_end), min(cf_y, y_end), label=label, **style)
    ax.set(xlim=(0, x_end), ylim=(0, y_end))
    return canvas.finish(
        ax, "Strength with the treatment (cf_d)", "Strength with the outcome (cf_y)", handles, 3
    )


def _axis_end(rv: float, strengths: list[float]) -> float:
    """Return an upper limit that leaves room for the robustness value and all the points."""
    return min(max(2.5 * rv, 0.02, 1.2 * float(np.nanmax(strengths))), MAX_STRENGTH)


def _draw_contours(
    ax: Any, analysis: SensitivityAnalysis, x_end: float, y_end: float
) -> list[Any]:
    """Draw the bound that is nearer to 0, and return the legend's handle for its zero line."""
    steps = np.linspace(0, 1, 150) ** 2  # The contours bend most near the axes.
    cf_d, cf_y = np.meshgrid(x_end * steps, y_end * steps)
    strengths = strength(cf_y, cf_d, analysis.rho)
    bound = analysis.effect - np.sign(analysis.effect) * analysis.unit_bias * strengths
    if np.ptp(bound) > 0:
        lines = ax.contour(
            cf_d, cf_y, bound, 7, colors=canvas.GUIDE, linewidths=0.6, linestyles="solid"
        )
        nonzero = [level for level in lines.levels if level]
        ax.clabel(lines, nonzero, fmt="%.6g", fontsize="x-small")
    handles = ax.plot([], [], color=canvas.COLOURS[1], lw=2, label="The bound reaches 0")
    if bound.min() < 0 < bound.max():
        ax.contour(cf_d, cf_y, bound, [0], colors=canvas.COLOURS[1], linewidths=2)
    return handles
