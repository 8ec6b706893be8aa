"""Minimise a dual plus an ℓ1 penalty, by Newton steps on the coefficients that are not 0.

The first coefficient is an intercept, and is free. A penalty λ‖θ‖₁ leaves every column's gap
within λ, and a penalty κ‖θ‖₁²/2 makes that bound κ‖θ‖₁.
"""

from __future__ import annotations

import numpy as np

from mbpandas.utils.parallel import step_done
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.dual import Dual, Iterate, norm
from mbpandas.weighting.solver.newton import ARMIJO, TOLERANCE, newton_step

MAX_STEPS = 2_000
# A step may free this many coefficients, or half as many as are free already.
LEAST_ADDED = 4


def with_intercept(points: Points) -> Array:
    """Return the rows [1, z]."""
    return np.column_stack([np.ones(points.shape[0]), points.dense()])


def solve_l1(
    smooth: Dual,
    start: Array,
    penalty: float,
    squared: float = 0.0,
    tolerance: float = TOLERANCE,
    steps: int = MAX_STEPS,
) -> tuple[Iterate, bool]:
    """Return the last iterate, and whether it is optimal. ``squared`` is κ."""

    def total(point: Iterate) -> float:
        length = np.abs(point.theta[1:]).sum()
        return point.value + penalty * length + squared * length**2 / 2

    with np.errstate(over="ignore", invalid="ignore"):  # The line search rejects overflows.
        point = smooth.at(start)
        for _ in range(steps):
            step_done()
            theta = point.theta
            bound = penalty + squared * np.abs(theta[1:]).sum()
            signs = np.append(0, np.sign(theta[1:]))
            free = np.append(True, signs[1:] != 0)
            error = norm((point.gradient + bound * signs)[free])
            excess = np.where(free, 0, np.abs(point.gradient) - bound)
            if error <= tolerance and excess.max() <= 2 * tolerance:
                return point, True
            most_added = max(LEAST_ADDED, np.count_nonzero(free) // 2)
            worst = np.argsort(-excess)[:most_added]
            worst = worst[excess[worst] > max(error / 2, 2 * tolerance)]
            signs[worst] = -np.sign(point.gradient[worst])
            gradient = point.gradient + bound * signs
            step = _step(smooth, point, gradient, signs, squared)
            # The constraints on all levels of a factor cannot bind at once. The Hessian is then
            # singular and the step very long, so it is cut where a coefficient first reaches 0.
            to_zero = np.divide(
                -theta, step, np.full(len(step), np.inf), where=step * signs < 0
            )
            first_zero = to_zero.min()
            length = 1.0
            for attempt in range(80):
                trial = smooth.at(np.where(to_zero <= length, 0.0, theta + length * step))
                required_change = min(ARMIJO * gradient @ (trial.theta - theta), 0)
                if total(trial) - total(point) <= required_change + 1e-14 * (1 + norm(theta)):
                    break
                length = min(length / 2, first_zero) if attempt else length / 2
            else:
                break
            point = trial
    return point, False


def _step(smooth: Dual, point: Iterate, gradient: Array, signs: Array, squared: float) -> Array:
    """Return Newton's step. A coefficient at 0 that would take the wrong sign stays there."""
    places = np.append(0, np.flatnonzero(signs))
    hessian = smooth.points.select(places).gram(smooth.base * smooth.slopes(point))
    hessian += squared * np.outer(signs[places], signs[places])
    while True:
        moves = newton_step(hessian, gradient[places])
        kept = (point.theta[places] != 0) | (moves * signs[places] >= 0)
        if kept.all():
            step = np.zeros(len(signs))
            step[places] = moves
            return step
        places, hessian = places[kept], hessian[kept][:, kept]
