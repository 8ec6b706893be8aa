"""High-dimensional balancing: each arm balances only the most imbalanced columns.

The paper chooses the number j of columns by eye, at a kink in the plot of GMIM / j. The kink is
where exact balance stops being feasible, so bisection finds it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Settings

# j columns count as exactly balanced if GMIM / j is below this, under the default settings.
KINK = 1e-6
DEFAULTS = Settings()


def rank_columns(problem: Problem) -> Array:
    """Order the columns by ASMD, largest first.

    The range of the arms' and the target's means is the ASMD for two arms, and
    extends it to more arms and to other targets.
    """
    arms = range(len(problem.arms))
    gaps = [problem.points(arm).total(problem.shares(arm)) for arm in arms]
    spread = np.ptp([*gaps, np.zeros_like(problem.target)], axis=0)
    return np.argsort(-spread, kind="stable")


def gmim_per_column(problem: Problem, arm: int, columns: Array) -> float:
    """Return GMIM / j after balancing an arm on the j given columns."""
    arm_weights = mb.weigh_arm(problem, arm, DEFAULTS, columns=columns)
    return mb.gmim(problem.points(arm).select(columns), arm_weights.weights) / len(columns)


def selection_curve(problem: Problem, arm: int, chosen: int) -> tuple[Array, Array]:
    """Return counts j and GMIM / j: every j up to well past ``chosen``, then fewer."""
    ranking = rank_columns(problem)
    dense = min(max(2 * chosen, 100), len(ranking))
    sparse = np.geomspace(dense, len(ranking), 20).round().astype(int)
    counts = np.union1d(np.arange(1, dense + 1), sparse)
    return counts, np.array([gmim_per_column(problem, arm, ranking[:j]) for j in counts])


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Select columns for one arm, and balance it on them."""
    ranking = rank_columns(problem)
    count = settings.n_columns or _kink(problem, arm, ranking)
    selected = ranking[:count]
    arm_weights = mb.weigh_arm(problem, arm, settings, columns=selected)
    return on_all_columns(arm_weights, selected, len(ranking))


def on_all_columns(solution: ArmWeights, selected: Array, width: int) -> ArmWeights:
    """Restate a solution on the ``selected`` columns as one on all."""
    theta = np.zeros(width)
    theta[selected] = solution.theta
    sensitivity = solution.sensitivity
    if isinstance(sensitivity, Calibration):
        sensitivity = replace(sensitivity, columns=selected)
    ratio = None
    if solution.ratio is not None:
        ratio = partial(_on_some, solution.ratio, selected)
    return replace(
        solution, theta=theta, sensitivity=sensitivity, selected=selected, gap=None, ratio=ratio
    )


def _on_some(ratio: Callable[[Points], Array], columns: Array, points: Points) -> Array:
    return ratio(points.select(columns))


def _kink(problem: Problem, arm: int, ranking: Array) -> int:
    """Return how many of the top-ranked columns can be balanced exactly, and at least 1."""

    def balances(count: int) -> bool:
        return gmim_per_column(problem, arm, ranking[:count]) < KINK

    # Doubling first keeps the solves small, since the kink tends to come early.
    low = 1
    high = min(16, len(ranking))
    while balances(high):
        if high == len(ranking):
            return high
        low = high
        high = min(2 * high, len(ranking))
    while high - low > 1:
        middle = (low + high) // 2
        if balances(middle):
            low = middle
        else:
            high = middle
    return low
