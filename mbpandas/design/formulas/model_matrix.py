"""A regression's matrix, with the columns and names that patsy would give it.

The formula is read, and its factors are evaluated, as for a fit. patsy only codes them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels
from mbpandas.design.columns.text import check_covariate
from mbpandas.design.formulas.evaluate import evaluate, holds_dates, not_finite
from mbpandas.design.formulas.factors import FLAG, Factor
from mbpandas.design.formulas.terms import RightSide
from mbpandas.design.missing.rows import RowTable, require_numbers
from mbpandas.errors import BalancingError
from mbpandas.limits import check_size
from mbpandas.utils.sample import Array

# A column is collinear if less than this share of its length lies outside the earlier ones.
COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A model's columns."""

    values: Array  # (rows, q)
    names: tuple[str, ...]
    from_splines: Array  # (q,) marks the columns of bases that add up to a constant
    notes: list[str]
    uses: tuple[frozenset[str], ...]  # the frame's columns behind each column


def with_flag_terms(side: RightSide, table: RowTable) -> tuple[RightSide, RowTable]:
    """Make the flags of ``missing="indicator"`` ordinary columns, each with its own term."""
    flags: dict[Hashable, Array] = {
        f.columns[0]: np.zeros(len(table.rows)) for f in side.factors if f.code == FLAG
    }
    flags |= table.flags
    columns: dict[Hashable, Column] = {
        f"{label}{FLAG}": 1.0 * mask for label, mask in flags.items()
    }

    def as_column(factor: Factor) -> Factor:
        return Factor.of(f"{factor.columns[0]}{FLAG}") if factor.code == FLAG else factor

    terms = [tuple(map(as_column, term)) for term in side.terms]
    terms += [(Factor.of(name),) for name in columns]
    side = replace(side, terms=list(dict.fromkeys(terms)))
    table = replace(table, columns=table.columns | columns)
    return side, table


def model_matrix(
    side: RightSide, table: RowTable, overrides: Mapping[Factor, Column] | None = None
) -> ModelMatrix:
    """Code the terms on the table's target if it has one, and otherwise on its own rows.

    The columns in ``overrides`` stand in for their factors' own values.
    """
    import patsy

    first = 0 if table.target_index is None else len(table.rows)
    size = len(table.rows if table.target_index is None else table.target_index)
    names = {factor: side.spellings.get(factor, factor.name) for factor in side.factors}
    data: dict[str, Any] = {}
    widths = {}
    splines = set()
    notes: list[str] = []
    for factor, name in names.items():
        if overrides and factor in overrides:
            column = overrides[factor]
        else:
            column = evaluate(factor, table, with_target=True).column
        if isinstance(column, pd.Series):
            raise holds_dates(factor, column)
        if isinstance(column, np.ndarray) and column.dtype == bool:
            column = Labels(1 * column, (False, True), declared=True, listed=True)
        if isinstance(column, Labels):
            column = column if column.listed else column.used()
            notes += check_covariate(name, factor.written, column)
            values = pd.Categorical.from_codes(
                column.codes[first:], pd.Index(column.levels, dtype=object)
            )
            contrast = column.contrast
            data[name] = values if contrast is None else patsy.builtins.C(values, contrast)
            widths[factor] = len(column.levels)
            continue
        finite = np.isfinite(column).reshape(first + size, -1).all(axis=1)
        if not finite.all():
            raise not_finite(f"The term {name!r}", table, np.asarray(~finite))
        data[name] = column[first:].astype(float)
        widths[factor] = column.size // (first + size)
        if column.ndim == 2 and np.ptp(column.sum(axis=1)) < 1e-9:
            splines.add(name)
    check_size(
        "The model", sum(math.prod(widths[f] for f in term) for term in side.terms), size
    )
    if not data:
        ones = np.ones((size, 1))
        return ModelMatrix(ones, ("Intercept",), np.zeros(1, bool), notes, (frozenset(),))
    terms = [patsy.Term(patsy.LookupFactor(names[f]) for f in term) for term in side.terms]
    if side.intercept:
        terms.insert(0, patsy.INTERCEPT)
    try:
        matrix = patsy.dmatrix(patsy.ModelDesc([], terms), data, NA_action="raise")
    except patsy.PatsyError as error:
        raise BalancingError(f"The model's columns cannot be built: {error}") from None
    from_splines = np.zeros(matrix.shape[1], bool)
    labels = {name: set(map(str, factor.columns)) for factor, name in names.items()}
    uses: list[frozenset[str]] = []
    for term, columns in matrix.design_info.term_slices.items():
        used = frozenset().union(*(labels[factor.name()] for factor in term.factors))
        uses += [used] * (columns.stop - columns.start)
        from_splines[columns] = any(factor.name() in splines for factor in term.factors)
    column_names = tuple(matrix.design_info.column_names)
    return ModelMatrix(np.asarray(matrix), column_names, from_splines, notes, tuple(uses))


def model_offset(side: RightSide, table: RowTable) -> Array:
    """Return the sum of a formula's offsets, or zeros."""
    total = np.zeros(len(table.rows))
    for factor in side.offsets:
        values = require_numbers("An offset", factor.name, evaluate(factor, table).column)
        finite = np.isfinite(values)
        if not finite.all():
            raise not_finite(f"The term {factor.name!r}", table, ~finite)
        total += values
    return total


def collinear_columns(values: Array) -> Array:
    """Mark each column that is a linear combination of those before it."""
    lengths = np.linalg.norm(values, axis=0)
    triangle = np.asarray(np.linalg.qr(values / np.where(lengths > 0, lengths, 1), mode="r"))
    kept = np.arange(values.shape[1])
    collinear = np.ones(values.shape[1], bool)
    # A collinear column adds an arbitrary direction, so the rest is factorised without it.
    while True:
        dependent = np.flatnonzero(np.abs(triangle.diagonal()) < COLLINEAR)
        if not dependent.size:
            break
        kept = np.delete(kept, dependent[0])
        triangle = np.asarray(np.linalg.qr(np.delete(triangle, dependent[0], axis=1), mode="r"))
    collinear[kept[: len(values)]] = False
    return collinear
