"""Damped Newton for the dual: the one solver behind every method.

With many rows the Hessian is the cost. It then comes from a subsample, and BFGS
updates carry it on for as long as the error falls quickly. Gradients always use every
row, so the answer is the same; when progress slows, full Newton takes over.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from mbpandas.parallel import step_done
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.dual import Dual, Hessian, Iterate, Objective, norm

TOLERANCE = 1e-9
# When rounding stops the descent, an error this small still counts as converged.
ACCEPTABLE = 1e-7
MAX_STEPS = 500
ARMIJO = 1e-4
# Keeps the Hessian invertible under collinear columns, at the size of its rounding.
DAMPINGS = (1e-14, 1e-10, 1e-6)
SKETCHES = 2
# On wide data, cheap steps come first: at most this many, down to this error.
CHEAP_STEPS, NEAR, MEMORY = 200, 0.02, 30


def solve(dual: Objective, start: Array | None = None) -> Iterate:
    """Minimise the dual, from ``start`` if that beats θ = 0."""
    columns = dual.columns
    plain = (
        isinstance(dual, Dual) and dual.linear is None and not (dual.points.coded or dual.wide)
    )
    if isinstance(dual, Dual) and plain and columns > len(dual.base):
        return _solve_in_row_space(dual, start)
    # Trial steps may overflow. The line search rejects them.
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        if start is not None and start.any():
            warm = dual.at(start)
            if warm.value < dual.idle_value:
                solution = _descend(dual, warm)
                if converged(solution) or solution.refutes:
                    return solution
        origin = dual.at(np.zeros(columns))
        if norm(origin.gradient) <= dual.radius + TOLERANCE * origin.mass:
            return replace(origin, gradient=np.zeros(columns))
        return _descend(dual, _leave_origin(dual, origin))


def converged(point: Iterate) -> bool:
    """Tell whether the optimality conditions hold."""
    return bool(point.error <= ACCEPTABLE)


def _descend(dual: Objective, point: Iterate) -> Iterate:
    if dual.wide and dual.radius:
        point = _limited_memory(dual, point)
    if dual.sketch_size:
        for _ in range(SKETCHES):
            point = _quasi_newton(dual, point)
    for _ in range(MAX_STEPS):
        if _finished(point):
            break
        moved = _line_search(dual, point, newton_step(dual.hessian(point), point.gradient))
        # Past this point rounding, not the distance left, sets the error.
        if moved is None or (converged(point) and moved.error >= point.error):
            break
        point = moved
    return point


def _finished(point: Iterate) -> bool:
    return point.error <= TOLERANCE or point.refutes


def _quasi_newton(dual: Objective, point: Iterate) -> Iterate:
    """Descend with one sketched Hessian and its BFGS updates, while that goes quickly."""
    if _finished(point):
        return point
    hessian = np.asarray(dual.hessian(point, dual.sketch_size))
    inverse, slow = np.linalg.inv(_damped(hessian, point.gradient, 1e-10)), 0
    while slow < 2 and not _finished(point):
        moved = _line_search(dual, point, -inverse @ point.gradient)
        if moved is None:
            break
        slow += not moved.error < 0.4 * point.error
        inverse = bfgs_update(
            inverse, moved.theta - point.theta, moved.gradient - point.gradient
        )
        point = moved
    return point


def _limited_memory(dual: Objective, point: Iterate) -> Iterate:
    """Take L-BFGS steps on the objective's logarithm, which is free of the weights' scale."""
    pairs: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    for _ in range(CHEAP_STEPS):
        if not (point.error > NEAR and point.value > 0):
            break
        step, shares = -point.gradient / point.value, []
        for moved, change in reversed(pairs):
            shares.append(moved @ step / (moved @ change))
            step -= shares[-1] * change
        step *= np.divide(*(v @ pairs[-1][1] for v in pairs[-1])) if pairs else 0.1 / norm(step)
        for (moved, change), share in zip(pairs, reversed(shares), strict=True):
            step += (share - change @ step / (moved @ change)) * moved
        if (lower := _line_search(dual, point, step)) is None or not lower.value > 0:
            break
        moved, change = (
            lower.theta - point.theta,
            lower.gradient / lower.value - point.gradient / point.value,
        )
        if moved @ change > 0:
            pairs.append((moved, change))
        point = lower
    return point


def _leave_origin(dual: Objective, origin: Iterate) -> Iterate:
    """Step off the penalty's kink. Descent never leads back to it."""
    gradient = origin.gradient
    hessian = dual.hessian(origin, 2_000 + 10 * len(gradient) if dual.sketch_size else None)
    surplus = gradient * (1 - dual.radius / norm(gradient))
    along = (
        hessian.along(gradient)
        if not isinstance(hessian, np.ndarray)
        else gradient @ hessian @ gradient
    )
    steepest = -surplus * (gradient @ gradient) / (along + 1e-300)
    bend = dual.radius / max(norm(steepest), 1e-300)
    for step in newton_step(hessian, surplus, bend), steepest:
        kinked = replace(origin, gradient=gradient + dual.radius * step / norm(step))
        if moved := _line_search(dual, kinked, step):
            return moved
    return origin


def _damped(hessian: Array, gradient: Array, damping: float, shift: float = 0.0) -> Array:
    damped = hessian.copy()
    damped.flat[:: len(gradient) + 1] += shift + damping * max(
        hessian.trace(), 1e-6 * norm(gradient)
    )
    return damped


def newton_step(hessian: Hessian, gradient: Array, shift: float = 0.0) -> Array:
    """Return a step that descends, even where the Hessian plus ``shift`` is singular."""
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
    size = (
        hessian.mass * len(gradient) if not isinstance(hessian, np.ndarray) else hessian.trace()
    )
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
        # Near the optimum, values differ by less than their rounding. Gradients do not.
        if abs(change) <= noise and norm(trial.gradient) < norm(point.gradient):
            return trial
        if -length * slope < 1e-3 * noise and attempt > 3:
            break
        length *= 0.5 if change < -10 * length * slope else 0.1
    return None


def _extend(dual: Objective, point: Iterate, step: Array) -> Iterate:
    """Lengthen a step that still runs downhill.

    Outside the hull the weights' sum must shrink by many orders of magnitude, and a
    Newton step on exp gains only one unit of the exponent.
    """
    for _ in range(3):
        trial = dual.at(point.theta + step)
        if not (trial.value < point.value and trial.gradient @ step < 0):
            break
        point, step = trial, 2 * step
    return point


def bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """Make an inverse Hessian, or a stack of them, agree with the last change of gradient."""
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
