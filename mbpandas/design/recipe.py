"""What a design keeps so that it can build the same columns for new rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from mbpandas.design.basis.variables import Variable
from mbpandas.design.columns.dtypes import Column, take
from mbpandas.design.columns.likeness import same_values
from mbpandas.design.columns.lookup import Given
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.terms import Term
from mbpandas.design.missing.rows import DroppedRows, RowTable
from mbpandas.design.roles import Roles
from mbpandas.utils.memo import Memo
from mbpandas.utils.sample import Array, pick


@dataclass(frozen=True, eq=False)
class Recipe:
    """A formula's terms, and the values from which they learnt their knots and levels."""

    terms: list[Term]  # Their factors have no namespaces, which might not pickle.
    treatment: Factor | None
    constants: dict[str, Any]  # the numbers and text that expressions use
    functions: Memo  # every outside name that they use, including functions
    # Each value is a column, on the sample's rows and then a target frame's, or else the
    # position of the basis column that holds it.
    columns: dict[Hashable, Column | int]
    labels: dict[str, tuple[Hashable, ...]]  # the columns of by= and of the weights
    derived: tuple[str, ...]  # the names of Series that differed from the frame's own columns
    weight_scale: float  # turns the frame's sampling weights into the sample's
    positions: Array | None  # as in `RowTable`, in the order of `columns`
    degree: int
    interactions: bool
    kept: tuple[tuple[int, ...], ...]  # the columns kept, before and after adding products


def recipe_of(
    roles: Roles,
    table: RowTable,
    losses: DroppedRows,
    order: Array,
    variables: tuple[Variable, ...],
    weights: dict[str, Hashable | None],
    **expansion: Any,
) -> Recipe:
    """Copy what the basis does not hold. ``order`` sorts the table's rows and its target's."""
    treatment = roles.treatment
    expressions = [f for f in (*roles.factors, treatment) if f is not None and f.code]
    names = {name: value for f in expressions for name, value in f.namespace.items()}
    computed = {label for f in expressions for label in f.columns} | set(table.flags)
    in_basis = {v.name: v.source for v in variables if isinstance(v.source, int)}
    columns: dict[Hashable, Column | int] = {}
    rows = None
    covariates = roles.covariate_columns
    expression_columns = [label for factor in expressions for label in factor.columns]
    for label in dict.fromkeys([*covariates, *expression_columns]):
        if label not in computed and str(label) in in_basis:
            columns[label] = in_basis[str(label)]
            continue
        if rows is None:
            target_rows = order[:0] if table.target_rows is None else table.target_rows
            rows = np.append(table.rows, len(table.index) + target_rows)[order]
        columns[label] = take(
            losses.whole[label], rows if label in covariates else rows[: len(table.rows)]
        )
    labels: dict[str, tuple[Hashable, ...]] = {
        role: (label,) for role, label in weights.items() if label is not None
    }
    if "by" in roles.groups:
        labels["by"] = roles.groups["by"]
    used = [*covariates, *(treatment.columns if treatment else ()), *chain(*labels.values())]
    weight_scale = 1.0
    if table.weights is not None:
        sample_weight = table.weights[: len(table.rows)]
        largest = sample_weight.max()
        weight_scale = 1 / largest / np.mean(sample_weight / largest)
    return Recipe(
        terms=[tuple(map(_bare, term)) for term in roles.terms],
        treatment=treatment and _bare(treatment),
        constants={name: value for name, value in names.items() if _is_constant(value)},
        functions=Memo(names),
        columns=columns,
        labels={role: tuple(map(_name, role_labels)) for role, role_labels in labels.items()},
        derived=_derived([label for label in used if isinstance(label, Given)]),
        weight_scale=weight_scale,
        positions=pick(table.positions, order),
        **expansion,
    )


def _derived(series: list[Given]) -> tuple[str, ...]:
    """Return the names of the Series that no one column of that name can stand for."""
    by_name = {label.name: label for label in series}
    return tuple(
        label.name
        for label in series
        if label.differs or not same_values(label.values, by_name[label.name].values)
    )


def _bare(factor: Factor) -> Factor:
    """Return a factor without its namespace, and with names in place of any Series."""
    if factor.code is None and not isinstance(factor.columns[0], Given):
        return factor
    return replace(factor, columns=tuple(map(_name, factor.columns)), namespace={})


def _name(label: Hashable) -> Hashable:
    """Values that were given in place of a column are looked for under their name."""
    return label.name if isinstance(label, Given) else label


def _is_constant(value: Any) -> bool:
    if isinstance(value, list | tuple | set):
        return all(map(_is_constant, value))
    if isinstance(value, dict):
        return _is_constant(list(value.items()))
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O"
    return numeric or type(value) in (bool, int, float, str)
