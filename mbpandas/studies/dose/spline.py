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


def spline_knots(dose: Array) -> Array:
    """Place the knots at quantiles of the dose, with the outer ones near its ends."""
    count = int(np.clip(round(KNOTS_PER_ROOT * len(dose) ** 0.2), MIN_KNOTS, MAX_KNOTS))
    levels = np.linspace(TAIL_SHARE, 1 - TAIL_SHARE, count)
    knots = np.unique(np.quantile(dose, levels, method="inverted_cdf"))
    if len(knots) < max(count - 1, MIN_KNOTS):
        # Many rows share a value, such as 0, so the knots go by the distinct values instead.
        distinct = np.unique(dose)
        knots = np.unique(np.quantile(distinct, [0, *levels[1:-1], 1], method="inverted_cdf"))
    return knots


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
