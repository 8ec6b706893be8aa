"""The variance of a row that is so heavy that its one residual cannot be relied on."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.arm import ArmSummary
from mbpandas.inference.held_out import jackknife_factor
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.sandwich import RowInfluence
from mbpandas.utils.sample import Array


def row_influence(
    summary: ArmSummary,
    coefficients: Array,
    residuals: Array,
    squares: float,
    mean_square: float,
) -> RowInfluence:
    """Return a e for some rows, with the residuals of dominant rows shrunk.

    ``squares`` is Σ a² over the whole arm, and ``mean_square`` that of its residuals.
    """
    terms = coefficients * residuals
    spread = coefficients * np.sqrt(mean_square)
    threshold = max(constants.DOMINANT_SHARE, 2 / summary.rows)
    dominant = np.flatnonzero(np.abs(coefficients) > np.sqrt(threshold * squares))
    shares = coefficients[dominant] ** 2 / squares
    retained = 1 / (1 + constants.SHRINKAGE * (shares - threshold))
    shrunk = np.sqrt(retained * residuals[dominant] ** 2 + (1 - retained) * mean_square)
    terms[dominant] = coefficients[dominant] * np.copysign(shrunk, residuals[dominant])
    spread[dominant] *= np.sqrt(retained)
    terms *= jackknife_factor(summary.units)
    return RowInfluence(terms, spread, float(shares @ (1 - retained)))
