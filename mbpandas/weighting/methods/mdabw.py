"""Minimal-dispersion approximately balancing weights.

They minimise Σ q_i (w_i - 1)², with mean 1 and |g_k| ≤ tolerance in every column. The
dual has an ℓ1 penalty.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Settings
from mbpandas.weighting.solver.dual import Dual, norm
from mbpandas.weighting.solver.hull import nearest_gap
from mbpandas.weighting.solver.l1 import solve_l1, with_intercept
from mbpandas.weighting.solver.losses import LOSSES, tilted_ratio

# The default is the smallest of these tolerances, in standard deviations, that can be met.
USUAL_TOLERANCES = (1e-4, 1e-3, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm to the given tolerance, or to the smallest feasible default."""
    allowed = USUAL_TOLERANCES if settings.tolerance is None else (settings.tolerance,)
    tolerance = _least_feasible(problem, arm, allowed)
    return replace(least_dispersed(problem, arm, tolerance), tolerance=tolerance)


def least_dispersed(
    problem: Problem, arm: int, tolerance: float, price: float = 0.0
) -> ArmWeights:
    """Return the least variable weights with no gap above ``tolerance`` + ``price`` ‖θ‖₁."""
    shares = problem.shares(arm)
    design = with_intercept(problem.points(arm))
    origin = np.zeros(design.shape[1])
    loss = LOSSES["quadratic"]
    # The gradient of this dual is (Σ p - 1, g).
    dual = Dual(Points.of(design), shares, loss, linear=np.append(-1.0, origin[1:]))
    point, solved = solve_l1(dual, origin, tolerance, price)
    weights = shares * point.weights
    intercept, theta = point.theta[0], point.theta[1:]
    binding = np.flatnonzero(theta)
    sensitivity = Calibration(shares * (weights > 0), 0.0, binding) if binding.size else None
    factor = 1 / (problem.sample_weight[problem.arms[arm]].sum() * point.mass)
    ratio = partial(tilted_ratio, loss, theta, intercept, factor)
    return ArmWeights(weights / point.mass, sensitivity, theta, converged=solved, ratio=ratio)


def _least_feasible(problem: Problem, arm: int, allowed: tuple[float, ...]) -> float:
    points = problem.points(arm)
    gap = points.total(mb.weigh_arm(problem, arm, Settings()).weights)
    if np.abs(gap).max() < allowed[0]:
        return allowed[0]
    least_gap = _least_largest_gap(points)
    for tolerance in allowed:
        if least_gap < tolerance:
            return tolerance
    least_gmim = norm(nearest_gap(points)) ** 2
    raise InfeasibleError(
        f"A tolerance of {allowed[-1]:g} is infeasible for {problem.arm_names[arm]}: "
        f"the least attainable is {least_gap:.4g}, and the least attainable GMIM is "
        f"{least_gmim:.4g}. Give a larger tolerance=, or use method='mb'.",
        least_gmim,
    )


def _least_largest_gap(points: Points) -> float:
    """Return the least max_k |g_k| over all weights, by linear programming."""
    from scipy.optimize import linprog

    rows, columns = points.shape
    z = points.dense().T
    program = linprog(
        np.append(np.zeros(rows), 1),
        A_ub=np.column_stack([np.vstack([z, -z]), -np.ones(2 * columns)]),
        b_ub=np.zeros(2 * columns),
        A_eq=np.append(np.ones(rows), 0)[None],
        b_eq=[1],
        options={"presolve": False},  # Presolving finds nothing to remove in a dense matrix.
    )
    return float(program.fun)
