"""The natural cubic spline of a dose, and where its knots go."""

from __future__ import annotations

import numpy as np

from mbpandas.utils.sample import Array

# A spline's knots grow with the fifth root of the rows, which keeps its bias below its noise.
KNOTS_PER_ROOT = 1.75
MIN_KNOTS = 3
MAX_KNOTS = 15
# Each outer knot leaves this share of the rows beyond it, where the spline is straight.
TAIL_SHARE = 0.01
# A knot needs this many effective rows that are nearer to it than to any other. With fewer,
# its value is nearly arbitrary, and that error spreads along the whole curve.
MIN_ROWS_PER_KNOT = 4


def spline_knots(dose: Array, weights: Array, size: float) -> Array:
    """Place the knots at quantiles of the dose, with the outer ones near its ends.

    ``size`` sets their number. It is the number of rows, or of events for a 0/1 outcome.
    """
    count = int(np.clip(round(KNOTS_PER_ROOT * size**0.2), MIN_KNOTS, MAX_KNOTS))
    levels = np.linspace(TAIL_SHARE, 1 - TAIL_SHARE, count)
    knots = np.unique(np.quantile(dose, levels, method="inverted_cdf"))
    has_ties = len(knots) < max(count - 1, MIN_KNOTS)
    if not has_ties and _rows_per_knot(knots, dose, weights).min() >= MIN_ROWS_PER_KNOT:
        return knots
    knots = _spread_knots(dose, weights, count)
    while len(knots) > 2:
        rows = _rows_per_knot(knots, dose, weights)
        if rows.min() >= MIN_ROWS_PER_KNOT:
            break
        knots = np.delete(knots, rows.argmin())
    # With two knots, the spline is a straight line.
    return knots if len(knots) > 1 else np.array([dose.min(), dose.max()])


def _rows_per_knot(knots: Array, dose: Array, weights: Array) -> Array:
    """Return the effective rows nearest each knot. Rows of little weight count for little."""
    nearest = ((knots[1:] + knots[:-1]) / 2).searchsorted(dose)
    totals = np.bincount(nearest, weights, len(knots))
    squares = np.bincount(nearest, weights**2, len(knots))
    return np.minimum(totals**2 / np.maximum(squares, 1e-300), totals / squares.sum())


def _spread_knots(dose: Array, weights: Array, count: int) -> Array:
    """Return weighted quantiles, in which a common dose, such as 0, takes up only one knot."""
    distinct, codes = np.unique(dose, return_inverse=True)
    masses = np.bincount(codes, weights)
    # If the k largest masses are capped at one step each, the others share the steps left.
    descending = np.sort(masses)[::-1]
    rests = np.cumsum(descending[::-1])[::-1][: count - 1]
    step = np.min(rests / (count - 1 - np.arange(len(rests))))
    cumulative = np.cumsum(np.minimum(masses, step))
    total = cumulative[-1]
    tail = min(max(TAIL_SHARE * total, MIN_ROWS_PER_KNOT * (weights @ weights)), total / 2)
    return np.unique(distinct[cumulative.searchsorted(np.linspace(tail, total - tail, count))])


def spline_columns(knots: Array, doses: Array) -> Array:
    """Return a natural cubic spline's basis. Its coefficients are its values at the knots."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    clipped = doses.clip(knots[0], knots[-1])
    columns = spline(clipped)
    # Beyond the outer knots, the spline continues along its tangent.
    beyond = np.flatnonzero(doses != clipped)
    columns[beyond] += (doses - clipped)[beyond, None] * spline(clipped[beyond], 1)
    return columns
