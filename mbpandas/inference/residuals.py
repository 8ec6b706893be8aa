"""What a linear model of the outcome leaves unexplained."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import fit_ridge
from mbpandas.inference.augmentation.ridge import (
    regress_arm,
)
from mbpandas.inference.variance import constants
from mbpandas.utils.sample import Array
from mbpandas.weighting.strata import Weighting


def outcome_residuals(weighting: Weighting, outcome: Array) -> Array:
    """Regress the outcome on the basis in each arm, with sampling weights, for residuals."""
    residuals = np.empty(len(outcome))
    for part in weighting.parts:
        plain = part.weighting.plain
        by_arm = []
        for arm, rows in enumerate(plain.arms):
            y = outcome[part.rows][rows]
            if len(y) >= ROWS_A_COLUMN * len(plain.scale):
                by_arm.append(regress_arm(plain, arm, y).residuals(0.0))
                continue
            ridge = fit_ridge(InMemoryArm(plain, arm, outcome[part.rows]))
            leverage = ridge.fitted.leverage(ridge.penalty)
            divisor = np.maximum(1 - leverage, constants.RIDGE_FLOOR)
            by_arm.append(ridge.fitted.residuals(ridge.penalty) / divisor)
        residuals[part.rows] = np.concatenate(by_arm)
    return residuals


# With fewer rows per column, least squares overfits and understates σ², so ridge is used.
ROWS_A_COLUMN = 5
