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
    weighting, rows = fit.weighting, []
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
        return pd.concat({k: dual_parameters(own) for k, own in fit.strata.items()}, axis=1)
    method, arms = fit.options.settings.method, arm_index(fit)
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
        labels[arm]: [names[j] for j in picks]
        for arm, picks in _selections(fit, ("hd", "hdcbps")).items()
    }


def selection_curves(fit: Fit) -> dict[int, tuple[Array, Array, int]]:
    """Return each reweighted arm's column counts j, GMIM / j at each, and the chosen j."""
    return {
        arm: (*hd.selection_curve(fit.weighting.problem, arm, len(picks)), len(picks))
        for arm, picks in _selections(fit, ("hd",), " along a curve").items()
    }


def _selections(fit: Fit, among: tuple[str, ...], why: str = "") -> dict[int, Array]:
    method = fit.options.settings.method
    if method not in among:
        raise BalancingError(
            f"Only method={' or '.join(map(repr, among))} selects columns{why}, not {method!r}."
        )
    if fit.weighting.strata:
        raise BalancingError(
            "Each stratum selects its own columns: see the results in .strata."
        )
    arms = enumerate(fit.weighting.solution)
    return {arm: found.selected for arm, found in arms if found.selected is not None}
