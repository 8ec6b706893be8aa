"""Find covariates that give the outcome exactly, as its own parts or a recoding of it do."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.augmentation.ridge import regress
from mbpandas.sample import Array
from mbpandas.weighting.points import Points

# The share of the outcome's variance that rounding, in single precision too, can leave.
EXACT = 1e-10
# A fit with fewer rows to spare than this is exact for want of rows.
SPARE_ROWS = 5
WIDE = 200


def determining_columns(points: Points, outcome: Array) -> Array:
    """Return the columns of which the outcome is a linear function, if it is one."""
    rows, columns = points.shape
    spaced = np.linspace(0, rows - 1, min(rows, columns + 50)).astype(int)
    some = np.union1d(spaced, [outcome.argmin(), outcome.argmax()])
    # A few rows are nearly always enough to rule it out.
    if (
        WIDE < columns < rows
        and not points.coded
        and _left_over(points.take(some), outcome[some]) > 1e-4
    ):
        return np.empty(0, int)
    if not _columns(points.take(some), outcome[some]).size:
        return np.empty(0, int)
    return _columns(points, outcome)


def _left_over(points: Points, outcome: Array) -> float:
    """Return the share of the variance that a very light ridge leaves. It needs no spectrum."""
    shares, y = np.full(len(outcome), 1 / len(outcome)), outcome - outcome.mean()
    centred = points.centred(shares)
    gram = centred.gram(shares)
    gram.flat[:: len(gram) + 1] += 1e-10
    residuals = y - centred.scores(np.linalg.solve(gram, centred.total(shares * y)))
    return float(residuals @ residuals / (y @ y))


def _columns(points: Points, outcome: Array) -> Array:
    shares, none = np.full(len(outcome), 1 / len(outcome)), np.empty(0, int)
    if len(outcome) < points.shape[1] + SPARE_ROWS + 1:
        z, y = points.centred(shares).dense(), outcome - outcome.mean()
        copies = (y @ z) ** 2 > (1 - EXACT) * (y @ y) * np.einsum("ij,ij->j", z, z)
        return np.flatnonzero(copies) if len(y) > SPARE_ROWS + 1 else none
    fitted = regress(points, shares, outcome)
    residuals, slope = fitted.residuals(0.0), np.abs(fitted.slope(0.0))
    if residuals @ residuals > EXACT * (fitted.response @ fitted.response):
        return none
    return np.flatnonzero(slope > 1e-4 * slope.max())
