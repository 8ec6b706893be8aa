"""Bootstrap draws, as the count or fractional weight that each row receives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.sample import Array, Rows
from mbpandas.weighting.whole_sample import Weighting

MAX_REDRAWS = 500


def _pairs(rng: np.random.Generator, size: int, units: int) -> Array:
    counts = np.empty((size, units))
    # Counting a few replicates at a time keeps the tallies in cache.
    step = max(30_000 // units, 1)
    for start in range(0, size, step):
        block = counts[start : start + step]
        drawn = rng.integers(units, size=block.shape)
        drawn += units * np.arange(len(block))[:, None]
        block[:] = np.bincount(drawn.ravel(), minlength=block.size).reshape(block.shape)
    return counts


def _fractional(rng: np.random.Generator, size: int, units: int) -> Array:
    return rng.standard_exponential((size, units))


KINDS: dict[str, Callable[[np.random.Generator, int, int], Array]] = {
    "pairs": _pairs,
    "fractional": _fractional,
}


def draw(
    rng: np.random.Generator,
    size: int,
    kind: str,
    weighting: Weighting,
    cluster: Array | None,
    target_cluster: Array | None = None,
) -> tuple[Array, Array]:
    """Draw counts for the sample's rows (size, n) and for the target's rows.

    Rows are drawn from the whole sample, not arm by arm: the arms' sizes are random
    too, and fixing them would understate the variance. A draw that empties an arm or
    the target, in any stratum, is made again.
    """
    pooled = weighting.plain
    cells, target_cells = _cells(weighting)
    if pooled.outside is None:
        counts = _fill(rng, size, kind, len(pooled.base), cluster, cells + target_cells)
        return counts, counts
    counts = _fill(rng, size, kind, len(pooled.base), cluster, cells)
    return counts, _fill(rng, size, kind, len(pooled.outside), target_cluster, target_cells)


def _cells(weighting: Weighting) -> tuple[list[Rows], list[Rows]]:
    """Return the groups of rows that must not be empty: the arms', and the target's."""
    cells: list[Rows] = []
    target_cells: list[Rows] = []
    for part in weighting.parts:
        problem, rows, target_rows = part.weighting.plain, part.rows, part.target_rows
        cells += [arm if isinstance(rows, slice) else rows[arm] for arm in problem.arms]
        if problem.focal is None and problem.target_base is not problem.base:
            members = np.flatnonzero(problem.target_base)
            whole = isinstance(target_rows, slice)
            target_cells.append(members if whole else np.asarray(target_rows)[members])
    return cells, target_cells


def _fill(
    rng: np.random.Generator,
    size: int,
    kind: str,
    rows: int,
    cluster: Array | None,
    cells: list[Rows],
) -> Array:
    def attempt(size: int) -> tuple[Array, Array]:
        if cluster is None:
            counts = KINDS[kind](rng, size, rows)
        else:
            counts = KINDS[kind](rng, size, int(cluster.max()) + 1)[:, cluster]
        empty = np.any([counts[:, cell].sum(axis=1) == 0 for cell in cells], axis=0)
        return counts, np.flatnonzero(empty)

    counts, pending = attempt(size)
    for _ in range(MAX_REDRAWS):
        if not pending.size:
            return counts
        counts[pending], again = attempt(len(pending))
        pending = pending[again]
    raise BalancingError(
        "Nearly every resample leaves an arm of some stratum without rows. Use "
        "kind='fractional', which keeps every row, or merge the smallest strata."
    )
