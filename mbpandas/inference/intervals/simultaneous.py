"""Bands that hold for several estimates at once, and the test that goes with them.

Both rest on the largest t statistic (sup-t). Each is first put on the normal scale by its own
degrees of freedom.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.utils.sample import Array

# The draws have a fixed seed, so results repeat. They give a 5% level to within 0.1%.
DRAWS = 5_000
BLOCKS = 10


def _draw_maxima(estimates: Estimates) -> Array:
    """Draw the largest absolute value of normal variables with the estimates' correlation."""
    errors = np.where(estimates.errors > 0, estimates.errors, np.inf)
    eigenvalues, axes = np.linalg.eigh(estimates.cov / errors / errors[:, None])
    root = axes * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T
    rng = np.random.default_rng(0)
    draws = (root @ rng.standard_normal((len(root), DRAWS)) for _ in range(BLOCKS))
    return np.concatenate([np.abs(block).max(axis=0) for block in draws])


def pointwise_alpha(estimates: Estimates, alpha: float) -> float:
    """Return the level of the intervals that all hold with probability ``1 - alpha``."""
    critical_value = float(np.quantile(_draw_maxima(estimates), 1 - alpha))
    level = 2 * NormalDist().cdf(-critical_value)
    return float(np.clip(level, alpha / len(estimates.values), alpha))


def joint_pvalue(estimates: Estimates) -> float:
    """Return the p-value of the hypothesis that all the estimates are 0."""
    smallest = float(np.nan_to_num(estimates.pvalues(), nan=1.0).min())
    largest_z = -NormalDist().inv_cdf(max(smallest, 1e-300) / 2)
    simulated = np.mean(_draw_maxima(estimates) >= largest_z)
    bonferroni = min(smallest * len(estimates.values), 1.0)
    if simulated * DRAWS < 1:  # The draws are too few to estimate so small a p-value.
        return bonferroni
    return float(np.clip(simulated, smallest, bonferroni))
