"""One analysis of several imputations: that its fits belong together, and its ratios."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.analysis import Analysis, Difference
from mbpandas.fitting.effects import exponentiated
from mbpandas.fitting.fit import Fit
from mbpandas.imputation.estimator import pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates

# Targets differ if their means are this many standard deviations, and standard errors, apart.
TARGET_GAP = 0.25
TARGET_ERRORS = 5
# Clusters differ if one result has more than this many times as many as another.
CLUSTER_RATIO = 1.5
# Where a sample holds the values of the columns that have these roles.
ROLE_VALUES = {
    "cluster": "cluster",
    "by": "stratum",
    "sample_weight": "sample_weight",
    "base_weight": "base_weight",
}


def _traits(fit: Fit, analysis: Analysis | None) -> dict[str, Any]:
    """Return what must be the same in every imputation, under the error's words for it."""
    design = fit.design
    facts = analysis.facts if analysis else ()
    return {
        "kind of estimate": analysis.title if analysis else "the arms' means",
        "options": [(fact.title, fact.value) for fact in facts if fact.is_choice],
        "outcome": analysis.outcome if analysis else design.roles.get("outcome"),
        "estimand": fit.options.estimand,
        "parameters": (analysis or fit.parameters).names,
        "arms": design.arms.labels,
        "method": fit.options.settings.method,
        "augmentation": fit.options.augment,
        "use of cov_type='conditional'": fit.options.cov_type == "conditional",
        "covariates": sorted(variable.name for variable in design.variables),
        "target": design.has_target,
        # Which rows are in a stratum, or have weight, can depend on what was imputed.
        "number of rows": len(design.index),
    }


def check_alike(analyses: list[tuple[Fit, Analysis | None]]) -> None:
    """Refuse fits that differ in more than their imputed values."""
    first_fit, first_analysis = analyses[0]
    first_traits = _traits(first_fit, first_analysis)

    def differences(fit: Fit, analysis: Analysis | None) -> Iterator[Difference]:
        for name, trait in _traits(fit, analysis).items():
            if trait != first_traits[name]:
                yield name, first_traits[name], trait
        if first_analysis and analysis:
            yield from first_analysis.differences_from(analysis)
        yield from _role_differences(first_fit, fit)
        yield from _target_differences(first_fit, fit)

    for position, (fit, analysis) in enumerate(analyses[1:], 1):
        for name, first_value, other_value in differences(fit, analysis):
            raise BalancingError(
                f"These results do not belong together: they differ in their {name}. The first "
                f"has {first_value!r}, and the one at position {position} has {other_value!r}. "
                "Run the same analysis on each imputed frame."
            )


def _role_differences(first_fit: Fit, second_fit: Fit) -> Iterator[Difference]:
    """Yield columns that play other parts. Where a role's values agree, its name may differ."""
    first, second = first_fit.design, second_fit.design
    has_values = first_fit.in_memory and second_fit.in_memory
    settled = {"outcome", "event"}
    for role, member in ROLE_VALUES.items() if has_values else ():
        values = getattr(first.sample, member), getattr(second.sample, member)
        if role in first.roles and role in second.roles and np.array_equal(*values):
            settled.add(role)
    first_roles, second_roles = (
        {role: name for role, name in design.roles.items() if role not in settled}
        for design in (first, second)
    )
    if first_roles != second_roles:
        yield "roles of columns", first_roles, second_roles
    if has_values and first.sample.cluster is not None and second.sample.cluster is not None:
        # A Series of coarser clusters keeps its column's name. Imputing may cost a few.
        counts = int(first.sample.cluster.max()) + 1, int(second.sample.cluster.max()) + 1
        if max(counts) > CLUSTER_RATIO * min(counts):
            yield "number of clusters", *counts


def _target_means(fit: Fit) -> dict[str, float]:
    means = fit.weighting.plain.target + fit.design.origin
    return dict(zip(fit.design.names, means, strict=True))


def _target_differences(first: Fit, second: Fit) -> Iterator[Difference]:
    """Yield the columns whose means in ``target=`` differ by more than imputing explains."""
    if not first.design.has_target:
        return
    sample = first.design.sample
    # A target given as means may come from imputed rows too. Their number is not known, so
    # the sample's is used.
    rows = first.nobs if sample.subgroup is None else sample.subgroup.sum()
    if sample.external and not sample.external.means_only:
        rows = np.count_nonzero(sample.external.sample_weight)
    limit = max(TARGET_GAP, TARGET_ERRORS / np.sqrt(rows))
    first_means = _target_means(first)
    second_means = _target_means(second)
    for (name, mean), scale in zip(
        first_means.items(), first.weighting.plain.scale, strict=True
    ):
        other_mean = second_means.get(name, mean)
        if abs(mean - other_mean) * scale > limit:
            yield f"target's mean of {name!r}", float(f"{mean:g}"), float(f"{other_mean:g}")


def pooled_ratios(
    tables: list[pd.DataFrame], imputations: list[Estimates], alpha: Any
) -> pd.DataFrame:
    """Pool tables of ratios on the log scale, with the df of the arms' differences."""
    log_ratios = []
    for table, estimates in zip(tables, imputations, strict=True):
        if not (np.isfinite(table["log_se"]) & (table["estimate"] > 0)).all():
            raise BalancingError(
                "An arm has no events in some imputation, so the ratios cannot be pooled."
            )
        contrasts = np.eye(len(estimates.values))[: len(table)]
        dof = estimates.dof and estimates.dof.mapped(contrasts)
        values = np.log(table["estimate"].to_numpy())
        log_ratios.append(Estimates((), values, np.diag(table["log_se"] ** 2), dof))
    pooled, _ = pooled_estimates(log_ratios)
    ratios = exponentiated(pooled, tables[0].index, alpha)
    return ratios.rename_axis(columns=tables[0].columns.name)


def worst_balanced(fits: list[Fit]) -> int:
    """Return the position of the imputation whose balance is worst."""
    imbalances = [
        (not fit.balanced, fit.weighting.extrapolates, fit.weighting.widest) for fit in fits
    ]
    return imbalances.index(max(imbalances))
