"""Bootstrap draws, as the count or fractional weight that each row receives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array, Rows, Sample, Survey
from mbpandas.weighting.strata import Weighting

# A replicate that leaves an arm or the target empty is redrawn at most this many times.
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


@dataclass(frozen=True, eq=False)
class Plan:
    """The kind of resampling, and the clusters of the sample and of an external target."""

    kind: str
    clusters: tuple[Array, ...] = ()
    target_clusters: tuple[Array, ...] = ()
    exact_target: bool = False
    survey: Survey | None = None
    shared_target: bool = False  # its rows follow the sample's in `clusters` and `survey`


def plan_of(sample: Sample, kind: str) -> Plan:
    """Return the plan that follows a sample's design."""
    if sample.survey is not None and kind != "pairs":
        raise BalancingError(
            f"kind={kind!r} does not go with design_strata= or fpc=. Use 'pairs'."
        )
    external = sample.external
    if external is not None and external.shared:
        units = sample.all_units()
        survey = sample.survey and replace(sample.survey, unit=units[0])
        return Plan(kind, units, survey=survey, shared_target=True)
    clusters = tuple(codes for codes in (sample.cluster, sample.crossed) if codes is not None)
    target_clusters = (
        () if external is None or external.cluster is None else (external.cluster,)
    )
    exact_target = bool(external and external.exact)
    return Plan(kind, clusters, target_clusters, exact_target, sample.survey)


def draw(
    rng: np.random.Generator, size: int, plan: Plan, weighting: Weighting
) -> tuple[Array, Array]:
    """Draw counts for the sample's rows (size, n) and for the target's rows.

    Rows are drawn from the whole sample, not arm by arm: the arms' sizes are random
    too, and fixing them would understate the variance. A draw that empties an arm or
    the target, in any stratum, is made again.
    """
    pooled = weighting.plain
    cells, target_cells = _cells(weighting)
    rows = len(pooled.sample_weight)
    target_rows = len(pooled.target_weight)
    if plan.survey:
        draw_sample = partial(_rescaled, rng, plan.survey)
    else:
        draw_sample = partial(_counts, rng, plan.kind, rows, plan.clusters)
    if plan.shared_target:
        appended_cells = [rows + np.arange(target_rows)[cell] for cell in target_cells]
        counts = _draw_nonempty(draw_sample, size, [*cells, *appended_cells])
        return counts[:, :rows], counts[:, rows:]
    if pooled.external is None:
        counts = _draw_nonempty(draw_sample, size, cells + target_cells)
        return counts, counts
    counts = _draw_nonempty(draw_sample, size, cells)
    if plan.exact_target:
        return counts, np.ones((size, target_rows))
    draw_target = partial(_counts, rng, plan.kind, target_rows, plan.target_clusters)
    return counts, _draw_nonempty(draw_target, size, target_cells)


def _rescaled(rng: np.random.Generator, survey: Survey, size: int) -> Array:
    """Rao and Wu's bootstrap: draw one unit fewer than each design stratum has, and rescale."""
    counts = np.ones((size, len(survey.stratum)))
    order = np.argsort(survey.stratum, kind="stable")
    strata = np.split(order, np.cumsum(np.bincount(survey.stratum))[:-1])
    for units, correction in zip(strata, np.sqrt(1 - survey.fractions), strict=True):
        count = len(units)
        if count > 1:
            drawn = rng.multinomial(count - 1, np.full(count, 1 / count), size)
            counts[:, units] = 1 - correction + correction * drawn * (count / (count - 1))
    return counts[:, survey.unit]


def _counts(
    rng: np.random.Generator, kind: str, rows: int, clusters: tuple[Array, ...], size: int
) -> Array:
    """Under two clusterings, a row gets the product of their counts."""
    drawn = [KINDS[kind](rng, size, int(codes.max()) + 1)[:, codes] for codes in clusters]
    return reduce(np.multiply, drawn) if drawn else KINDS[kind](rng, size, rows)


def _cells(weighting: Weighting) -> tuple[list[Rows], list[Rows]]:
    """Return the groups of rows that must not be empty: the arms', and the target's."""
    cells: list[Rows] = []
    target_cells: list[Rows] = []
    for part in weighting.parts:
        problem = part.weighting.plain
        rows, target_rows = part.rows, part.target_rows
        cells += [arm if isinstance(rows, slice) else rows[arm] for arm in problem.arms]
        if problem.focal is None and problem.target_weight is not problem.sample_weight:
            members = np.flatnonzero(problem.target_weight)
            whole = isinstance(target_rows, slice)
            target_cells.append(members if whole else np.asarray(target_rows)[members])
    return cells, target_cells


def _draw_nonempty(counts_for: Callable[[int], Array], size: int, cells: list[Rows]) -> Array:
    def attempt(size: int) -> tuple[Array, Array]:
        counts = counts_for(size)
        empty = np.any([counts[:, cell].sum(axis=1) == 0 for cell in cells], axis=0)
        return counts, np.flatnonzero(empty)

    counts, pending = attempt(size)
    for _ in range(MAX_REDRAWS):
        if not pending.size:
            return counts
        counts[pending], still_empty = attempt(len(pending))
        pending = pending[still_empty]
    raise BalancingError(
        "Nearly every resample leaves an arm of some stratum without rows. Use "
        "kind='fractional', which keeps every row, or merge the smallest strata."
    )
