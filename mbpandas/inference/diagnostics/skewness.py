"""Detect a skewed sampling distribution, for which a symmetric interval undercovers."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import fit_ridge
from mbpandas.utils.sample import Array
from mbpandas.weighting.strata import Weighting

# At this skewness or above, a 95% interval loses two points of coverage or more.
SKEWED = 0.3


def _skewness(values: Array) -> float:
    squares = values * values
    return float(squares @ values / len(values) / max(squares.mean() ** 1.5, 1e-300))


def is_skewed(weighting: Weighting, outcome: Array, contrasts: Array, powers: Array) -> bool:
    """Tell whether skewed residuals make the estimate of any of the contrasts too skewed.

    ``powers`` are each arm's Σp² and Σp³, for weights p. The residuals' skewness is estimated
    from all arms together: a small arm often has no observation from the long tail, and that
    is exactly when its interval misses.
    """
    plain = weighting.plain
    squares, cubes = powers.T
    survives = np.abs(contrasts**3 @ cubes / (contrasts**2 @ squares) ** 1.5).max()
    centred = np.concatenate([outcome[rows] - outcome[rows].mean() for rows in plain.arms])
    unit = np.abs(centred).max() or 1.0
    if survives * abs(_skewness(centred / unit)) < SKEWED:
        return False
    for arm, rows in enumerate(plain.arms):  # The covariates may explain the skewness.
        ridge = fit_ridge(InMemoryArm(plain, arm, outcome))
        centred[rows] = ridge.fitted.residuals(ridge.penalty)
    return bool(survives * abs(_skewness(centred / unit)) >= SKEWED)
