"""Mahalanobis balancing of one arm: at a given δ, over a grid, or to a bound on GMIM."""

from __future__ import annotations

import math

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Settings
from mbpandas.weighting.solver.dual import Dual, Iterate, norm
from mbpandas.weighting.solver.hull import nearest_gap
from mbpandas.weighting.solver.losses import LOSSES, Loss
from mbpandas.weighting.solver.newton import TOLERANCE, converged, solve

# √δ below this would underflow when squared.
LEAST_RADIUS = 1e-150


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm on all columns."""
    base, name = problem.base[problem.arms[arm]], problem.arm_names[arm]
    return balance(problem.points(arm), base, settings, name, start)


def balance(
    points: Points, base: Array, settings: Settings, name: str, start: Array | None = None
) -> ArmWeights:
    """Solve for the weights that ``settings`` describe. ``name`` is for messages."""
    loss = LOSSES[settings.loss]
    if settings.max_gmim:
        return _to_bound(points, base, loss, settings.max_gmim, name)
    deltas = (0.0,) if settings.max_gmim == 0 else settings.deltas
    if settings.slack:
        deltas = (float(settings.slack * base.sum()) ** 2,)
    solutions = []
    for delta in sorted(deltas, reverse=True):
        dual = Dual(points, base, loss, math.sqrt(delta))
        point = solve(dual, start)
        if delta > 0 or converged(point):
            solutions.append(_arm_weights(dual, point, delta))
            start = point.theta
    if not solutions:
        raise _infeasible(points, name, "Exact balance")
    if len(solutions) == 1:
        return solutions[0]
    return min(solutions, key=lambda s: (not s.converged, gmim(points, s.weights)))


def gmim(points: Points, weights: Array) -> float:
    """Return the squared distance of the weighted mean from the target."""
    return norm(points.total(weights)) ** 2


def idle_radius(points: Points, base: Array, loss: Loss) -> float:
    """Return the least √δ at which the weights stay uniform."""
    return norm(points.total(base)) * float(loss.conjugate(np.zeros(1))[1][0])


def _arm_weights(dual: Dual, point: Iterate, delta: float) -> ArmWeights:
    weights = dual.base * point.weights / point.mass
    slope = dual.loss.slope(point.weights)
    slopes = weights if slope is point.weights else dual.base * slope / point.mass
    return solution_at(point, delta, weights, slopes)


def solution_at(point: Iterate, delta: float, weights: Array, slopes: Array) -> ArmWeights:
    """Return an arm's solution at the point where the solver stopped."""
    sensitivity = gap = None
    if length := norm(point.theta):
        gap = (point.gradient - point.radius / length * point.theta) / point.mass
        sensitivity = Calibration(slopes, point.radius / (length * point.mass))
    elif point.radius <= TOLERANCE * point.mass:
        # This sample needed no reweighting, but another would, and the variance must allow for
        # it.
        sensitivity = Calibration(slopes, 0.0)
    return ArmWeights(weights, sensitivity, point.theta, delta, converged(point), gap=gap)


def _to_bound(points: Points, base: Array, loss: Loss, bound: float, name: str) -> ArmWeights:
    """Find the δ at which GMIM equals the bound. GMIM falls as δ falls."""
    from scipy.optimize import brentq

    start = None
    seen: dict[float, float] = {}

    def solve_at(log_radius: float) -> ArmWeights:
        nonlocal start
        dual = Dual(points, base, loss, math.exp(log_radius))
        point = solve(dual, start)
        start = point.theta
        return _arm_weights(dual, point, dual.radius**2)

    def excess(log_radius: float) -> float:
        if log_radius not in seen:
            solution = solve_at(log_radius)
            ratio = max(gmim(points, solution.weights), 1e-300) / bound
            seen[log_radius] = math.log(ratio) if solution.converged else math.inf
        return seen[log_radius]

    high = math.log(max(idle_radius(points, base, loss), LEAST_RADIUS))
    if excess(high) <= 0:
        return solve_at(high)
    low, stride = high - excess(high) / 2, 1.0
    while excess(low) > 0:
        lost = excess(low) == math.inf or low < math.log(LEAST_RADIUS)
        if lost or (stride == 8 and norm(nearest_gap(points)) ** 2 >= bound):
            raise _infeasible(points, name, f"A GMIM of at most {bound:.4g}", bound)
        high, low, stride = low, low - stride, 2 * stride
    return solve_at(brentq(excess, low, high, xtol=1e-10))


def _infeasible(points: Points, name: str, goal: str, bound: float = 0) -> InfeasibleError:
    return infeasible(norm(nearest_gap(points)) ** 2, name, goal, bound)


def infeasible(least: float, name: str, goal: str, bound: float = 0) -> InfeasibleError:
    """Return the error for a goal that an arm, with this ``least`` GMIM, cannot reach."""
    why = "the target lies outside what its rows can average to"
    if least < bound or least < 1e-20:
        why = "this loss cannot get so near the edge of what its rows can average to"
    return InfeasibleError(
        f"{goal} is infeasible for {name}: {why}. The least attainable GMIM is "
        f"{least:.4g}. Use method='mb' with the default delta, which comes as near "
        "as is practical, or balance fewer terms.",
        least,
    )
