"""Comparisons between arms: differences for table rows, and ratios."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_alpha, check_choice, listing
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.parameters import Parameters
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.ratios import RATIOS, ratio_figures

RATIO_COLUMNS = ["estimate", "log_se", "lower", "upper", "pvalue"]


def effect_cells(fit: Fit, alpha: float) -> dict[str, float]:
    """Return the effects with their intervals, as the cells of a table's row."""
    if not fit.has_outcome:
        return {}
    estimates = fit.estimates
    row: dict[str, float] = {}
    figures = np.column_stack([estimates.values, estimates.errors, estimates.limits(alpha)])
    for j in fit.parameters.headline:
        suffix = fit.parameters.suffixes[j] if fit.parameters.contrasts else ""
        cells = zip(("estimate", "se", "lower", "upper"), figures[j], strict=True)
        row |= {key + suffix: float(value) for key, value in cells}
    return row


def fit_ratios(
    fit: Fit, kind: Any, alpha: Any, estimates: Estimates | None = None
) -> pd.DataFrame:
    """Return each contrast of a fit as a ratio. A bootstrap gives its ``estimates``."""
    span = float(fit.outcome.min()), float(fit.outcome.max())
    name = fit.design.roles["outcome"]
    return arm_ratios(estimates or fit.estimates, fit.parameters, name, span, kind, alpha)


def arm_ratios(
    estimates: Estimates,
    parameters: Parameters,
    name: str,
    span: tuple[float, float],
    kind: Any,
    alpha: Any,
    complement: bool = False,
) -> pd.DataFrame:
    """Return the arms' estimates as ratios. ``span`` is the outcome's minimum and maximum."""
    kind = check_choice("kind", kind, RATIOS)
    contrasts = parameters.contrasts
    if not contrasts:
        raise BalancingError("A ratio compares arms, and this fit has no treatment.")
    means = estimates.mapped((), np.eye(len(estimates.values))[contrasts:])
    if complement:
        means = means.complement()
    lowest, highest = span
    upper_bound = RATIOS[kind]
    inside = ((means.values > 0) & (means.values < upper_bound * (1 - 1e-12))).all()
    if lowest < 0 or highest > upper_bound or not (inside or means.risks):
        allowed = "between 0 and 1" if upper_bound == 1 else "of at least 0"
        raise BalancingError(
            f"The {kind.replace('_', ' ')} needs an outcome {allowed}, with means strictly "
            f"inside that range. {name!r} runs from {lowest:g} to {highest:g}, with means "
            f"{listing(f'{mean:.4g}' for mean in means.values)}."
        )
    figures = ratio_figures(kind, means, parameters.matrix[:contrasts], check_alpha(alpha))
    index = [kind + suffix for suffix in parameters.suffixes]
    return pd.DataFrame(figures, index, RATIO_COLUMNS)


def exponentiated(logs: Estimates, names: Sequence[str], alpha: Any) -> pd.DataFrame:
    """Return a table of ratios from the first ``len(names)`` estimates of log ratios."""
    limits = np.exp(logs.limits(check_alpha(alpha)))
    figures = np.column_stack([np.exp(logs.values), logs.errors, limits, logs.pvalues()])
    return pd.DataFrame(figures[: len(names)], list(names), RATIO_COLUMNS)


def single_effect(parameters: Parameters, estimates: Estimates) -> float:
    """Return the one contrast of two arms."""
    if parameters.contrasts != 1:
        raise BalancingError(
            "The attribute effect is only for two arms. Read params, which has "
            f"{listing(parameters.names)}."
        )
    return float(estimates.values[0])
