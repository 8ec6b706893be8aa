"""Tables with one row a fit: methods compared, and the δ path."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.errors import InfeasibleError
from mbpandas.fitting.cautions.few_rows import few_clusters
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.effects import effect_cells
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.options import Options
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.formats.table import Field, Layout, Table, laid_out
from mbpandas.report import names
from mbpandas.report.balance import largest_smd
from mbpandas.report.coefficients import limit_headers

ALLOWANCE = "bias_allowance"
ALLOWANCE_NOTE = (
    "Bias is the allowance for the imbalance that is left, whose square is part of the "
    'variance. It is 0 for method="unadjusted", which makes none.'
)


def _allowance_cells(fit: Fit) -> dict[str, float]:
    """Return the size of the bias whose square each effect's variance includes."""
    if not fit.has_outcome:
        return {}
    parameters = fit.parameters
    bias = fit.estimates.bias
    cells = {}
    for j in parameters.headline:
        suffix = parameters.suffixes[j] if parameters.contrasts else ""
        cells[ALLOWANCE + suffix] = 0.0 if bias is None else abs(float(bias[j]))
    return cells


def _effect_fields(columns: Iterable[str], alpha: float) -> dict[str, list[Field]]:
    """Return the fields of each effect, by the name of its contrast."""
    lower, upper = limit_headers(alpha)
    headers = {"estimate": "Estimate", "se": "SE", "lower": lower, "upper": upper}
    headers[ALLOWANCE] = "Bias"
    fields = {}
    for suffix in effect_suffixes(columns):
        contrast = suffix[1:-1]  # The suffix is the name in brackets.
        fields[contrast] = [
            Field(key + suffix, header, "even", f"se{suffix}")
            for key, header in headers.items()
        ]
    return fields


def effect_suffixes(columns: Iterable[str]) -> list[str]:
    """Return the suffixes that tell apart the effects among a table's columns."""
    return [name.removeprefix("estimate") for name in columns if name.startswith("estimate")]


def _ess_fields(design: Design) -> list[Field]:
    arms = zip(arm_suffixes(design.arms), names.arm_headers(design), strict=True)
    return [Field(f"ess{suffix}", f"ESS{header}", "tenths") for suffix, header in arms]


def _ess_cells(fit: Fit) -> dict[str, float]:
    sizes = zip(arm_suffixes(fit.design.arms), arm_figures(fit)["ess"], strict=True)
    return {f"ess{suffix}": size for suffix, size in sizes}


def _comparison_row(fit: Fit, alpha: float) -> dict[str, Any]:
    status = "balanced" if fit.balanced else "not balanced"
    if not fit.design.has_covariates:
        status = "no covariates"
    return {
        **effect_cells(fit, alpha),
        "gmim": float(np.sum(fit.weighting.imbalance.gaps**2)),
        "mim": fit.distances[1],
        "max_smd": largest_smd(fit),
        **_ess_cells(fit),
        "status": status if fit.converged else "not converged",
        **_allowance_cells(fit),
    }


def comparison_table(
    design: Design, fits: Iterable[tuple[str, Fit | InfeasibleError]], alpha: float
) -> Table:
    """Lay out methods side by side."""
    rows: dict[str, dict[str, Any]] = {}
    failure_notes = []
    fitted_options = []
    for label, fit in fits:
        if isinstance(fit, InfeasibleError):
            rows[label] = {"status": "infeasible"}
            failure_notes.append(f"{label}: {fit}")
        else:
            rows[label] = _comparison_row(fit, alpha)
            fitted_options.append(fit.options)
    if fitted_options:
        fullest_row = max(rows.values(), key=len)
        columns = list(fullest_row)
    elif design.sample.outcome is not None:
        columns = ["estimate", "se", "lower", "upper", "gmim", "status", ALLOWANCE]
    else:
        columns = ["gmim", "status"]
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), columns)

    effects = _effect_fields(columns, alpha)
    panels = [(contrast or "Effect", tuple(fields)) for contrast, fields in effects.items()]
    balance_fields = (
        Field("gmim", "GMIM"),
        Field("mim", "MIM"),
        Field("max_smd", "Max SMD"),
        *_ess_fields(design),
        Field("status", "Status"),
    )
    panels.append(("Balance", balance_fields))
    title = _comparison_title(design, fitted_options)
    notes = (*_comparison_notes(design, fitted_options), *failure_notes)
    return laid_out(frame, Layout(title, tuple(panels), notes))


def _comparison_title(design: Design, fitted_options: list[Options]) -> str:
    outcome = design.roles.get("outcome")
    if not outcome:
        return "Balance by method"
    estimands = "/".join(dict.fromkeys(options.estimand for options in fitted_options))
    return f"{estimands or 'Effect'} on {outcome}, by method"


def _comparison_notes(design: Design, fitted_options: list[Options]) -> list[str]:
    notes = [
        *names.arm_key(design),
        "GMIM is the squared distance from the target, in the diagonal metric for every "
        "method. MIM is the squared Mahalanobis distance between the arms. SMD is a difference "
        "in means over the square root of the average of the arms' variances before "
        "balancing. ESS is the effective sample size.",
    ]
    if not design.roles.get("outcome"):
        return notes
    notes.append(ALLOWANCE_NOTE)
    if fitted_options:
        cov_types = "/".join(dict.fromkeys(options.cov_type for options in fitted_options))
        note = f"Intervals are those of cov_type={cov_types}"
        if "cluster" in design.roles:
            note += f", clustered by {names.cluster_title(design)}"
        notes.append(f"{note}.")
    plain_sandwich = any(options.plain_sandwich for options in fitted_options)
    if caution := few_clusters(design, plain_sandwich):
        notes.append(caution.text)
    return notes


def _path_row(fit: Fit, alpha: float) -> dict[str, float]:
    """Return what the path shows of one fit."""
    sizes = _ess_cells(fit)
    least_ess = np.array([*sizes.values()])[fit.weighting.plain.reweighted].min()
    effects = effect_cells(fit, alpha) | _allowance_cells(fit)
    return {"gmim": fit.gmim, "ess": least_ess, **sizes, **effects}


def path_table(design: Design, fits: Iterable[tuple[float, Fit | None]], alpha: float) -> Table:
    """Lay out fits along δ."""
    rows = []
    for delta, fit in fits:
        figures = _path_row(fit, alpha) if fit else {}
        rows.append({"delta": delta, **figures})
    frame = pd.DataFrame(rows)
    main_fields = [
        Field("delta", "delta", "general"),
        Field("gmim", "GMIM", "general"),
        Field("ess", "Least ESS", "tenths"),
    ]
    if len(design.arms.labels) > 1:
        main_fields += _ess_fields(design)
    # A single effect fits in the main panel. Several get a panel each.
    effects = _effect_fields(frame.columns, alpha)
    effect_panels = []
    for contrast, fields in effects.items():
        if len(effects) == 1:
            main_fields += fields
        else:
            delta_field = Field("delta", f"delta: {contrast}", "general")
            effect_panels.append(("", (delta_field, *fields)))
    panels = (("", tuple(main_fields)), *effect_panels)
    legend = "Least ESS is the smallest effective sample size among the reweighted arms."
    notes = (*names.arm_key(design), legend, *([ALLOWANCE_NOTE] if effects else []))
    return laid_out(frame, Layout("The path along delta", panels, notes))
