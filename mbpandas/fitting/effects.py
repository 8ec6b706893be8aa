"""The figures that compare the arms: the effects as a table's cells, and ratios."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.errors import BalancingError, check_alpha, check_choice, listing
from mbpandas.fitting.fit import Fit
from mbpandas.inference.ratios import RATIOS, ratio_figures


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


def ratio_table(fit: Fit, kind: Any, alpha: Any) -> pd.DataFrame:
    """Return each contrast as a ratio of means, with its interval."""
    kind, count = check_choice("kind", kind, RATIOS), fit.parameters.contrasts
    estimates, top, outcome = fit.estimates, RATIOS[kind], fit.outcome
    if not count:
        raise BalancingError("A ratio compares arms, and this fit has no treatment.")
    means = estimates.mapped((), np.eye(len(estimates.values))[count:])
    inside = ((means.values > 0) & (means.values < top * (1 - 1e-12))).all()
    if outcome.min() < 0 or outcome.max() > top or not (inside or means.risks):
        raise BalancingError(
            f"The {kind.replace('_', ' ')} needs an outcome "
            f"{'between 0 and 1' if top == 1 else 'of at least 0'}, with means strictly "
            f"inside that range. {fit.design.roles['outcome']!r} runs from "
            f"{outcome.min():g} to {outcome.max():g}, with means "
            f"{listing(f'{m:.4g}' for m in means.values)}."
        )
    figures = ratio_figures(kind, means, fit.parameters.matrix[:count], check_alpha(alpha))
    names = [kind + name[3:] for name in estimates.names[:count]]
    return pd.DataFrame(figures, names, ["estimate", "log_se", "lower", "upper", "pvalue"])
