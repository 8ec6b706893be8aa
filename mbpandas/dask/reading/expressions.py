"""Evaluate formula expressions on each partition, with the whole frame's means and SDs."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.dask.arguments import CENTRINGS, unsupported
from mbpandas.dask.passes import Passes, Scatter, Sums
from mbpandas.design.columns.dtypes import Column, take
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.formulas.evaluate import evaluate, same_column
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.missing.rows import DroppedRows, RowTable, read_table, require_numbers
from mbpandas.design.roles import Roles
from mbpandas.errors import BalancingError


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads a partition's complete rows, on a worker."""

    roles: Roles
    has_others: bool  # the frame has columns that are not in use

    def __call__(self, part: pd.DataFrame) -> tuple[RowTable, DroppedRows]:
        if self.has_others:  # Unread columns may hold values, so no row counts as empty.
            part = part.copy(deep=False)
            part.insert(0, " unread ", True, allow_duplicates=True)
        return read_table(Frame(part), self.roles, None, "drop", whole=False)

    @property
    def factors(self) -> list[Factor]:
        return [f for f in (self.roles.treatment, self.roles.outcome, *self.roles.factors) if f]


def row_by_row(factor: Factor, table: RowTable) -> Column:
    """Evaluate a factor, and refuse it if a spot check shows that it depends on other rows."""
    column, size = evaluate(factor, table).column, len(table.rows)
    picks = [slice(1), slice(size - 1, size), slice(size // 2, size // 2 + 50)]
    for rows in picks if factor.code is not None else ():
        columns = {label: take(table.columns[label], rows) for label in factor.columns}
        try:
            alone = evaluate(factor, replace(table, rows=table.rows[rows], columns=columns))
            same = same_column(alone.column, take(column, rows))
        except BalancingError:
            same = False
        if not same:
            raise unsupported(f"{factor.name}, which depends on the other rows,")
    return column


def with_centres(reader: Reader, passes: Passes) -> Reader:
    """Give ``center`` and ``standardize`` the whole frame's moments, innermost calls first."""
    while True:
        trees = {
            f: ast.parse(f.code, mode="eval") for f in reader.factors if f.code and f.namespace
        }
        calls = [(f, call) for f, tree in trees.items() for call in _innermost(f, tree)]
        if not calls:
            return reader
        inner = [replace(f, code=ast.unparse(call.args[0])) for f, call in calls]
        sums, names = (
            passes(partial(_moments, reader, inner)),
            {f: dict(f.namespace) for f in trees},
        )
        for place, (factor, call) in enumerate(calls):
            name = f"_centred{len(names[factor])}_"
            found = sums.get(place, Scatter(2.0, np.zeros(1), np.ones((1, 1))))
            names[factor][name] = partial(_centred, found, ast.unparse(call.func) != "center")
            call.func = ast.Name(name)
        new = {f: replace(f, code=ast.unparse(t), namespace=names[f]) for f, t in trees.items()}
        roles = reader.roles
        roles = replace(
            roles,
            treatment=roles.treatment and new.get(roles.treatment, roles.treatment),
            outcome=roles.outcome and new.get(roles.outcome, roles.outcome),
            terms=[tuple(new.get(f, f) for f in term) for term in roles.terms],
        )
        reader = replace(reader, roles=roles)


def _innermost(factor: Factor, tree: ast.AST) -> list[ast.Call]:
    def centrings(node: ast.AST) -> list[ast.Call]:
        calls = (n for n in ast.walk(node) if isinstance(n, ast.Call) and n.args)
        named = ((call, ast.unparse(call.func)) for call in calls)
        return [
            call
            for call, name in named
            if name in CENTRINGS
            and hasattr(factor.namespace.get(name), "__patsy_stateful_transform__")
        ]

    return [call for call in centrings(tree) if len(centrings(call)) == 1]


def _moments(reader: Reader, inner: list[Factor], part: pd.DataFrame) -> Sums:
    table, sums = reader(part)[0], {}
    for place, factor in enumerate(inner if len(table.rows) else ()):
        values = require_numbers("What is centred", factor.name, row_by_row(factor, table))
        sums[place] = Scatter.of(values[:, None], np.ones(len(values)))
    return sums


def _centred(
    moments: Scatter,
    scaled: bool,
    x: Any,
    center: bool = True,
    rescale: bool = True,
    ddof: int = 0,
) -> Any:
    """Apply patsy's ``center``, or ``standardize`` if ``scaled``, with the given moments."""
    sd = np.sqrt(moments.products[0, 0] / (moments.mass - ddof)) if scaled and rescale else 1.0
    return (x - moments.means[0] * center) / sd
