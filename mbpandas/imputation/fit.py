"""One analysis of several imputations: that its fits belong together, and its ratios."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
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
TARGET_GAP, TARGET_ERRORS = 0.25, 5


def _traits(fit: Fit, analysis: Analysis | None) -> dict[str, Any]:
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
        "roles of columns": {
            k: v for k, v in design.roles.items() if k not in ("outcome", "event")
        },
        # Which rows are in a stratum, or have weight, can depend on what was imputed.
        "number of rows": len(design.index),
    }


def check_alike(analyses: list[tuple[Fit, Analysis | None]]) -> None:
    """Refuse fits that differ in more than their imputed values."""
    first_analysis = analyses[0][1]
    first, *others = (_traits(*analysis) for analysis in analyses)
    for place, other in enumerate(others, 1):
        analysis = analyses[place][1]
        for name, ours, theirs in chain(
            ((name, first[name], other[name]) for name in first if first[name] != other[name]),
            first_analysis.differences_from(analysis) if first_analysis and analysis else (),
            _other_means(analyses[0][0], analyses[place][0]),
        ):
            raise BalancingError(
                f"These results do not belong together: they differ in their {name}. That is "
                f"{ours!r} in the first, and {theirs!r} at position {place}. Run the same "
                "analysis on each imputed frame."
            )


def _other_means(first: Fit, second: Fit) -> Iterator[Difference]:
    """Yield the columns whose means in ``target=`` are further apart than imputations' are."""
    sample = first.design.sample
    if not first.design.has_target:
        return
    # Given means may have been worked out from imputed rows, taken to be as many as these.
    rows = first.nobs if sample.subgroup is None else sample.subgroup.sum()
    if sample.external and not sample.external.means_only:
        rows = np.count_nonzero(sample.external.sample_weight)
    ours, theirs = (
        dict(zip(fit.design.names, fit.weighting.plain.target + fit.design.origin, strict=True))
        for fit in (first, second)
    )
    limit = max(TARGET_GAP, TARGET_ERRORS / np.sqrt(rows))
    for (name, mean), scale in zip(ours.items(), first.weighting.plain.scale, strict=True):
        if abs(mean - theirs.get(name, mean)) * scale > limit:
            yield f"target's mean of {name!r}", float(f"{mean:g}"), float(f"{theirs[name]:g}")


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
    return exponentiated(pooled_estimates(logs)[0], tables[0].index, alpha).rename_axis(
        columns=tables[0].columns.name
    )


def worst_balanced(fits: list[Fit]) -> int:
    """Return the position of the imputation whose balance is worst."""
    marks = [(not fit.balanced, fit.weighting.widest) for fit in fits]
    return marks.index(max(marks))
