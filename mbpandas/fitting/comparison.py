"""Several methods on one design."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mbpandas.design.build import Design
from mbpandas.errors import BalancingError, InfeasibleError, check_choice, check_keywords
from mbpandas.fitting.fit import Fit, fit_design
from mbpandas.fitting.options import FIT_ARGUMENTS, refusal
from mbpandas.weighting.methods.catalogue import METHODS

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


def compared_fits(
    design: Design, estimand: str, methods: Any, shared: dict[str, Any]
) -> Iterator[tuple[str, Fit | InfeasibleError]]:
    """Yield each label with its fit, and keep going past those that are infeasible."""
    check_keywords(shared, (name for name in FIT_ARGUMENTS if name != "method"))
    if methods is None:
        chosen = str(shared.get("estimand", estimand)).upper()
        methods = [m for m in USUAL if not refusal(design, NAMED[m]["method"], chosen)]
    for label, arguments in plan(methods, shared).items():
        try:
            yield label, fit_design(design, **{"estimand": estimand} | arguments)
        except InfeasibleError as error:
            yield label, error
