"""Risk and odds ratios of the arms' means."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.quantiles import t_quantiles
from mbpandas.utils.sample import Array

# Each ratio maps to u, the largest mean that it accepts. Its logarithm is then a difference
# in log(m / (1 - m / u)).
RATIOS = {"risk_ratio": np.inf, "odds_ratio": 1.0}
# A confidence ellipse is searched for the ratio's extremes at these angles.
ANGLES = np.linspace(0, 2 * np.pi, 4001)


def _link(means: Array, upper_bound: float) -> Array:
    means = np.clip(means, 0, upper_bound)
    return np.log(means) - np.log1p(-means / upper_bound)


def ratio_figures(kind: str, means: Estimates, contrasts: Array, alpha: float) -> Array:
    """Return each contrast's ratio, the SE of its logarithm, its limits and its p-value."""
    upper_bound = RATIOS[kind]
    rows = []
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for contrast in contrasts:
            compared_arms = [contrast.argmax(), contrast.argmin()]
            pair = means.mapped((), np.eye(len(contrast))[compared_arms])
            slopes = [1, -1] / (pair.values * (1 - pair.values / upper_bound))
            log_ratio = np.subtract(*_link(pair.values, upper_bound))
            variance = slopes @ pair.cov @ slopes
            on_log_scale = Estimates((), np.array([log_ratio]), np.array([[variance]]))
            limits = on_log_scale.limits(alpha)[0]
            pvalue = on_log_scale.pvalues()[0]
            if means.dof is not None:
                difference = pair.mapped((), np.array([[1.0, -1.0]]))
                quantile = t_quantiles(alpha, difference.df)[0]
                limits = _fieller(pair, quantile, upper_bound)
                pvalue = difference.pvalues()[0]
            rows.append([np.exp(log_ratio), on_log_scale.errors[0], *np.exp(limits), pvalue])
    return np.array(rows)


def _fieller(pair: Estimates, quantile: float, upper_bound: float) -> Array:
    """Return Fieller-type limits: the log ratio's extremes on two means' confidence ellipses.

    The same ellipses give the limits of the difference, so the ratio's interval contains 1
    exactly when the difference's contains 0.
    """
    down = up = quantile * pair.errors
    correlation = np.nan_to_num(pair.cov[0, 1] / pair.errors.prod())
    if pair.risks is not None:
        below, above = pair.risks.margins(quantile)
        down = pair.risks.matrix @ below
        up = pair.risks.matrix @ above
    circle = np.cos([ANGLES, ANGLES + np.arccos(np.clip(correlation, -1, 1))])
    limits = []
    for axes, extreme in ([down[0], up[1]], np.fmin), ([up[0], down[1]], np.fmax):
        ends = _link(pair.values[:, None] + np.array(axes)[:, None] * circle, upper_bound)
        limits.append(extreme.reduce(ends[0] - ends[1]))
    return np.array(limits)
