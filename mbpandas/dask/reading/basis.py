"""Build one partition's rows of the basis, sorted by arm, with the whole frame's coding."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mbpandas.dask.reading.expressions import Reader
from mbpandas.dask.reading.levels import FrameCounts
from mbpandas.design.basis.matrix import Basis, assemble, with_products
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.treatment import treatment_labels
from mbpandas.utils.sample import Array, arm_slices


@dataclass(frozen=True, eq=False)
class Block:
    """The rows in use of one partition. An arm can be empty."""

    basis: Basis
    arms: tuple[slice, ...]
    sample_weight: Array  # sampling weights, with mean 1 over the whole frame
    outcome: Array  # zeros if there is no outcome
    cluster: Array  # the whole frame's codes, or zeros
    table: RowTable
    order: Array  # sorts the table's rows by arm
    notes: list[str]


@dataclass(frozen=True, eq=False)
class BasisBuilder:
    """Turns a partition into a `Block`. Later passes over the data set the optional fields."""

    reader: Reader
    counts: FrameCounts
    kept: tuple[int, ...] | None = None
    products: tuple[Array, list[int], int, bool] | None = None  # as `with_products` takes them
    kept_products: tuple[int, ...] | None = None
    origin: Array | None = None
    constant: float = 0.0  # subtracted from the outcome

    def __call__(self, part: pd.DataFrame) -> Block | None:
        table = self.reader(part)[0]
        roles = self.reader.roles
        counts = self.counts
        size = len(table.rows)
        if not size:
            return None
        codes = np.zeros(size, np.uint8)
        count = len(counts.arms.labels)
        if roles.treatment:
            labels = treatment_labels(
                roles.treatment.name, evaluate(roles.treatment, table).column
            )
            codes = labels.recoded(counts.arms.labels).codes.astype(np.min_scalar_type(count))
        order = np.argsort(codes, kind="stable")
        basis, notes = assemble(roles, table, order, known=counts.levels)
        basis = _select_columns(basis, self.kept)
        if self.products is not None:
            basis = _select_columns(
                with_products(_shift_origin(basis, 0.0), *self.products), self.kept_products
            )
        sample_weight = (
            np.ones(size)
            if table.weights is None
            else table.weights[order] / counts.mean_weight
        )
        outcome = np.zeros(size)
        cluster = np.zeros(size, int)
        if roles.outcome:
            column = evaluate(roles.outcome, table).column
            outcome = (
                checked_outcome(roles.outcome.name, column, table)[0][order] - self.constant
            )
        for labels in table.groups.get("cluster", ()):
            cluster = labels.recoded(counts.clusters).codes[order]
        basis = _shift_origin(basis, 0.0 if self.origin is None else self.origin)
        arms = arm_slices(np.bincount(codes, minlength=count))
        return Block(basis, arms, sample_weight, outcome, cluster, table, order, notes)


def _select_columns(basis: Basis, kept: tuple[int, ...] | None) -> Basis:
    if kept is None or len(kept) == len(basis.names):
        return basis
    names = tuple(basis.names[j] for j in kept)
    families = tuple(basis.families[j] for j in kept)
    return Basis(basis.values[:, kept], names, basis.origin[list(kept)], families)


def _shift_origin(basis: Basis, origin: Array | float) -> Basis:
    """Move the partition's own origins, in place, to those that all partitions share."""
    shifts = basis.origin - origin
    for column in np.flatnonzero(shifts):
        basis.values[:, column] += shifts[column]
    return replace(basis, origin=basis.origin - shifts)
