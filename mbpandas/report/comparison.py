"""Tables with one row a fit: methods compared, and the δ path."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.errors import InfeasibleError
from mbpandas.fitting.cautions.weights import few_clusters
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.effects import effect_cells
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.formats.table import Field, Layout, Table, laid_out
from mbpandas.report import names
from mbpandas.report.balance import largest_smd


def _estimate_fields(columns: Any, alpha: float) -> list[tuple[str, list[Field]]]:
    """Return the fields of each effect, with the contrast that it belongs to."""
    headers = {
        "estimate": "Estimate",
        "se": "SE",
        "lower": f"[{alpha / 2:g}",
        "upper": f"{1 - alpha / 2:g}]",
    }
    suffixes = [c.removeprefix("estimate") for c in columns if c.startswith("estimate")]
    return [
        (
            suffix[1:-1],
            [Field(key + suffix, text, "even", f"se{suffix}") for key, text in headers.items()],
        )
        for suffix in suffixes
    ]


def _size_fields(design: Design) -> list[Field]:
    arms = zip(arm_suffixes(design.arms), names.arm_headers(design), strict=True)
    return [Field(f"ess{suffix}", f"ESS{header}", "tenths") for suffix, header in arms]


def _sizes(fit: Fit) -> dict[str, float]:
    sizes = zip(arm_suffixes(fit.design.arms), arm_figures(fit)["ess"], strict=True)
    return {f"ess{suffix}": size for suffix, size in sizes}


def _comparison_row(fit: Fit, alpha: float) -> dict[str, Any]:
    status = "balanced" if fit.balanced else "not balanced"
    return {
        **effect_cells(fit, alpha),
        "gmim": float(np.sum(fit.weighting.imbalance.gaps**2)),
        "mim": fit.distances[1],
        "max_smd": largest_smd(fit),
        **_sizes(fit),
        "status": status if fit.converged else "not converged",
    }


def comparison_table(
    design: Design, fits: Iterable[tuple[str, Fit | InfeasibleError]], alpha: float
) -> Table:
    """Lay out methods side by side."""
    rows: dict[str, dict[str, Any]] = {}
    failures, fitted = {}, []
    for label, fit in fits:
        if isinstance(fit, InfeasibleError):
            rows[label], failures[label] = {"status": "infeasible"}, str(fit)
        else:
            rows[label] = _comparison_row(fit, alpha)
            fitted.append(fit.options)
    columns = max((list(row) for row in rows.values()), key=len)
    if not fitted:
        columns = ["estimate", "se", "lower", "upper"] * (design.sample.outcome is not None) + [
            "gmim",
            "status",
        ]
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="method"), columns)
    balance = [Field("gmim", "GMIM"), Field("mim", "MIM"), Field("max_smd", "Max SMD")]
    balance += [*_size_fields(design), Field("status", "Status")]
    panels = [(c or "Effect", tuple(fields)) for c, fields in _estimate_fields(columns, alpha)]
    estimands = "/".join(dict.fromkeys(options.estimand for options in fitted)) or "Effect"
    title = "Balance by method"
    notes = [
        *names.arm_key(design),
        "GMIM is the squared distance from the target, in the diagonal metric for every "
        "method. MIM is the squared Mahalanobis distance between the arms. SMD is a difference "
        "in means over the root of the average of the arms' variances before balancing. ESS is "
        "the effective sample size.",
    ]
    if outcome := design.roles.get("outcome"):
        title = f"{estimands} on {outcome}, by method"
        kinds = "/".join(dict.fromkeys(options.cov_type for options in fitted))
        clustered = (
            f", clustered by {names.cluster_title(design)}" if "cluster" in design.roles else ""
        )
        notes += [f"Intervals are those of cov_type={kinds}{clustered}."] * bool(kinds)
    if outcome and (few := few_clusters(design, any(o.plain_sandwich for o in fitted))):
        notes.append(few.text)
    notes += [f"{label}: {message}" for label, message in failures.items()]
    return laid_out(frame, Layout(title, (*panels, ("Balance", tuple(balance))), tuple(notes)))


def path_row(fit: Fit, alpha: float) -> dict[str, float]:
    """Return what the path shows of one fit."""
    sizes = _sizes(fit)
    least = np.array([*sizes.values()])[fit.weighting.plain.reweighted].min()
    return {"gmim": fit.gmim, "ess": least, **sizes, **effect_cells(fit, alpha)}


def path_table(design: Design, fits: Iterable[tuple[float, Fit | None]], alpha: float) -> Table:
    """Lay out fits along δ."""
    frame = pd.DataFrame(
        [{"delta": delta} | (path_row(fit, alpha) if fit else {}) for delta, fit in fits]
    )
    delta = Field("delta", "delta", "general")
    first = [delta, Field("gmim", "GMIM", "general"), Field("ess", "Least ESS", "tenths")]
    first += _size_fields(design) if len(design.arms.labels) > 1 else []
    effects = _estimate_fields(frame.columns, alpha)
    panels = [("", (*first, *(effects.pop()[1] if len(effects) == 1 else ())))]
    panels += [
        ("", (Field("delta", f"delta: {c}", "general"), *fields)) for c, fields in effects
    ]
    notes = (*names.arm_key(design), "Least ESS is that of the smallest reweighted arm.")
    return laid_out(frame, Layout("The path along delta", tuple(panels), notes))
