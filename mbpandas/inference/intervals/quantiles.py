"""Confidence limits, from a standard error or from bootstrap replicates."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from mbpandas.utils.sample import Array

_NORMAL = NormalDist()
METHODS = ("normal", "percentile", "basic", "bca")


def t_quantiles(alpha: float, df: Array) -> Array:
    """Return the t quantiles of two-sided intervals, or normal ones for infinite df."""
    from scipy.special import stdtrit

    return np.where(np.isinf(df), -_NORMAL.inv_cdf(alpha / 2), -stdtrit(df, alpha / 2))


def z_values(estimates: Array, errors: Array) -> Array:
    """Return estimates over their standard errors, which can be zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimates / errors


def p_values(statistics: Array, df: Array) -> Array:
    """Return two-sided p-values."""
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(statistics))


def acceleration(influence: Array) -> Array:
    """Return BCa's acceleration from (P, units) influence values, with no jackknife."""
    spread = 6 * (influence**2).sum(axis=1) ** 1.5
    return (influence**3).sum(axis=1) / np.where(spread > 0, spread, np.inf)


def quantile_limits(
    method: str, estimates: Array, replicates: Array, accelerations: Array, alpha: float
) -> Array:
    """Return (P, 2) limits from (B, P) replicates."""
    if method == "bca":
        parameters = zip(estimates, replicates.T, accelerations, strict=True)
        return np.array([_bca(*parameter, alpha) for parameter in parameters])
    limits = np.quantile(replicates, [alpha / 2, 1 - alpha / 2], axis=0).T
    return limits if method == "percentile" else 2 * estimates[:, None] - limits[:, ::-1]


def _bca(estimate: float, replicates: Array, acceleration: float, alpha: float) -> Array:
    below = np.mean(replicates < estimate) + np.mean(replicates == estimate) / 2
    # All replicates can fall on one side, where the correction would be infinite.
    margin = 0.5 / len(replicates)
    bias = _NORMAL.inv_cdf(min(max(float(below), margin), 1 - margin))
    levels = []
    for tail in alpha / 2, 1 - alpha / 2:
        z = bias + _NORMAL.inv_cdf(tail)
        levels.append(_NORMAL.cdf(bias + z / max(1 - acceleration * z, 1e-9)))
    return np.quantile(replicates, levels)
