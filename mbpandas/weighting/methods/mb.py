"""Mahalanobis balancing of one arm: at a given δ, over a grid, or to a bound on GMIM or ESS."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Settings
from mbpandas.weighting.solver.capped import CappedDual
from mbpandas.weighting.solver.dual import Dual, Iterate, norm
from mbpandas.weighting.solver.hull import limiting_gap, nearest_gap
from mbpandas.weighting.solver.losses import LOSSES, tilted_ratio
from mbpandas.weighting.solver.newton import TOLERANCE, converged, solve

# √δ below this would underflow when squared.
LEAST_RADIUS = 1e-150


def weigh_arm(
    problem: Problem,
    arm: int,
    settings: Settings,
    start: Array | None = None,
    columns: Array | None = None,
) -> ArmWeights:
    """Balance one arm, on all columns or on some."""
    dual = arm_dual(problem, arm, settings, columns)
    name = problem.arm_names[arm]
    arm_weights = balance(dual, settings, name, start)
    if settings.min_ess is None:
        return arm_weights
    return _to_size(dual, arm_weights, settings.min_ess[arm], problem.counts(arm), name)


def arm_dual(
    problem: Problem, arm: int, settings: Settings, columns: Array | None = None
) -> Dual:
    """Return an arm's dual at δ = 0, under its base weights and any cap."""
    points = problem.points(arm).select(columns)
    start_weights = problem.start_weights(arm)
    if settings.max_weight is None:
        return Dual(points, start_weights, LOSSES[settings.loss])
    counts = problem.counts(arm)
    least_cap = settings.share / counts.sum()
    if settings.max_weight < least_cap * (1 - 1e-12):
        total = "1" if settings.share == 1 else f"their stratum's share of {settings.share:.3g}"
        raise InfeasibleError(
            f"max_weight={settings.max_weight:g} cannot be met for {problem.arm_names[arm]}: "
            f"the weights of its {counts.sum():,.0f} rows add up to {total}. Give a max_weight "
            f"of at least {least_cap * 1.001:.4g}."
        )
    # A cap of exactly 1 / n gets a little room, so that some row is under it.
    cap = max(settings.max_weight, least_cap * (1 + 1e-11)) / settings.share
    return CappedDual(points, start_weights, LOSSES["entropy"], caps=cap * counts)


def balance(
    dual: Dual, settings: Settings, name: str, start: Array | None = None
) -> ArmWeights:
    """Solve for the weights that ``settings`` describe. ``name`` is for messages."""
    if settings.max_gmim:
        return _to_bound(dual, settings.max_gmim, name)
    deltas = (0.0,) if settings.max_gmim == 0 else settings.deltas
    if settings.slack:
        deltas = (float(settings.slack * dual.base.sum()) ** 2,)
    solutions = []
    for delta in sorted(deltas, reverse=True):
        point = solve(replace(dual, radius=math.sqrt(delta)), start)
        if delta > 0 or converged(point):
            solutions.append(_arm_weights(dual, point, delta))
            start = point.theta
    if not solutions:
        raise _infeasible(dual, name, "Exact balance")
    if len(solutions) == 1:
        return solutions[0]
    return min(solutions, key=lambda s: (not s.converged, gmim(dual.points, s.weights)))


def gmim(points: Points, weights: Array) -> float:
    """Return the squared distance of the weighted mean from the target."""
    return norm(points.total(weights)) ** 2


def idle_radius(dual: Dual) -> float:
    """Return the least √δ at which the weights do not move toward the target."""
    return norm(dual.at(np.zeros(dual.columns)).gradient)


def most_effective_rows(dual: Dual, counts: Array) -> float:
    """Return the effective rows of weights that do not move toward the target."""
    idle = dual.at(np.zeros(dual.columns))
    return _effective(dual.base * idle.weights / idle.mass, counts)


def _effective(weights: Array, counts: Array) -> float:
    return 1 / float(weights @ (weights / counts))


def _arm_weights(dual: Dual, point: Iterate, delta: float) -> ArmWeights:
    weights = dual.base * point.weights / point.mass
    slope = dual.slopes(point)
    slopes = weights if slope is point.weights else dual.base * slope / point.mass
    ratio = partial(tilted_ratio, dual.loss, point.theta, point.offset, 1 / point.mass)
    return replace(solution_at(point, delta, weights, slopes), ratio=ratio)


def solution_at(point: Iterate, delta: float, weights: Array, slopes: Array) -> ArmWeights:
    """Return an arm's solution at the point where the solver stopped."""
    sensitivity = gap = None
    if length := norm(point.theta):
        gap = (point.gradient - point.radius / length * point.theta) / point.mass
        sensitivity = Calibration(slopes, point.radius / (length * point.mass))
    elif point.radius <= TOLERANCE * point.mass:
        # This sample needed no reweighting, but the variance must allow for samples that would.
        sensitivity = Calibration(slopes, 0.0)
    return ArmWeights(weights, sensitivity, point.theta, delta, converged(point), gap=gap)


def _along_radius(dual: Dual, start: Array | None = None) -> Callable[[float], ArmWeights]:
    """Return a function that solves at any log √δ, each time from the last solution."""

    def solve_at(log_radius: float) -> ArmWeights:
        nonlocal start
        point = solve(replace(dual, radius=math.exp(log_radius)), start)
        start = point.theta
        return _arm_weights(dual, point, point.radius**2)

    return solve_at


def _to_size(
    dual: Dual, closest: ArmWeights, min_ess: float, counts: Array, name: str
) -> ArmWeights:
    """Raise δ from that of the ``closest`` balance, until ``min_ess`` effective rows remain."""
    from scipy.optimize import brentq

    if _effective(closest.weights, counts) >= min_ess:
        return closest
    max_ess = most_effective_rows(dual, counts)
    if min_ess > max_ess * (1 + 1e-9):
        raise too_few_rows(min_ess, max_ess, counts.sum(), name)
    solve_at = _along_radius(dual, closest.theta)
    goal = min_ess * (1 + 1e-8)
    low = math.log(closest.delta) / 2
    high = math.log(max(idle_radius(dual), LEAST_RADIUS))
    if goal >= max_ess:
        return solve_at(high)
    known_sizes = {low: _effective(closest.weights, counts), high: max_ess}

    def surplus(log_radius: float) -> float:
        size = known_sizes.get(log_radius) or _effective(solve_at(log_radius).weights, counts)
        return math.log(size / goal)

    return solve_at(brentq(surplus, low, high, xtol=1e-10))


def too_few_rows(min_ess: float, max_ess: float, rows: float, name: str) -> InfeasibleError:
    """Return the error for a ``min_ess`` above the most effective rows that an arm can have."""
    size = f"{rows:,.0f} rows"
    if max_ess < rows * (1 - 1e-9):
        size = f"{max_ess:,.1f} effective rows, of {size}, before any balancing"
    return InfeasibleError(
        f"min_ess={min_ess:g} cannot be met for {name}, which has {size}. Give a min_ess of at "
        f"most {math.floor(max_ess + 1e-6)}."
    )


def _to_bound(dual: Dual, bound: float, name: str) -> ArmWeights:
    """Find the δ at which GMIM equals the bound. GMIM falls as δ falls."""
    from scipy.optimize import brentq

    solve_at = _along_radius(dual)
    excesses: dict[float, float] = {}

    def excess(log_radius: float) -> float:
        if log_radius not in excesses:
            solution = solve_at(log_radius)
            ratio = max(gmim(dual.points, solution.weights), 1e-300) / bound
            excesses[log_radius] = math.log(ratio) if solution.converged else math.inf
        return excesses[log_radius]

    high = math.log(max(idle_radius(dual), LEAST_RADIUS))
    if excess(high) <= 0:
        return solve_at(high)
    low = high - excess(high) / 2
    stride = 1.0
    while excess(low) > 0:
        solver_failed = excess(low) == math.inf or low < math.log(LEAST_RADIUS)
        # The least attainable GMIM is costly, so it is computed only once a few steps fail.
        if solver_failed or (stride == 8 and _least_gmim(dual) >= bound):
            raise _infeasible(dual, name, f"A GMIM of at most {bound:.4g}", bound)
        high, low = low, low - stride
        stride *= 2
    return solve_at(brentq(excess, low, high, xtol=1e-10))


def _least_gmim(dual: Dual) -> float:
    capped = isinstance(dual, CappedDual)
    return norm(limiting_gap(dual) if capped else nearest_gap(dual.points)) ** 2


def _infeasible(dual: Dual, name: str, goal: str, bound: float = 0) -> InfeasibleError:
    if isinstance(dual, CappedDual):
        name += " under max_weight="
    return infeasible(_least_gmim(dual), name, goal, bound)


def infeasible(least_gmim: float, name: str, goal: str, bound: float = 0) -> InfeasibleError:
    """Return the error for a goal that an arm, with this ``least_gmim``, cannot reach."""
    reason = "the target lies outside what its rows can average to"
    if least_gmim < bound or least_gmim < 1e-20:
        reason = "this loss cannot get so near the edge of what its rows can average to"
    return InfeasibleError(
        f"{goal} is infeasible for {name}: {reason}. The least attainable GMIM is "
        f"{least_gmim:.4g}. Use method='mb' with the default delta, which comes as near "
        "as is practical, or balance fewer terms.",
        least_gmim,
    )
