"""Evaluate formula expressions on each partition, with the whole frame's means and SDs."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.dask.passes import Passes, Scatter, Sums
from mbpandas.dask.reading.row_wise import CENTRINGS, require_same_values, trial_rows
from mbpandas.design.columns.dtypes import Column
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.missing.rows import DroppedRows, RowTable, read_table, require_numbers
from mbpandas.design.roles import Roles

# The rows of up to this many partitions are tried together.
MOST_TRIALS = 200


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads a partition's complete rows, on a worker."""

    roles: Roles
    has_unused_columns: bool

    def __call__(self, part: pd.DataFrame) -> tuple[RowTable, DroppedRows]:
        if (
            self.has_unused_columns
        ):  # Unread columns may hold values, so no row counts as empty.
            part = part.copy(deep=False)
            part.insert(0, " unread ", True, allow_duplicates=True)
        return read_table(Frame(part), self.roles, None, "drop", whole=False)

    @property
    def factors(self) -> list[Factor]:
        return [f for f in (self.roles.treatment, self.roles.outcome, *self.roles.factors) if f]


def row_by_row(
    factor: Factor, table: RowTable, trials: dict[str, list[pd.DataFrame]]
) -> Column:
    """Evaluate a factor on a partition. Add to ``trials`` what `check_trials` will need."""
    column = evaluate(factor, table).column
    if factor.code is not None:
        trials[factor.code + factor.name] = [trial_rows(factor, table, column)]
        require_same_values(factor, trials[factor.code + factor.name], alone=True)
    return column


def check_trials(factors: list[Factor], trials: dict[str, list[pd.DataFrame]]) -> None:
    """Refuse a factor whose values change when rows of different partitions are joined."""
    for factor in factors:
        partitions = trials.get(f"{factor.code}{factor.name}")
        if partitions:
            stride = len(partitions) // MOST_TRIALS + 1
            require_same_values(factor, partitions[::stride], alone=False)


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
        sums = passes(partial(_moments, reader, inner))
        namespaces = {f: dict(f.namespace) for f in trees}
        check_trials(inner, sums["trials"])
        for place, (factor, call) in enumerate(calls):
            name = f"_centred{len(namespaces[factor])}_"
            moments = sums.get(place, Scatter(2.0, np.zeros(1), np.ones((1, 1))))
            namespaces[factor][name] = partial(
                _centred, moments, ast.unparse(call.func) != "center"
            )
            call.func = ast.Name(name)
        rewritten = {
            f: replace(f, code=ast.unparse(t), namespace=namespaces[f])
            for f, t in trees.items()
        }
        reader = replace(
            reader, roles=reader.roles.with_factors(partial(_looked_up, rewritten))
        )


def _looked_up(rewritten: dict[Factor, Factor], factor: Factor) -> Factor:
    return rewritten.get(factor, factor)


def _innermost(factor: Factor, tree: ast.AST) -> list[ast.Call]:
    """Return the calls of ``center`` or ``standardize`` that contain no other such call."""

    def is_centring(name: str) -> bool:
        function = factor.namespace.get(name)
        return name in CENTRINGS and hasattr(function, "__patsy_stateful_transform__")

    def centrings(node: ast.AST) -> list[ast.Call]:
        calls = (n for n in ast.walk(node) if isinstance(n, ast.Call) and n.args)
        return [call for call in calls if is_centring(ast.unparse(call.func))]

    return [call for call in centrings(tree) if len(centrings(call)) == 1]


def _moments(reader: Reader, inner: list[Factor], part: pd.DataFrame) -> Sums:
    table = reader(part)[0]
    sums: Sums = {"trials": {}}
    if not len(table.rows):
        return sums
    for place, factor in enumerate(inner):
        values = require_numbers(
            "What is centred", factor.name, row_by_row(factor, table, sums["trials"])
        )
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
