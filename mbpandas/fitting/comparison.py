"""Fit several weighting methods to the same data, to compare them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.design.design import Design
from mbpandas.errors import BalancingError, InfeasibleError, check_choice, check_keywords
from mbpandas.fitting.fit import Fit, fit_design
from mbpandas.fitting.options import FIT_ARGUMENTS, refusal
from mbpandas.weighting.methods.catalogue import METHODS

# The arguments of fit() for each name in methods=. "mb2" is "mb" with the full metric.
PRESETS = {name: {"method": name} for name in METHODS} | {
    "mb2": {"method": "mb", "metric": "full"}
}
# The methods compared by default, where the design and the estimand allow them.
DEFAULT_METHODS = ("unadjusted", "ipw", "cbps", "ebal", "mdabw", "mb", "mb2")
# The arguments of fit() that belong to particular methods.
METHOD_OPTIONS = {option for method in METHODS.values() for option in method.options}


def plan(methods: Any, shared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return fit()'s arguments for each method, adding the ``shared`` ones that it accepts."""
    if not isinstance(methods, Mapping):
        names = methods if np.iterable(methods) and not isinstance(methods, str) else [methods]
        methods = {n: n for n in (check_choice("methods", name, PRESETS) for name in names)}
    if not methods:
        raise BalancingError("methods= is empty. Name at least one.")
    rows, taken = {}, set[str]()
    for label, given in methods.items():
        own = (
            given
            if isinstance(given, Mapping)
            else PRESETS[check_choice("methods", given, PRESETS)]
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
    """Yield each method's label with its fit, or with the error if it is infeasible."""
    check_keywords(shared, (name for name in FIT_ARGUMENTS if name != "method"))
    if methods is None:
        chosen = str(shared.get("estimand", estimand)).upper()
        methods = [
            m for m in DEFAULT_METHODS if not refusal(design, PRESETS[m]["method"], chosen)
        ]
    planned, without = plan(methods, shared), design
    if design.sample.base_weight is not None and any(
        map(_takes_base_weights, planned.values())
    ):
        without = replace(design, sample=replace(design.sample, base_weight=None))
    for label, arguments in planned.items():
        own = design if _takes_base_weights(arguments) else without
        try:
            yield label, fit_design(own, **{"estimand": estimand} | arguments)
        except InfeasibleError as error:
            yield label, error


def _takes_base_weights(arguments: Mapping[str, Any]) -> bool:
    method = check_choice("method", arguments.get("method", "mb"), METHODS)
    return "base_weight" in METHODS[method].options
