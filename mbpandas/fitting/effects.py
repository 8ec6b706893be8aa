"""Comparisons between arms: differences for table rows, and risk, odds and hazard ratios."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_alpha, check_choice, listing
from mbpandas.fitting.analysis import Analysis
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
        name = estimates.names[j]
        suffix = name[name.index("[") :] if fit.parameters.contrasts > 1 else ""
        cells = zip(("estimate", "se", "lower", "upper"), figures[j], strict=True)
        row |= {key + suffix: float(value) for key, value in cells}
    return row


def ratio_table(
    fit: Fit,
    kind: Any,
    alpha: Any,
    analysis: Analysis | None = None,
    estimates: Estimates | None = None,
) -> pd.DataFrame:
    """Return each contrast of a fit, or of an analysis on its weights, as a ratio.

    ``estimates`` replaces their own, as a bootstrap's do.
    """
    if analysis is None:
        span = float(fit.outcome.min()), float(fit.outcome.max())
        name = fit.design.roles["outcome"]
        return _ratios(estimates or fit.estimates, fit.parameters, name, span, kind, alpha)
    if analysis.rates and check_choice("kind", kind, RATIOS) == "odds_ratio":
        raise BalancingError(
            "A Poisson model with an offset gives rates, which have no odds. "
            "contrast('risk_ratio') gives the ratio of the rates."
        )
    table = _ratios(
        estimates or analysis.estimates,
        analysis.parameters,
        analysis.outcome,
        analysis.span,
        kind,
        alpha,
        analysis.complement,
    )
    return table.rename_axis(columns=analysis.ratio_of)


def _ratios(
    estimates: Estimates,
    parameters: Parameters,
    name: str,
    span: tuple[float, float],
    kind: Any,
    alpha: Any,
    complement: bool = False,
) -> pd.DataFrame:
    """Return the arms' estimates as ratios. ``span`` is the outcome's minimum and maximum."""
    kind, count = check_choice("kind", kind, RATIOS), parameters.contrasts
    if not count:
        raise BalancingError("A ratio compares arms, and this fit has no treatment.")
    means, top = estimates.mapped((), np.eye(len(estimates.values))[count:]), RATIOS[kind]
    means = means.complement() if complement else means
    inside = ((means.values > 0) & (means.values < top * (1 - 1e-12))).all()
    if span[0] < 0 or span[1] > top or not (inside or means.risks):
        raise BalancingError(
            f"The {kind.replace('_', ' ')} needs an outcome "
            f"{'between 0 and 1' if top == 1 else 'of at least 0'}, with means strictly "
            f"inside that range. {name!r} runs from {span[0]:g} to {span[1]:g}, with means "
            f"{listing(f'{m:.4g}' for m in means.values)}."
        )
    figures = ratio_figures(kind, means, parameters.matrix[:count], check_alpha(alpha))
    return pd.DataFrame(
        figures, [kind + name[3:] for name in estimates.names[:count]], RATIO_COLUMNS
    )


def exponentiated(logs: Estimates, names: Sequence[str], alpha: Any) -> pd.DataFrame:
    """Return a table of ratios from the first ``len(names)`` estimates of log ratios."""
    limits = np.exp(logs.limits(check_alpha(alpha)))
    figures = np.column_stack([np.exp(logs.values), logs.errors, limits, logs.pvalues()])
    return pd.DataFrame(figures[: len(names)], list(names), RATIO_COLUMNS)


def hazard_ratios(logs: Estimates, kind: str | None, alpha: Any) -> pd.DataFrame:
    """Return a Cox model's ratios. The table is labelled if they are cause-specific."""
    table = exponentiated(logs, ratio_names(logs), alpha)
    return table if kind == "hazard ratio" else table.rename_axis(columns=kind)


def ratio_names(logs: Estimates) -> list[str]:
    """Return the names of a Cox model's coefficients, as those of ratios."""
    return [re.sub(r"^log_(?=hazard_ratio)", "", name) for name in logs.names]


def single_effect(parameters: Parameters, estimates: Estimates) -> float:
    """Return the one contrast of two arms."""
    if parameters.contrasts != 1:
        raise BalancingError(
            f"effect is for two arms. Read params, which has {listing(parameters.names)}."
        )
    return float(estimates.values[0])
