"""Several methods on one design, one row each."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mbpandas.errors import (
    BalancingError,
    InfeasibleError,
    check_alpha,
    check_choice,
    check_keywords,
)
from mbpandas.fitting.parameters import arm_suffixes
from mbpandas.model import FIT_ARGUMENTS
from mbpandas.report.balance_table import largest_smd
from mbpandas.report.overview import comparison_table
from mbpandas.weighting.methods.catalogue import METHODS

if TYPE_CHECKING:
    from mbpandas.model import MahalanobisBalancing
    from mbpandas.report.formats.table import Table
    from mbpandas.results.balancing import BalancingResults

NAMED = {name: {"method": name} for name in METHODS} | {
    "mb2": {"method": "mb", "metric": "full"}
}
USUAL = ("unadjusted", "ipw", "cbps", "ebal", "mdabw", "mb", "mb2")
METHOD_OPTIONS = {option for method in METHODS.values() for option in method.options}


def plan(methods: Any, shared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each row's arguments of fit(). Shared ones go to the methods that take them."""
    if not isinstance(methods, Mapping):
        names = methods if np.iterable(methods) and not isinstance(methods, str) else [methods]
        methods = {n: n for n in (check_choice("methods", name, NAMED) for name in names)}
    if not methods:
        raise BalancingError("methods= is empty. Name at least one.")
    rows, taken = {}, set[str]()
    for label, given in methods.items():
        own = (
            given
            if isinstance(given, Mapping)
            else NAMED[check_choice("methods", given, NAMED)]
        )
        check_keywords(own, FIT_ARGUMENTS)
        options = METHODS[check_choice("method", own.get("method", "mb"), METHODS)].options
        passed = {k: v for k, v in shared.items() if k in options or k not in METHOD_OPTIONS}
        rows[str(label)] = passed | dict(own)
        taken |= passed.keys()
    for name in shared.keys() - taken:
        raise BalancingError(f"{name}= does not apply to any of the methods compared.")
    return rows


def compare(
    model: MahalanobisBalancing, methods: Any, alpha: float, shared: dict[str, Any]
) -> Table:
    """Fit each method, and keep going past those that are infeasible."""
    check_keywords(shared, (name for name in FIT_ARGUMENTS if name != "method"))
    design, alpha = model._design, check_alpha(alpha)
    if methods is None:
        methods = [
            m for m in USUAL if design.plain_pair or not METHODS[NAMED[m]["method"]].propensity
        ]
    rows: dict[str, dict[str, Any]] = {}
    failures, fitted = {}, []
    for label, arguments in plan(methods, shared).items():
        try:
            results = model._fit_quietly(**arguments)
        except InfeasibleError as error:
            rows[label], failures[label] = {"status": "infeasible"}, str(error)
        else:
            rows[label] = _row(results, alpha)
            fitted.append(results._options)
    return comparison_table(design, rows, failures, fitted, alpha)


def _row(results: BalancingResults, alpha: float) -> dict[str, Any]:
    design, weighting = results.model._design, results._weighting
    status = "balanced" if results.balanced else "not balanced"
    sizes = zip(arm_suffixes(design.arms), results.arms["ess"], strict=True)
    return {
        **results._headline(alpha),
        "gmim": float(np.sum(weighting.imbalance.gaps**2)),
        "mim": results.mim,
        "max_smd": largest_smd(design, weighting.plain.focal, weighting.weights),
        **{f"ess{suffix}": size for suffix, size in sizes},
        "status": status if results.converged else "not converged",
    }
