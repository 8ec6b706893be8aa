"""Minimise the dual by Newton's method with a line search.

With many rows, forming the Hessian dominates the cost. It is then estimated from a subsample
and refined by BFGS updates for as long as the error falls quickly, after which full Newton
steps take over. Gradients always use every row, so the solution is the same.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from mbpandas.utils.parallel import step_done
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.dual import Dual, Hessian, Iterate, Objective, norm

# The solver stops once `Iterate.error` is this small, or else after MAX_STEPS Newton steps.
TOLERANCE = 1e-9
# When rounding stops the descent, an error this small still counts as converged.
ACCEPTABLE = 1e-7
MAX_STEPS = 500
# The line search accepts a step that achieves this fraction of the predicted decrease.
ARMIJO = 1e-4
# These relative ridges are tried in turn, since collinear columns make the Hessian singular.
DAMPINGS = (1e-14, 1e-10, 1e-6)
# At most this many subsampled Hessians are used before full Newton steps.
SUBSAMPLED_HESSIANS = 2
# Wide data start with L-BFGS, for at most LBFGS_STEPS steps or until the error is LBFGS_ERROR.
LBFGS_STEPS = 200
LBFGS_ERROR = 0.02
LBFGS_MEMORY = 30


def solve(dual: Objective, start: Array | None = None) -> Iterate:
    """Minimise the dual, from ``start`` if its objective is lower than that at θ = 0."""
    columns = dual.columns
    if isinstance(dual, Dual) and columns > len(dual.base):
        has_fast_hessian = dual.points.coded or dual.wide
        if dual.linear is None and not has_fast_hessian:
            return _solve_in_row_space(dual, start)
    # Trial steps may overflow. The line search rejects them.
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        if start is not None and start.any():
            warm = dual.at(start)
            if warm.value < dual.idle_value:
                solution = descend(dual, warm)
                if converged(solution) or solution.proves_infeasible:
                    return solution
        origin = dual.at(np.zeros(columns))
        if norm(origin.gradient) <= dual.radius + TOLERANCE * origin.mass:
            return replace(origin, gradient=np.zeros(columns))
        return descend(dual, _leave_origin(dual, origin))


def converged(point: Iterate) -> bool:
    """Tell whether the optimality conditions hold."""
    return bool(point.error <= ACCEPTABLE)


def descend(dual: Objective, point: Iterate) -> Iterate:
    """Minimise from a point at which the objective is differentiable."""
    if dual.wide and dual.radius:
        point = _lbfgs(dual, point)
    if dual.sketch_size:
        for _ in range(SUBSAMPLED_HESSIANS):
            point = _quasi_newton(dual, point)
    for _ in range(MAX_STEPS):
        if _finished(point):
            break
        moved = _line_search(dual, point, newton_step(dual.hessian(point), point.gradient))
        # Once a step no longer helps, the remaining error is due to rounding.
        if moved is None or (converged(point) and moved.error >= point.error):
            break
        point = moved
    return point


def _finished(point: Iterate) -> bool:
    return point.error <= TOLERANCE or point.proves_infeasible


def _quasi_newton(dual: Objective, point: Iterate) -> Iterate:
    """Take BFGS steps from one subsampled Hessian, for as long as the error falls quickly."""
    if _finished(point):
        return point
    hessian = np.asarray(dual.hessian(point, dual.sketch_size))
    inverse = np.linalg.inv(_damped(hessian, point.gradient, 1e-10))
    slow_steps = 0
    while slow_steps < 2 and not _finished(point):
        moved = _line_search(dual, point, -inverse @ point.gradient)
        if moved is None:
            break
        if not moved.error < 0.4 * point.error:
            slow_steps += 1
        inverse = bfgs_update(
            inverse, moved.theta - point.theta, moved.gradient - point.gradient
        )
        point = moved
    return point


def _lbfgs(dual: Objective, point: Iterate) -> Iterate:
    """Take L-BFGS steps on the objective's logarithm, which is free of the weights' scale."""
    pairs: deque[tuple[Array, Array]] = deque(maxlen=LBFGS_MEMORY)
    for _ in range(LBFGS_STEPS):
        if not (point.error > LBFGS_ERROR and point.value > 0):
            break
        step = _lbfgs_step(point.gradient / point.value, pairs)
        lower = _line_search(dual, point, step)
        if lower is None or not lower.value > 0:
            break
        theta_change = lower.theta - point.theta
        gradient_change = lower.gradient / lower.value - point.gradient / point.value
        if theta_change @ gradient_change > 0:
            pairs.append((theta_change, gradient_change))
        point = lower
    return point


def _lbfgs_step(gradient: Array, pairs: deque[tuple[Array, Array]]) -> Array:
    """Run the two-loop recursion on the recent changes in θ and in the gradient."""
    step = -gradient
    if not pairs:
        return step * (0.1 / norm(step))
    alphas = []
    for theta_change, gradient_change in reversed(pairs):
        alpha = theta_change @ step / (theta_change @ gradient_change)
        step -= alpha * gradient_change
        alphas.append(alpha)
    theta_change, gradient_change = pairs[-1]
    step *= (theta_change @ gradient_change) / (gradient_change @ gradient_change)
    for (theta_change, gradient_change), alpha in zip(pairs, reversed(alphas), strict=True):
        beta = gradient_change @ step / (theta_change @ gradient_change)
        step += (alpha - beta) * theta_change
    return step


def _leave_origin(dual: Objective, origin: Iterate) -> Iterate:
    """Take a first step from θ = 0, where ‖θ‖ is not differentiable. Descent never returns."""
    gradient = origin.gradient
    sample_size = 2_000 + 10 * len(gradient) if dual.sketch_size else None
    hessian = dual.hessian(origin, sample_size)
    surplus = gradient * (1 - dual.radius / norm(gradient))
    if isinstance(hessian, np.ndarray):
        curvature = gradient @ hessian @ gradient
    else:
        curvature = hessian.along(gradient)
    steepest = -surplus * (gradient @ gradient) / (curvature + 1e-300)
    shift = dual.radius / max(norm(steepest), 1e-300)
    for step in newton_step(hessian, surplus, shift), steepest:
        # Along a step from 0, the penalty has the gradient that it has at the step's end.
        start = replace(origin, gradient=gradient + dual.radius * step / norm(step))
        if moved := _line_search(dual, start, step):
            return moved
    return origin


def _damped(hessian: Array, gradient: Array, damping: float, shift: float = 0.0) -> Array:
    size = max(hessian.trace(), 1e-6 * norm(gradient))
    damped = hessian.copy()
    damped.flat[:: len(gradient) + 1] += shift + damping * size
    return damped


def newton_step(hessian: Hessian, gradient: Array, shift: float = 0.0) -> Array:
    """Return a descent direction, even where the Hessian plus ``shift`` is singular."""
    for damping in DAMPINGS:
        if not isinstance(hessian, np.ndarray):
            step = hessian.solved(-gradient, shift + damping * hessian.mass)
        else:
            try:
                step = np.linalg.solve(_damped(hessian, gradient, damping, shift), -gradient)
            except np.linalg.LinAlgError:
                continue
        if step @ gradient < 0:
            return step
    size = hessian.trace() if isinstance(hessian, np.ndarray) else hessian.mass * len(gradient)
    return -gradient / max(size, norm(gradient))


def _line_search(dual: Objective, point: Iterate, step: Array) -> Iterate | None:
    """Return a lower point along ``step``, or None if there is none."""
    step_done()
    slope = point.gradient @ step
    if not slope < 0:
        return None
    noise = 1e-14 * (abs(point.value) + point.mass * (1 + norm(point.theta)))
    length = 1.0
    for attempt in range(80):
        trial = dual.at(point.theta + length * step)
        change = trial.value - point.value
        if change <= ARMIJO * length * slope:
            steep = attempt == 0 and trial.gradient @ step < 0.3 * slope
            return _extend(dual, trial, step) if steep else trial
        # Near the optimum, rounding hides changes in the objective, so the gradient decides.
        if abs(change) <= noise and norm(trial.gradient) < norm(point.gradient):
            return trial
        if -length * slope < 1e-3 * noise and attempt > 3:
            break
        length *= 0.5 if change < -10 * length * slope else 0.1
    return None


def _extend(dual: Objective, point: Iterate, step: Array) -> Iterate:
    """Lengthen a step while the objective keeps falling.

    If the target is outside the rows' convex hull, the weights' sum must shrink by many orders
    of magnitude, but a Newton step on exp lowers the exponent by only about 1.
    """
    for _ in range(3):
        trial = dual.at(point.theta + step)
        if not (trial.value < point.value and trial.gradient @ step < 0):
            break
        point, step = trial, 2 * step
    return point


def bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """Apply the BFGS update to an inverse Hessian, or to a stack of them."""
    predicted = (inverse @ change[..., None])[..., 0]
    curvature = (step * change).sum(axis=-1, keepdims=True)
    rate = 1 / np.where(curvature > 0, curvature, np.inf)
    stretch = 1 + rate * (predicted * change).sum(axis=-1, keepdims=True)
    half = rate * (stretch * step / 2 - predicted)
    return inverse + np.stack([step, half], axis=-1) @ np.stack([half, step], axis=-2)


def _solve_in_row_space(dual: Dual, start: Array | None) -> Iterate:
    """With K > n, θ lies in the span of the rows: solve in n dimensions."""
    axes, triangle = np.linalg.qr(dual.points.dense().T)
    reduced = replace(dual, points=Points.of(triangle.T))
    point = solve(reduced, None if start is None else start @ axes)
    return replace(point, theta=axes @ point.theta, gradient=axes @ point.gradient)
