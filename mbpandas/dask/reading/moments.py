"""The second pass: each arm's moments, a sample of the rows, and the design that they give."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from mbpandas.dask.arguments import Request
from mbpandas.dask.passes import Passes, Scatter, Sums
from mbpandas.dask.reading.basis import BasisBuilder
from mbpandas.dask.reading.extreme_rows import ExtremeRows, SampledRows, by_arm, extreme_rows
from mbpandas.design.basis.checks import require_finite, screen, weight_like
from mbpandas.design.basis.matrix import Basis, shift_far_columns
from mbpandas.design.basis.variables import read_variables
from mbpandas.design.columns.dtypes import as_series, plain, take
from mbpandas.design.design import Design
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.sampling.groups import one_cluster
from mbpandas.design.targets.target import basis_means
from mbpandas.design.treatment import arm_names
from mbpandas.utils.sample import Array, ExternalTarget, Sample, arm_slices, is_binary

# The sample that is kept in memory has about this many rows and values at most.
SAMPLE_ROWS, SAMPLE_VALUES = 100_000, 2_000_000


@dataclass(frozen=True, eq=False)
class ArmSums:
    """An arm's size and moments under the sampling weights."""

    rows: int
    scatter: Scatter  # of [basis, outcome]
    squares: float  # the sum of squared weights
    clusters: Array  # each cluster's total weight

    @property
    def effective(self) -> float:
        return self.scatter.mass**2 / self.squares


@dataclass(frozen=True, eq=False)
class FrameMoments:
    """A summary of the frame: each arm's moments, and a design on a subsample of the rows."""

    builder: BasisBuilder
    design: Design
    arms: list[ArmSums]


@dataclass(frozen=True)
class _First:
    """A value that is the same in all partitions, so adding two keeps the first."""

    basis: Basis
    notes: list[str]

    def __add__(self, other: _First) -> _First:
        return self


def sum_moments(request: Request, builder: BasisBuilder, passes: Passes) -> FrameMoments:
    """Sum the moments and drop unusable columns. Powers or products take one more pass."""
    sums = passes(partial(_sum, builder))
    notes = [*builder.counts.notes, *sums["names"].notes]
    basis, sampled, column_notes = _screened(request, sums, with_outcome=True)
    builder = replace(builder, kept=basis.kept)
    if request.degree > 1 or request.interactions:
        whole = reduce(add, (arm["scatter"] for arm in sums["arms"].values()))
        curved = [
            j for j, x in enumerate(basis.values.T) if request.degree > 1 and not is_binary(x)
        ]
        products = (
            whole.means[list(basis.kept)],
            curved,
            request.degree,
            request.interactions,
        )
        builder = replace(builder, products=products)
        sums = passes(partial(_sum, builder))
        basis, sampled, product_notes = _screened(request, sums, with_outcome=False)
        builder = replace(builder, kept_products=basis.kept)
        column_notes = column_notes + product_notes

    outcome = sampled.rows[:, 3]
    kept = [*basis.kept, -1]
    constant = float(outcome[0]) if np.ptp(outcome) == 0 else 0.0
    builder = replace(builder, origin=basis.origin, constant=constant)
    arms = []
    for _, arm_sums in sorted(sums["arms"].items()):
        uncentred = arm_sums["scatter"]
        means = uncentred.means[kept] - np.append(basis.origin, constant)
        scatter = Scatter(uncentred.mass, means, uncentred.products[np.ix_(kept, kept)])
        arms.append(
            ArmSums(arm_sums["rows"], scatter, arm_sums["squares"], arm_sums["clusters"])
        )
    return FrameMoments(
        builder, _design(request, builder, basis, sampled, arms, notes + column_notes), arms
    )


def _sum(builder: BasisBuilder, part: pd.DataFrame) -> Sums:
    if (block := builder(part)) is None:
        return {}
    basis = block.basis
    counts = builder.counts
    for column in np.flatnonzero(~np.isfinite(block.sample_weight @ basis.values)):
        require_finite(basis, column, block.table, block.order)
    values = np.vstack([basis.values.T, block.outcome]).T
    arms = {
        arm: {
            "rows": rows.stop - rows.start,
            "scatter": Scatter.of(values[rows], block.sample_weight[rows]),
            "squares": block.sample_weight[rows] @ block.sample_weight[rows],
            "clusters": np.bincount(
                block.cluster[rows], block.sample_weight[rows], len(counts.clusters)
            ),
        }
        for arm, rows in enumerate(block.arms)
    }

    def sampled_rows(rows: Array, stride: int) -> SampledRows:
        arm = np.searchsorted([arm_rows.stop for arm_rows in block.arms], rows, "right")
        leading_columns = (
            arm,
            stride * block.sample_weight[rows],
            block.cluster[rows],
            block.outcome[rows],
        )
        columns = (block.table.columns[c] for c in builder.reader.roles.covariate_columns)
        variables = {j: as_series(take(c, block.order[rows])) for j, c in enumerate(columns)}
        return SampledRows(
            np.column_stack([*leading_columns, basis.values[rows]]), pd.DataFrame(variables)
        )

    most_rows = min(SAMPLE_ROWS, max(SAMPLE_VALUES // len(basis.names), 1))
    stride = math.ceil(counts.rows / most_rows)
    sampled = sampled_rows(np.arange(stride // 2, len(values), stride), stride)
    sums = {
        "arms": arms,
        "sample": [sampled],
        "names": _First(replace(basis, values=None), block.notes),
    }
    if stride > 1:
        rows = extreme_rows([block.cluster, block.outcome, *basis.values.T], block.arms)
        sums["extremes"] = ExtremeRows(sampled_rows(np.array(rows), 1))
    return sums


def _screened(
    request: Request, sums: Sums, with_outcome: bool
) -> tuple[Basis, SampledRows, list[str]]:
    """Check the basis on the sampled rows, and drop unusable columns.

    Return the basis, with any target means as its last row; the sampled rows without their
    basis columns; and notes on what was dropped.
    """
    parts = list(sums["sample"])
    if "extremes" in sums:
        parts.append(sums["extremes"].sampled)
    sampled = by_arm(parts)
    rows = sampled.rows
    order = np.arange(len(rows))
    means = request.target.means
    order = order if means is None else np.append(order, 0)
    values = np.asfortranarray(rows[order, 4:])
    basis = replace(sums["names"].basis, values=values, origin=shift_far_columns(values))
    if means is not None:
        values[-1] = basis_means(means, basis)
    outcome = rows[:, 3] if with_outcome and request.roles.outcome else None
    table = RowTable(pd.RangeIndex(len(rows)), order, None, {})
    arms = arm_slices(np.bincount(rows[:, 0].astype(int)))
    basis, notes = screen(basis, table, order, arms, outcome)
    return basis, replace(sampled, rows=rows[:, :4].copy()), notes


def _design(
    request: Request,
    builder: BasisBuilder,
    basis: Basis,
    sampled: SampledRows,
    arms: list[ArmSums],
    notes: list[str],
) -> Design:
    roles = builder.reader.roles
    counts = builder.counts
    rows = sampled.rows
    size = len(rows)
    labels = enumerate(roles.covariate_columns)
    columns = {label: plain(str(label), sampled.variables[j]) for j, label in labels}
    table = RowTable(pd.RangeIndex(size), np.arange(size), None, columns)
    sample = Sample(
        basis.values[:size],
        arm_slices(np.bincount(rows[:, 0].astype(int))),
        arm_names(roles.treatment, counts.arms),
        rows[:, 1] / rows[:, 1].mean(),
        rows[:, 3].copy() if roles.outcome else None,
        rows[:, 2].astype(int) if counts.clusters else None,
    )
    if request.target.means is not None:
        sample = replace(
            sample, external=ExternalTarget(basis.values[size:], np.ones(1), means_only=True)
        )
    role_names = {
        "treatment": roles.treatment and roles.treatment.name,
        "outcome": roles.outcome and roles.outcome.name,
        "event": counts.event,
        "sample_weight": roles.weight,
        "cluster": next(iter(roles.groups.get("cluster", ())), None),
    }
    for name, arm in zip(sample.arm_names, arms, strict=True):
        if counts.clusters and np.count_nonzero(arm.clusters) == 1:
            raise one_cluster(
                arm.rows,
                name,
                str(role_names["cluster"]),
                counts.clusters[arm.clusters.argmax()],
            )
    return Design(
        sample=sample,
        names=basis.names,
        origin=basis.origin,
        arms=counts.arms,
        index=pd.RangeIndex(size),
        rows=np.arange(size),
        zero_weight=np.empty(0, int),
        dropped=counts.dropped,
        roles={role: str(name) for role, name in role_names.items() if name is not None},
        strata=(),
        expressions=roles.expressions,
        variables=read_variables(roles, table, table.rows, basis.names, basis.origin),
        notes=(*notes, *weight_like(basis, sample.arms, [*map(str, roles.dotted)])),
    )
