"""One analysis of several imputations: that its fits belong together, and its ratios."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.inference.imputation import pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates


def _traits(fit: Fit, analysis: Analysis | None) -> dict[str, Any]:
    design = fit.design
    return {
        "kind of estimate": (analysis.title, *analysis.facts.values())
        if analysis
        else "the arms' means",
        "outcome": analysis.outcome if analysis else design.roles.get("outcome"),
        "estimand": fit.options.estimand,
        "parameters": (analysis or fit.parameters).names,
        "arms": design.arms.labels,
        "method": fit.options.settings.method,
        "augmentation": fit.options.augment,
        "covariates": sorted(variable.name for variable in design.variables),
        "target": design.has_target,
        "roles of columns": {
            k: v for k, v in design.roles.items() if k not in ("outcome", "event")
        },
        "number of rows": fit.nobs,
    }


def check_alike(analyses: list[tuple[Fit, Analysis | None]]) -> None:
    """Refuse fits that differ in more than their imputed values."""
    first, *others = (_traits(*analysis) for analysis in analyses)
    for place, other in enumerate(others, 1):
        for name in (name for name in first if first[name] != other[name]):
            raise BalancingError(
                f"These results do not belong together: they differ in their {name}. That is "
                f"{first[name]!r} in the first, and {other[name]!r} at position {place}."
            )


def pooled_ratios(
    tables: list[pd.DataFrame], each: list[Estimates], alpha: Any
) -> pd.DataFrame:
    """Pool tables of ratios on the log scale, with the df of the arms' differences."""
    logs = []
    for table, own in zip(tables, each, strict=True):
        if not (np.isfinite(table["log_se"]) & (table["estimate"] > 0)).all():
            raise BalancingError(
                "An arm has no events in some imputation, so the ratios cannot be pooled."
            )
        dof = own.dof and own.dof.mapped(np.eye(len(own.values))[: len(table)])
        logs.append(
            Estimates(
                (), np.log(table["estimate"].to_numpy()), np.diag(table["log_se"] ** 2), dof
            )
        )
    return exponentiated(pooled_estimates(logs)[0], tables[0].index, alpha)


def worst_balanced(fits: list[Fit]) -> int:
    """Return the position of the imputation whose balance is worst."""
    marks = [(not fit.balanced, fit.weighting.imbalance.widest) for fit in fits]
    return marks.index(max(marks))
