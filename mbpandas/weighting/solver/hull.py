"""The least imbalance that any weights can reach: the distance to the arm's convex hull."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.dual import Dual
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.solver.newton import solve

# At this √δ, the weighted mean is practically the hull's nearest point to the target.
END_RADIUS = 1e-60


def nearest_gap(points: Points) -> Array:
    """Return the point of the rows' convex hull that is nearest the target.

    Its squared length is the least attainable GMIM. The non-negative u that minimises
    ‖Σ u_i z_i‖² + (Σ u_i - 1)² is a multiple of the best weights.
    """
    from scipy.optimize import nnls

    rows, columns = points.shape
    if points.coded:  # Dummies would not fit in memory, so the limit δ → 0 is used instead.
        return limiting_gap(Dual(points, np.ones(rows), LOSSES["entropy"]))
    system = np.vstack([points.dense().T, np.ones(rows)])
    goal = np.append(np.zeros(columns), 1.0)
    mixture, _ = nnls(system, goal, maxiter=30 * (rows + columns))
    return points.total(mixture / mixture.sum())


def limiting_gap(dual: Dual) -> Array:
    """Return the gap that an entropy dual leaves as δ → 0."""
    end = solve(replace(dual, radius=END_RADIUS))
    return dual.points.total(dual.base * end.weights / end.mass)
