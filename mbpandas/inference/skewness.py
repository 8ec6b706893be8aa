"""How far an outcome's long tail undermines the symmetric interval of an estimate Σ a y.

Such an interval misses when the rows that carry the estimate happen to lack the tail: the
estimate is then off, and its standard error too small. Those rows look symmetric just then,
so the tail is measured on the residuals of all rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import fit_ridge
from mbpandas.utils.sample import Array
from mbpandas.weighting.problem import Problem

# From this skewness of an estimate, its misses fall mostly on one side...
SKEWED = 0.3
# ...and most of them are in samples whose standard error falls short by this factor.
SHORTFALL = 1.2
# From this skewness, a 95% interval covers under 90%.
VERY_SKEWED = 1.0


@dataclass(frozen=True)
class Skew:
    """The shape of one estimate's distribution, if all rows have the same tail."""

    position: int  # among the estimates that were judged
    skewness: float
    shortfall: float  # the standard error that all residuals imply, over the one reported
    tail_is_known: bool  # all rows together are enough to show it, and so any shortfall

    @property
    def misleads(self) -> bool:
        lacks_tail = self.shortfall >= SHORTFALL or not self.tail_is_known
        return lacks_tail or self.skewness >= VERY_SKEWED


def worst_skew(
    problem: Problem, outcome: Array, squares: Array, cubes: Array, errors: Array
) -> Skew | None:
    """Return the worst of the skewed estimates, given each one's Σ a², Σ a³ and error.

    The arms of a contrast have coefficients of opposite signs, so their skews partly cancel.
    """
    # Averaging leaves an estimate with this fraction of the residuals' skewness.
    attenuation = np.abs(cubes) / np.maximum(squares**1.5, 1e-300)
    residuals = np.concatenate([outcome[rows] - outcome[rows].mean() for rows in problem.arms])
    scale = np.abs(residuals).max() or 1.0
    if attenuation.max() * abs(_skewness(residuals / scale)) < SKEWED:
        return None
    for arm, rows in enumerate(problem.arms):  # The covariates may explain the skewness.
        ridge = fit_ridge(InMemoryArm(problem, arm, outcome))
        residuals[rows] = ridge.fitted.residuals(ridge.penalty)
    of_residuals = abs(_skewness(residuals / scale))
    skewness = attenuation * of_residuals
    tail_is_known = of_residuals < SKEWED * len(residuals) ** 0.5
    implied_errors = scale * np.sqrt(squares * np.mean((residuals / scale) ** 2))
    shortfalls = implied_errors / np.maximum(errors, 1e-12 * scale)
    skews = [
        Skew(j, float(skewness[j]), float(shortfalls[j]), tail_is_known)
        for j in np.flatnonzero(skewness >= SKEWED).tolist()
    ]
    return max(skews, key=lambda skew: (skew.misleads, skew.skewness), default=None)


def _skewness(values: Array) -> float:
    squares = values * values
    return float(squares @ values / len(values) / max(squares.mean() ** 1.5, 1e-300))
