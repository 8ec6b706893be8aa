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
from mbpandas.report.summary import Facts, fact_grid, subject
from mbpandas.studies.sensitivity.cautions import optimistic_bounds, sensitivity_cautions
from mbpandas.studies.sensitivity.estimator import e_value, strength
from mbpandas.studies.sensitivity.fit import SensitivityAnalysis, sensitivity_analysis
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


# The axes stop here, since the bound is infinite at 1.
MAX_STRENGTH = 0.9


def plot_contours(bias: SensitivityAnalysis, ax: Any) -> Any:
    """Draw contours of the bound, with the scenario and the benchmarks as points."""
    ax, effect, table = canvas.axes(ax, 5.0), bias.moments.values[0], bias.benchmarks
    points: list[Any] = [
        ("Scenario", bias.cf_d, bias.cf_y),
        *zip(table.index, table["cf_d"], table["cf_y"], strict=True),
    ]
    ends = [
        min(max(2.5 * bias.rv, 0.02, *(1.2 * p[j] for p in points)), MAX_STRENGTH)
        for j in (1, 2)
    ]
    x, y = np.meshgrid(*(end * np.linspace(0, 1, 150) ** 2 for end in ends))
    bound = effect - np.sign(effect) * bias.unit * strength(y, x, bias.rho)
    if np.ptp(bound) > 0:
        lines = ax.contour(
            x, y, bound, 7, colors=canvas.GUIDE, linewidths=0.6, linestyles="solid"
        )
        ax.clabel(
            lines, [level for level in lines.levels if level], fmt="%.6g", fontsize="x-small"
        )
    handles = ax.plot([], [], color=canvas.COLOURS[1], lw=2, label="The bound reaches 0")
    if bound.min() < 0 < bound.max():
        ax.contour(x, y, bound, [0], colors=canvas.COLOURS[1], linewidths=2)
    for place, (name, cf_d, cf_y) in enumerate(points):
        colour, marker = canvas.look(place + (place > 0))
        label = canvas.shortened(name) + " (off the scale)" * (max(cf_d, cf_y) > MAX_STRENGTH)
        style = {"color": colour, "marker": marker, "ls": "", "clip_on": False, "zorder": 5}
        handles += ax.plot(min(cf_d, ends[0]), min(cf_y, ends[1]), label=label, **style)
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1]))
    return canvas.finish(
        ax, "Strength with the treatment (cf_d)", "Strength with the outcome (cf_y)", handles, 3
    )
