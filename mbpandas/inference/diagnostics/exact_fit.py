"""Find covariates that determine the outcome exactly, such as its components or a recoding."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.augmentation.ridge import regress
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# A fit is exact if it leaves at most this fraction of the outcome's variance, which allows for
# rounding in single precision.
EXACT = 1e-10
# With fewer residual degrees of freedom than this, an exact fit is no evidence of a problem.
MIN_RESIDUAL_DF = 5
# Above this many columns, a ridge fit is tried first, to avoid an eigendecomposition.
MANY_COLUMNS = 200


def determining_columns(points: Points, outcome: Array) -> Array:
    """Return the columns of which the outcome is a linear function, if it is one."""
    rows, columns = points.shape
    spaced = np.linspace(0, rows - 1, min(rows, columns + 50)).astype(int)
    some = np.union1d(spaced, [outcome.argmin(), outcome.argmax()])
    # A small subsample is nearly always enough to rule out an exact fit.
    if (
        MANY_COLUMNS < columns < rows
        and not points.coded
        and _unexplained_share(points.take(some), outcome[some]) > 1e-4
    ):
        return np.empty(0, int)
    if not _columns(points.take(some), outcome[some]).size:
        return np.empty(0, int)
    return _columns(points, outcome)


def _unexplained_share(points: Points, outcome: Array) -> float:
    """Return the fraction of the variance left by a ridge regression with a tiny penalty."""
    shares, y = np.full(len(outcome), 1 / len(outcome)), outcome - outcome.mean()
    centred = points.centred(shares)
    gram = centred.gram(shares)
    gram.flat[:: len(gram) + 1] += 1e-10
    residuals = y - centred.scores(np.linalg.solve(gram, centred.total(shares * y)))
    return float(residuals @ residuals / (y @ y))


def _columns(points: Points, outcome: Array) -> Array:
    shares, none = np.full(len(outcome), 1 / len(outcome)), np.empty(0, int)
    if len(outcome) < points.shape[1] + MIN_RESIDUAL_DF + 1:
        z, y = points.centred(shares).dense(), outcome - outcome.mean()
        copies = (y @ z) ** 2 > (1 - EXACT) * (y @ y) * np.einsum("ij,ij->j", z, z)
        return np.flatnonzero(copies) if len(y) > MIN_RESIDUAL_DF + 1 else none
    fitted = regress(points, shares, outcome)
    residuals, slope = fitted.residuals(0.0), np.abs(fitted.slope(0.0))
    if residuals @ residuals > EXACT * (fitted.response @ fitted.response):
        return none
    return np.flatnonzero(slope > 1e-4 * slope.max())
