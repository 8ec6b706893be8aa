"""Minimal-dispersion approximately balancing weights.

They minimise Σ q_i (w_i - 1)², with mean 1 and |g_k| ≤ tolerance in every column. The
dual has an ℓ1 penalty. L-BFGS-B finds which constraints bind and on which side; with
those fixed the dual is smooth, and Newton's method finishes it exactly.
"""

from __future__ import annotations

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.sample import Array
from mbpandas.weighting import mb
from mbpandas.weighting.dual import Dual, Iterate, norm
from mbpandas.weighting.hull import nearest_gap
from mbpandas.weighting.losses import LOSSES
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Settings
from mbpandas.weighting.solver import converged, solve

TOLERANCES = (1e-4, 1e-3, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
MAX_ROUNDS = 20


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm to the given tolerance, or to the least feasible usual one."""
    points, shares = problem.points(arm), problem.shares(arm)
    allowed = TOLERANCES if settings.tolerance is None else (settings.tolerance,)
    tolerance = _least_feasible(problem, arm, allowed)
    design = np.column_stack([np.ones(len(shares)), points.dense()])
    theta, solved = _finish(design, shares, tolerance, _sketch(design, shares, tolerance))
    weights = shares * np.maximum(1 + design @ theta, 0)
    binding = np.flatnonzero(theta[1:])
    return ArmWeights(
        weights / weights.sum(),
        Calibration(shares * (weights > 0), 0.0, binding) if binding.size else None,
        theta[1:],
        converged=solved,
        tolerance=tolerance,
    )


def _least_feasible(problem: Problem, arm: int, allowed: tuple[float, ...]) -> float:
    points = problem.points(arm)
    gap = points.total(mb.weigh_arm(problem, arm, Settings()).weights)
    if np.abs(gap).max() < allowed[0]:
        return allowed[0]
    least = _least_largest_gap(points)
    for tolerance in allowed:
        if least < tolerance:
            return tolerance
    least_gmim = norm(nearest_gap(points)) ** 2
    raise InfeasibleError(
        f"A tolerance of {allowed[-1]:g} is infeasible for {problem.arm_names[arm]}: "
        f"the least attainable is {least:.4g}, and the least attainable GMIM is "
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
        options={"presolve": False},  # It finds nothing to remove in a dense matrix.
    )
    return float(program.fun)


def _dual(design: Array, shares: Array, bounds: Array) -> Dual:
    """Return the smooth dual for Σ p_i = 1 and g = -bounds."""
    linear = np.append(-1.0, bounds)
    return Dual(Points.of(design), shares, LOSSES["quadratic"], linear=linear)


def _sketch(design: Array, shares: Array, tolerance: float) -> Array:
    """Solve the ℓ1 dual roughly, with θ split into positive and negative parts."""
    from scipy.optimize import minimize

    columns = design.shape[1] - 1
    smooth = _dual(design, shares, np.zeros(columns))

    def join(parts: Array) -> Array:
        return np.append(parts[0], parts[1 : columns + 1] - parts[columns + 1 :])

    def objective(parts: Array) -> tuple[float, Array]:
        point = smooth.at(join(parts))
        gap = point.gradient[1:]
        gradient = np.concatenate([point.gradient[:1], tolerance + gap, tolerance - gap])
        return point.value + tolerance * parts[1:].sum(), gradient

    found = minimize(
        objective,
        np.zeros(2 * columns + 1),
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None)] + [(0, None)] * (2 * columns),
        options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": 50_000, "maxfun": 100_000},
    )
    return join(found.x)


def _finish(
    design: Array, shares: Array, tolerance: float, sketch: Array
) -> tuple[Array, bool]:
    """Correct the set of binding constraints until the optimality conditions hold."""
    signs = np.sign(sketch[1:])
    for _ in range(MAX_ROUNDS):
        kept = np.append(True, signs != 0)
        dual = _dual(design[:, kept], shares, tolerance * signs[signs != 0])
        point: Iterate = solve(dual, sketch[kept])
        if not converged(point):
            break
        theta = np.zeros(len(sketch))
        theta[kept] = point.theta
        gap = (shares * point.weights) @ design[:, 1:]
        wrong_side = theta[1:] * signs < 0
        violated = (np.abs(gap) > tolerance + 1e-9) & (signs == 0)
        if not (wrong_side.any() or violated.any()):
            return theta, True
        signs = np.where(violated, -np.sign(gap), np.where(wrong_side, 0, signs))
    gradient = _dual(design, shares, np.zeros(len(signs))).at(sketch).gradient
    return sketch, bool(np.abs(gradient[1:]).max() <= tolerance + 1e-6)
