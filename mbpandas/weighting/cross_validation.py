"""Choose an ℓ1 penalty by cross-validation, on folds that do not depend on the rows' order."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.solver.dual import Dual, Iterate
from mbpandas.weighting.solver.l1 import solve_l1

T = TypeVar("T")

FOLDS = 5
# The penalties tried, as fractions of the least one that keeps every slope at 0.
GRID = 0.75 ** np.arange(25)
# The search down the grid ends this many penalties after the best.
PATIENCE = 3
# A fold's fit needs only a few digits. If it takes longer, its penalty allows no solution.
FOLD_TOLERANCE, FOLD_STEPS = 1e-5, 40


def folds_of(points: Points, *ties: Array, cluster: Array | None = None) -> Array:
    """Deal rows, or whole clusters, to the folds in order of their distance from the target.

    ``ties`` order the rows that are alike in z.
    """
    lengths = np.concatenate(
        [(points.take(b).dense() ** 2).sum(axis=1) for b in points.blocks()]
    )
    keys = [*ties, points.scores(np.log(2 + np.arange(points.shape[1]))), lengths]
    codes = np.arange(len(lengths))
    if cluster is not None and np.ptp(cluster) > 0:
        codes = np.unique(cluster, return_inverse=True)[1]
        keys = [np.bincount(codes, key) / np.bincount(codes) for key in keys]
    # Rounding keeps the last digits of a sum from deciding the order.
    order = np.lexsort([(key / (np.abs(key).max() or 1)).round(9) for key in keys])
    return (np.argsort(order) % FOLDS)[codes]


def least_error(errors: Iterable[tuple[float, T]]) -> tuple[int, T]:
    """Return the place on the grid with the least error, and what came with it."""
    seen = []
    for error, found in errors:
        seen.append((error, found))
        if len(seen) > (best := int(np.argmin([error for error, _ in seen]))) + PATIENCE:
            break
    return best, seen[best][1]


def cross_validated(
    dual_on: Callable[[list[Array]], Dual], folds: list[Array], intercept: float
) -> tuple[Iterate, float, bool]:
    """Minimise a loss plus λ‖θ‖₁. Return the solution, λ, and whether it converged.

    ``dual_on`` gives the loss on the rows that a mask picks from each group of ``folds``, and
    ``intercept`` minimises it without slopes. A group of one row is never held out.
    """
    whole = dual_on([each >= 0 for each in folds])
    start = np.append(intercept, np.zeros(whole.columns - 1))
    penalties = GRID * np.abs(whole.at(start).gradient[1:]).max()
    count = min((each.max() + 1 for each in folds if each.any()), default=0)
    splits = [
        [
            dual_on([((each % count == fold) == held) | (not each.any()) for each in folds])
            for held in (False, True)
        ]
        for fold in range(count)
    ]

    def errors() -> Iterable[tuple[float, Array]]:
        thetas = [start] * count
        for place, penalty in enumerate(penalties):
            for fold, (train, _) in enumerate(splits):
                point, solved = solve_l1(
                    train, thetas[fold], penalty, 0, FOLD_TOLERANCE, FOLD_STEPS
                )
                if not solved:
                    yield from [(np.inf, start)] * (not place)
                    return
                thetas[fold] = point.theta
            pairs = zip(splits, thetas, strict=True)
            yield sum(held.at(theta).value for (_, held), theta in pairs), thetas[0]

    best, near = least_error(errors()) if count else (0, start)
    point, solved = solve_l1(whole, near, penalties[best])
    return point, float(penalties[best]), solved
