"""One analysis of several imputations: that its fits belong together, and its ratios."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.derived import Derived
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.inference.estimates import Estimates
from mbpandas.inference.rubin import pooled_estimates


def _traits(fit: Fit, derived: Derived | None) -> dict[str, Any]:
    design = fit.design
    return {
        "kind of estimate": (derived.title, *derived.facts.values())
        if derived
        else "the arms' means",
        "outcome": derived.outcome if derived else design.roles.get("outcome"),
        "estimand": fit.options.estimand,
        "parameters": (derived or fit.parameters).names,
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


def check_alike(analyses: list[tuple[Fit, Derived | None]]) -> None:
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
        freedom = own.freedom and own.freedom.mapped(np.eye(len(own.values))[: len(table)])
        logs.append(
            Estimates(
                (), np.log(table["estimate"].to_numpy()), np.diag(table["log_se"] ** 2), freedom
            )
        )
    return exponentiated(pooled_estimates(logs)[0], tables[0].index, alpha)
