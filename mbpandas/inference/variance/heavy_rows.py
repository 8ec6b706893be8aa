"""The variance of a row that is so heavy that its one residual cannot be relied on.

Such a dominant row borrows from the next-heaviest rows of its arm. The arm as a whole would
be a poor guide, since noise often goes with weight: a large county's rate is steadier than a
small one's, and the few controls who resemble the treated may all earn little.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mbpandas.inference.arm import Arm, ArmRows, ArmSummary
from mbpandas.inference.held_out import jackknife_factor
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.sandwich import RowInfluence
from mbpandas.utils.sample import Array

# Gives some rows' coefficients a in the estimate Σ a y, and their held-out residuals e.
Terms = Callable[[ArmRows], tuple[Array, Array]]

# Coefficients this close are tied, so that rounding error does not choose among equal rows.
TIED = 1e-7


@dataclass(frozen=True)
class TermSums:
    """What is known of the coefficients and the residuals over a whole arm."""

    squares: float  # Σ a²
    fourth_powers: float  # Σ a⁴
    mean_square: float  # of e


def held_out_influence(
    arm: Arm, terms: Terms, sums: TermSums
) -> Callable[[ArmRows], RowInfluence]:
    """Return the function that gives a e for some rows, with dominant rows' e shrunk."""
    limit = _dominant_share(arm.summary) * sums.squares
    lent = 0.0
    if sums.fourth_powers > limit**2:  # Otherwise no row is dominant, which saves Dask a pass.
        sizes, counts, squares = np.hstack(arm.total(partial(_candidate_lenders, terms, limit)))
        copies = np.minimum(counts, constants.LENDERS).astype(int)
        lends = sizes >= _lightest_lender(sizes.repeat(copies))
        lent = squares[lends].sum() / counts[lends].sum()
    return partial(_row_influence, arm.summary, terms, sums, lent)


def _dominant_share(summary: ArmSummary) -> float:
    """Return the share of Σ a² above which a row is dominant. Most rows are always below it."""
    return max(constants.DOMINANT_SHARE, 2 / summary.rows)


def _lightest_lender(sizes: Array) -> float:
    """Return the least a² of a lender, among rows that are not dominant. Ties all lend."""
    if len(sizes) <= constants.LENDERS:
        return 0.0
    return (1 - TIED) * np.partition(sizes, -constants.LENDERS)[-constants.LENDERS]


def _candidate_lenders(terms: Terms, limit: float, rows: ArmRows) -> list[Array]:
    """Return each distinct a² of these rows' lenders, with its number of rows and its Σ e².

    The arm's lenders are among those of its partitions, whose lists are joined by adding.
    """
    coefficients, residuals = terms(rows)
    sizes = coefficients**2
    is_light = sizes <= limit
    lends = is_light & (sizes >= _lightest_lender(sizes[is_light]))
    distinct, codes, counts = np.unique(sizes[lends], return_inverse=True, return_counts=True)
    return [np.array([distinct, counts, np.bincount(codes, residuals[lends] ** 2)])]


def _row_influence(
    summary: ArmSummary, terms: Terms, sums: TermSums, lent: float, rows: ArmRows
) -> RowInfluence:
    """Return a e for some rows. ``lent`` is the mean squared residual of the lenders."""
    coefficients, residuals = terms(rows)
    values = coefficients * residuals
    spread = coefficients * np.sqrt(sums.mean_square)
    threshold = _dominant_share(summary)
    dominant = np.flatnonzero(np.abs(coefficients) > np.sqrt(threshold * sums.squares))
    shares = coefficients[dominant] ** 2 / sums.squares
    retained = 1 / (1 + constants.SHRINKAGE * (shares - threshold))
    shrunk = np.sqrt(retained * residuals[dominant] ** 2 + (1 - retained) * lent)
    values[dominant] = coefficients[dominant] * np.copysign(shrunk, residuals[dominant])
    spread[dominant] *= np.sqrt(retained)
    values *= jackknife_factor(summary.units)
    return RowInfluence(values, spread, float(shares @ (1 - retained)))
