"""Diagnostics of a fit: summaries of the weights, dual parameters and selected columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError
from mbpandas.fitting.fit import Fit
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import hd
from mbpandas.weighting.methods.catalogue import METHODS


def arm_index(fit: Fit) -> pd.Index:
    """Return the arms' labels, under the treatment's name."""
    design = fit.design
    return pd.Index(design.arms.labels, name=design.roles.get("treatment"), tupleize_cols=False)


def arm_figures(fit: Fit) -> pd.DataFrame:
    """Return each arm's size, effective size, largest weight, δ, GMIM and convergence."""
    weighting = fit.weighting
    rows = []
    for arm, size in enumerate(fit.sizes):
        solutions = weighting.solutions(arm)
        rows.append(
            {
                "nobs": size.rows,
                "ess": size.effective,
                "max_weight": size.largest,
                "delta": max(solution.delta for solution in solutions),
                "gmim": weighting.imbalance.gmim[arm],
                "converged": all(solution.converged for solution in solutions),
            }
        )
    return pd.DataFrame(rows, arm_index(fit))


def dual_parameters(fit: Fit) -> pd.DataFrame:
    """Return the dual parameters (W^½)'θ, with a column for each arm in each stratum."""
    if fit.strata:
        tables = {label: dual_parameters(stratum) for label, stratum in fit.strata.items()}
        return pd.concat(tables, axis=1)
    method = fit.options.settings.method
    arms = arm_index(fit)
    columns = [fit.weighting.dual_parameters(arm) for arm in range(len(arms))]
    slopes = [column for column in columns if column is not None]
    if len(slopes) < len(columns):
        raise BalancingError(f"method={method!r} has no dual parameters.")
    names = list(fit.design.names)
    if METHODS[method].expand:
        names = [f"{method}[{j}]" for j in range(len(slopes[0]))]
    return pd.DataFrame(np.column_stack(slopes), names, arms)


def selected_columns(fit: Fit) -> dict[Any, list[str]]:
    """Return the names of the columns that each reweighted arm balanced."""
    names, labels = fit.design.names, fit.design.arms.labels
    return {
        labels[arm]: [names[j] for j in selected]
        for arm, selected in _selections(fit, ("hd", "hdcbps")).items()
    }


def selection_curves(fit: Fit) -> dict[int, tuple[Array, Array, int]]:
    """Return each reweighted arm's column counts j, GMIM / j at each, and the chosen j."""
    curves = {}
    for arm, selected in _selections(fit, ("hd",), " along a curve").items():
        counts, criterion = hd.selection_curve(fit.weighting.problem, arm, len(selected))
        curves[arm] = (counts, criterion, len(selected))
    return curves


def _selections(fit: Fit, methods: tuple[str, ...], manner: str = "") -> dict[int, Array]:
    """Return each reweighted arm's selected columns, if the fit has one of ``methods``."""
    method = fit.options.settings.method
    if method not in methods:
        choices = " or ".join(map(repr, methods))
        raise BalancingError(f"Only method={choices} selects columns{manner}, not {method!r}.")
    if fit.weighting.strata:
        raise BalancingError(
            "Each stratum selects its own columns: see the results in .strata."
        )
    return {
        arm: solution.selected
        for arm, solution in enumerate(fit.weighting.solution)
        if solution.selected is not None
    }
