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
        checked = [check_choice("methods", name, PRESETS) for name in names]
        methods = {name: name for name in checked}
    if not methods:
        raise BalancingError("methods= is empty. Name at least one.")
    planned = {}
    used = set[str]()
    for label, method in methods.items():
        if isinstance(method, Mapping):
            arguments = method
        else:
            arguments = PRESETS[check_choice("methods", method, PRESETS)]
        check_keywords(arguments, FIT_ARGUMENTS)
        options = METHODS[
            check_choice("method", arguments.get("method", "mb"), METHODS)
        ].options
        passed = {k: v for k, v in shared.items() if k in options or k not in METHOD_OPTIONS}
        planned[str(label)] = passed | dict(arguments)
        used |= passed.keys()
    for name in shared.keys() - used:
        raise BalancingError(f"{name}= does not apply to any of the methods compared.")
    return planned


def compared_fits(
    design: Design, estimand: str, methods: Any, shared: dict[str, Any]
) -> Iterator[tuple[str, Fit | InfeasibleError]]:
    """Yield each method's label with its fit, or with the error if it is infeasible."""
    check_keywords(shared, (name for name in FIT_ARGUMENTS if name != "method"))
    if methods is None:
        chosen_estimand = str(shared.get("estimand", estimand)).upper()
        methods = [
            m
            for m in DEFAULT_METHODS
            if not refusal(design, PRESETS[m]["method"], chosen_estimand)
        ]
    planned = plan(methods, shared)
    without_base_weight = design
    if design.sample.base_weight is not None and any(
        map(_takes_base_weights, planned.values())
    ):
        without_base_weight = replace(design, sample=replace(design.sample, base_weight=None))
    for label, arguments in planned.items():
        method_design = design if _takes_base_weights(arguments) else without_base_weight
        try:
            yield label, fit_design(method_design, **{"estimand": estimand} | arguments)
        except InfeasibleError as error:
            yield label, error


def _takes_base_weights(arguments: Mapping[str, Any]) -> bool:
    """Beside a method that starts from the base weights, the unadjusted row stays crude."""
    method = METHODS[check_choice("method", arguments.get("method", "mb"), METHODS)]
    return method.adjusts and "base_weight" in method.options
