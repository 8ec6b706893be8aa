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
FOLD_TOLERANCE = 1e-5
FOLD_STEPS = 40


def folds_of(points: Points, *ties: Array, cluster: Array | None = None) -> Array:
    """Deal rows, or whole clusters, to the folds in order of their distance from the target.

    ``ties`` order the rows that are alike in z.
    """
    lengths = np.concatenate(
        [(points.take(block).dense() ** 2).sum(axis=1) for block in points.blocks()]
    )
    # Rows at the same distance are told apart by their score along a fixed direction.
    direction = np.log(2 + np.arange(points.shape[1]))
    keys = [*ties, points.scores(direction), lengths]
    codes = np.arange(len(lengths))
    if cluster is not None and np.ptp(cluster) > 0:
        codes = np.unique(cluster, return_inverse=True)[1]
        keys = [np.bincount(codes, key) / np.bincount(codes) for key in keys]
    # Rounding keeps the last digits of a sum from deciding the order.
    order = np.lexsort([(key / (np.abs(key).max() or 1)).round(9) for key in keys])
    return (np.argsort(order) % FOLDS)[codes]


def least_error(errors: Iterable[tuple[float, T]]) -> tuple[int, T]:
    """Return the place on the grid with the least error, and what came with it."""
    seen_errors, results = [], []
    for error, result in errors:
        seen_errors.append(error)
        results.append(result)
        best = int(np.argmin(seen_errors))
        if len(seen_errors) > best + PATIENCE:
            break
    return best, results[best]


def cross_validated(
    dual_on: Callable[[list[Array]], Dual], folds: list[Array], intercept: float
) -> tuple[Iterate, float, bool]:
    """Minimise a loss plus λ‖θ‖₁. Return the solution, λ, and whether it converged.

    ``dual_on`` gives the loss on the rows that a mask picks from each group of ``folds``, and
    ``intercept`` minimises it without slopes. A group of one row is never held out.
    """
    whole = dual_on([group >= 0 for group in folds])
    start = np.append(intercept, np.zeros(whole.columns - 1))
    penalties = GRID * np.abs(whole.at(start).gradient[1:]).max()
    fold_count = min((group.max() + 1 for group in folds if group.any()), default=0)

    def split(fold: int) -> tuple[Dual, Dual]:
        """Return the losses on the training rows and on the held-out rows."""
        training, held_out = [], []
        for group in folds:
            in_fold = group % fold_count == fold
            never_split = not group.any()
            training.append(~in_fold | never_split)
            held_out.append(in_fold | never_split)
        return dual_on(training), dual_on(held_out)

    splits = [split(fold) for fold in range(fold_count)]

    def errors() -> Iterable[tuple[float, Array]]:
        thetas = [start] * fold_count
        for place, penalty in enumerate(penalties):
            for fold, (training, _) in enumerate(splits):
                point, solved = solve_l1(
                    training, thetas[fold], penalty, 0, FOLD_TOLERANCE, FOLD_STEPS
                )
                if not solved:
                    if place == 0:  # There must be at least one penalty to choose from.
                        yield np.inf, start
                    return
                thetas[fold] = point.theta
            pairs = zip(splits, thetas, strict=True)
            error = sum(held_out.at(theta).value for (_, held_out), theta in pairs)
            yield error, thetas[0]

    best, warm_start = least_error(errors()) if fold_count else (0, start)
    point, solved = solve_l1(whole, warm_start, penalties[best])
    return point, float(penalties[best]), solved
