"""Minimal-dispersion approximately balancing weights.

They minimise Σ q_i (w_i - 1)², with mean 1 and |g_k| ≤ tolerance in every column. The
dual has an ℓ1 penalty. L-BFGS-B finds roughly which constraints bind and on which side;
with those fixed the dual is smooth, and an active-set Newton method finishes it exactly.
"""

from __future__ import annotations

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Settings
from mbpandas.weighting.solver.dual import Dual, norm
from mbpandas.weighting.solver.hull import nearest_gap
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.solver.newton import ARMIJO, TOLERANCE, newton_step

# By default the smallest feasible of these tolerances, in standard deviations, is used.
USUAL_TOLERANCES = (1e-4, 1e-3, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
MAX_STEPS = 2_000


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm to the given tolerance, or to the smallest feasible default."""
    points, shares = problem.points(arm), problem.shares(arm)
    allowed = USUAL_TOLERANCES if settings.tolerance is None else (settings.tolerance,)
    tolerance = _least_feasible(problem, arm, allowed)
    design = np.column_stack([np.ones(len(shares)), points.dense()])
    theta, solved = _active_set_newton(
        design, shares, tolerance, _approximate_solution(design, shares, tolerance)
    )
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


def _dual(design: Array, shares: Array) -> Dual:
    """Return the dual less its ℓ1 penalty. Its gradient is (Σ p_i - 1, g)."""
    linear = np.append(-1.0, np.zeros(design.shape[1] - 1))
    return Dual(Points.of(design), shares, LOSSES["quadratic"], linear=linear)


def _approximate_solution(design: Array, shares: Array, tolerance: float) -> Array:
    """Solve the ℓ1 dual roughly, with θ split into positive and negative parts."""
    from scipy.optimize import minimize

    columns = design.shape[1] - 1
    smooth = _dual(design, shares)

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


def _active_set_newton(
    design: Array, shares: Array, tolerance: float, theta: Array
) -> tuple[Array, bool]:
    """Take Newton steps on the binding constraints, adding or dropping one at a time."""
    smooth = _dual(design, shares)
    point = smooth.at(theta)
    for _ in range(MAX_STEPS):
        signs = np.append(0, np.sign(point.theta[1:]))
        binding = np.append(True, signs[1:] != 0)
        if norm((point.gradient + tolerance * signs)[binding]) <= TOLERANCE:
            excess = np.where(binding, 0, np.abs(point.gradient) - tolerance)
            if excess[worst := excess.argmax()] <= 2 * TOLERANCE:
                return point.theta, True
            signs[worst], binding[worst] = -np.sign(point.gradient[worst]), True
        gradient, step = point.gradient + tolerance * signs, np.zeros(len(signs))
        hessian = Points.of(design[:, binding]).gram(shares * (point.weights > 0))
        step[binding] = newton_step(hessian, gradient[binding])
        # The constraints on all levels of a factor cannot bind at once. The Hessian is then
        # singular and the step very long, so it is cut where a coefficient first reaches 0.
        to_zero = np.divide(
            -point.theta, step, np.full(len(step), np.inf), where=step * signs < 0
        )
        length = min(1.0, to_zero.min())
        for _ in range(80):
            trial = smooth.at(np.where(to_zero <= length, 0.0, point.theta + length * step))
            change = trial.value - point.value + tolerance * length * (signs @ step)
            if change <= ARMIJO * length * (gradient @ step) + 1e-14 * (1 + norm(trial.theta)):
                break
            length /= 2
        point = trial
    return point.theta, False
