"""The variables behind a formula's terms, kept so that further terms can be built later."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Labels, as_labels
from mbpandas.design.columns.lookup import spelling
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import FLAG
from mbpandas.design.missing.rows import AS_LEVELS, RowTable
from mbpandas.design.roles import Roles
from mbpandas.utils.sample import Array, Rows, Sample


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable's numbers or level codes, for the sample's rows and then a target frame's."""

    name: str
    code: str  # how it is written in a formula
    source: int | Array  # the position of a basis column, or the values themselves
    levels: tuple[Any, ...] | None = None
    flag: bool = False  # whether it is a missing-value indicator

    def values(self, sample: Sample, with_target: bool = False) -> Array:
        if not isinstance(self.source, int):
            return self.source if with_target else self.source[: len(sample.sample_weight)]
        column = sample.basis[:, self.source]
        external = sample.external
        if with_target and external is not None and not external.means_only:
            return np.append(column, external.basis[:, self.source])
        return column

    def take(self, rows: Rows) -> Variable:
        return self if isinstance(self.source, int) else replace(self, source=self.source[rows])


def read_variables(
    roles: Roles, table: RowTable, order: Array, names: tuple[str, ...], origin: Array
) -> tuple[Variable, ...]:
    """Return the variables with rows in ``order``. Those in the basis are not copied."""
    in_basis = {name: j for j, name in enumerate(names) if origin[j] == 0}
    uses: dict[Hashable, set[str | None]] = {}
    for factor in roles.factors:
        for label in factor.columns:
            uses.setdefault(label, set()).add(factor.code)
    variables = []
    for label, codes in uses.items():
        column = table.columns[label]
        code = spelling(label)
        if isinstance(column, np.ndarray) and codes == {AS_LEVELS}:
            column = as_labels(code, column)
        if isinstance(column, Labels):
            compact = column.codes.astype(np.min_scalar_type(-len(column.levels)))
            variables.append(Variable(str(label), code, compact[order], column.levels))
        elif isinstance(column, np.ndarray) and None in codes and str(label) in in_basis:
            variables.append(Variable(str(label), code, in_basis[str(label)]))
        elif isinstance(column, np.ndarray) and np.isfinite(column).all():
            variables.append(
                Variable(str(label), code, column[order].astype(float, copy=False))
            )
    for factor in roles.factors:  # Dates cannot be used, but numbers derived from them can.
        if any(isinstance(table.columns[label], pd.Series) for label in factor.columns):
            column = evaluate(factor, table, with_target=True).column
            if isinstance(column, np.ndarray) and column.ndim == 1:
                variables.append(
                    Variable(factor.name, factor.name, column[order].astype(float))
                )
    for label, mask in table.flags.items():
        variables.append(
            Variable(f"{label}{FLAG}", f"{spelling(label)}{FLAG}", mask[order], flag=True)
        )
    return tuple(variables)
