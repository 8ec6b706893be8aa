"""Bands that hold for several estimates at once, and the test that goes with them.

Both rest on the largest t statistic (sup-t). Each is first put
on the normal scale by its own degrees of freedom.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.utils.sample import Array

# The draws have a fixed seed, so results repeat. They give a 5% level to within 0.1%.
DRAWS, BLOCKS = 5_000, 10


def _largest(estimates: Estimates) -> Array:
    """Draw the largest absolute value of normal variables with the estimates' correlation."""
    errors = np.where(estimates.errors > 0, estimates.errors, np.inf)
    eigenvalues, axes = np.linalg.eigh(estimates.cov / errors / errors[:, None])
    root, rng = axes * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T, np.random.default_rng(0)
    draws = (root @ rng.standard_normal((len(root), DRAWS)) for _ in range(BLOCKS))
    return np.concatenate([np.abs(block).max(axis=0) for block in draws])


def pointwise_alpha(estimates: Estimates, alpha: float) -> float:
    """Return the level of the intervals that all hold with probability ``1 - alpha``."""
    found = 2 * NormalDist().cdf(-float(np.quantile(_largest(estimates), 1 - alpha)))
    return float(np.clip(found, alpha / len(estimates.values), alpha))


def joint_pvalue(estimates: Estimates) -> float:
    """Return the p-value of the hypothesis that all the estimates are 0."""
    least = float(np.nan_to_num(estimates.pvalues(), nan=1.0).min())
    found = np.mean(_largest(estimates) >= -NormalDist().inv_cdf(max(least, 1e-300) / 2))
    # Beyond the reach of the draws, Bonferroni's bound stands.
    bound = min(least * len(estimates.values), 1.0)
    return float(np.clip(found, least, bound)) if found * DRAWS >= 1 else bound
