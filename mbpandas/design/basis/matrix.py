"""Build the basis: the matrix of covariate terms whose means are to be balanced.

To avoid copies, the matrix is allocated once and each column is written in its final order.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Labels
from mbpandas.design.formulas.evaluate import evaluate, holds_dates
from mbpandas.design.formulas.factors import FLAG, Factor
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.roles import Roles
from mbpandas.errors import BalancingError, listing
from mbpandas.limits import check_size
from mbpandas.utils.parallel import in_threads
from mbpandas.utils.sample import Array, Matrix, is_binary
from mbpandas.utils.sparse_factors import (
    MANY_LEVELS,
    SEVERAL_LEVELS,
    Dummies,
    SparseBasis,
    joined,
    numeric_part,
)


@dataclass(frozen=True, eq=False)
class Basis:
    """The columns to balance. Their true values are ``values + origin``."""

    values: Matrix  # (rows, K) column-major
    names: tuple[str, ...]
    origin: Array  # (K,) subtracted from columns far from zero, to preserve precision
    families: tuple[str | None, ...]  # each column's factor, if all its levels have dummies
    references: dict[str, Any] = field(default_factory=dict)  # omitted level of binary factors
    kept: tuple[int, ...] = ()  # original positions of the columns that `screen` kept


@dataclass(frozen=True, eq=False)
class _Coding:
    """A factor's columns: a numeric matrix, or level codes and the levels that get a dummy."""

    names: list[str]
    values: Array
    codes: list[int] | None = None
    reference: Any = None

    def write(self, column: int, order: Array, out: Array) -> None:
        if self.codes is not None:  # The level codes are already sorted by `order`.
            np.equal(self.values, self.codes[column], out=out, casting="unsafe")
        elif self.values.dtype == out.dtype:
            np.take(self.values[:, column], order, out=out, mode="clip")
        else:
            out[:] = self.values[:, column].take(order)


def placeholder_basis(rows: int) -> Basis:
    """Return one column of zeros, which any weights balance, for a fit with no covariates."""
    return Basis(np.zeros((rows, 1), order="F"), ("none",), np.zeros(1), (None,), kept=(0,))


def assemble(
    roles: Roles,
    table: RowTable,
    order: Array,
    coded: bool = False,
    known: Mapping[Factor, Labels] | None = None,
) -> tuple[Basis, list[str]]:
    """Return the basis for the table's rows taken in ``order``, and notes on suspect columns.

    With ``coded``, factors with many levels are stored as integer codes instead of dummies.
    ``known`` gives the whole frame's levels when the table is one Dask partition.
    """
    notes: list[str] = []
    codings = {}
    width = 0
    check_size("The basis", len(roles.terms), len(order))
    for factor in roles.factors:
        codings[factor] = _encode(factor, table, order, notes, known and known.get(factor))
        main = codings[factor][0]
        width += len(main.names) if main.codes is None else 1
        check_size("The basis", width, len(order))
    main_effects = {factor: main for factor, (main, _) in codings.items()}
    in_interactions = {factor: coding for factor, (_, coding) in codings.items()}
    terms = []
    for term in roles.terms:
        term_codings = in_interactions if len(term) > 1 else main_effects
        terms.append([term_codings[factor] for factor in term])
    written_flags = {t[0].columns[0] for t in roles.terms if len(t) == 1 and t[0].code == FLAG}
    terms += [
        [_Coding([f"{label}{FLAG}"], mask[:, None])]
        for label, mask in table.flags.items()
        if label not in written_flags
    ]
    references = {main.names[0]: main.reference for main in main_effects.values()}
    return replace(_build_matrix(terms, order, coded), references=references), notes


def _build_matrix(terms: list[list[_Coding]], order: Array, coded: bool) -> Basis:
    widths = [math.prod(len(coding.names) for coding in term) for term in terms]
    level_counts = [len(term[0].codes or ()) if len(term) == 1 else 0 for term in terms]
    # A factor with at least this many levels is stored as codes instead of dummies.
    min_coded_levels = (
        SEVERAL_LEVELS if coded and max(level_counts) >= MANY_LEVELS else math.inf
    )
    dense_width = sum(
        width
        for width, size in zip(widths, level_counts, strict=True)
        if size < min_coded_levels
    )
    check_size("The basis", sum(widths))
    check_size("The basis", dense_width, len(order))

    values = np.empty((len(order), dense_width), order="F")
    columns = []
    names: list[str] = []
    families: list[str | None] = []
    places: list[int] = []
    factors: list[Dummies] = []
    for term, width, size in zip(terms, widths, level_counts, strict=True):
        families += [term[0].names[0] if size > 1 else None] * width
        if size >= min_coded_levels:
            factors.append(
                Dummies(
                    term[0].values.astype(np.intp, copy=False), len(names) + np.arange(size)
                )
            )
            names += term[0].names
            continue
        for picks in product(*(range(len(coding.names)) for coding in term)):
            columns.append((term, picks))
            places.append(len(names))
            names.append(":".join(c.names[pick] for c, pick in zip(term, picks, strict=True)))

    def write(place: int) -> None:
        term, picks = columns[place]
        out = values[:, place]
        term[0].write(picks[0], order, out)
        for coding, pick in zip(term[1:], picks[1:], strict=True):
            scratch = np.empty(len(order))
            coding.write(pick, order, scratch)
            with np.errstate(all="ignore"):
                out *= scratch

    in_threads(write, dense_width, len(order))
    origin = np.zeros(len(names))
    origin[places] = shift_far_columns(values)
    return Basis(
        joined(values, np.array(places, int), factors), tuple(names), origin, tuple(families)
    )


def _encode(
    factor: Factor, table: RowTable, order: Array, notes: list[str], known: Any
) -> tuple[_Coding, _Coding]:
    """Return a factor's columns as a main effect, and within an interaction."""
    name = factor.name
    value = evaluate(factor, table, with_target=True)
    column = value.column
    if known and isinstance(column, Labels):
        column = replace(known, codes=column.recoded(known.levels).codes)
    if isinstance(column, pd.Series):
        raise holds_dates(factor, column)
    if not isinstance(column, Labels):
        matrix = column[:, None] if column.ndim == 1 else column
        coding = _Coding([name + suffix for suffix in value.suffixes], matrix)
        return coding, coding
    labels = column.used()
    notes += text.check_covariate(name, factor.written, labels)
    levels = labels.levels
    codes = labels.codes[order]
    positive = text.positive_level(levels, text.YES_NO)
    if positive is not None and not labels.wrapped:
        coding = _Coding([name], codes, [positive])
        return coding, coding
    all_levels = _Coding(
        [f"{name}[{level}]" for level in levels], codes, list(range(len(levels)))
    )
    if labels.contrast is not None:
        return _apply_contrast(name, column, all_levels)
    if len(levels) == 2:
        return _Coding([f"{name}[T.{levels[1]}]"], codes, [1], levels[0]), all_levels
    return all_levels, all_levels


def _apply_contrast(name: str, labels: Labels, all_levels: _Coding) -> tuple[_Coding, _Coding]:
    """Apply the contrast in C(). Treatment coding keeps all of three or more levels."""
    from patsy.contrasts import Treatment, code_contrast_matrix

    check_size(name, len(labels.used().levels), len(labels.codes))
    is_treatment = labels.contrast is Treatment or isinstance(labels.contrast, Treatment)
    # A contrast's scores or matrix refer to the levels as listed, including unused ones.
    candidates = [labels] if labels.listed and not is_treatment else [labels.used(), labels]
    for labels in candidates:
        try:
            contrast = code_contrast_matrix(False, list(labels.levels), labels.contrast)
        except Exception as error:  # The contrast can be the user's own class.
            problem = str(error)
            continue
        if len(contrast.matrix) == len(labels.levels):
            break
        problem = (
            f"it has {len(contrast.matrix)} rows for the levels {listing(labels.levels, 10)}."
        )
    else:
        raise BalancingError(f"The contrast in {name} cannot be used: {problem}")
    if is_treatment and len(labels.levels) != 2:
        return all_levels, all_levels
    names = [name + suffix for suffix in contrast.column_suffixes]
    coding = _Coding(names, contrast.matrix[labels.codes])
    return coding, (all_levels if is_treatment else coding)


def shift_far_columns(values: Array) -> Array:
    """Subtract the first value from columns far from zero, in place. Return the shifts."""
    subsample = values[:: max(len(values) // 100, 1)]
    with np.errstate(all="ignore"):
        far = np.isfinite(subsample[0]) & (
            np.abs(subsample[0]) > 100 * np.ptp(subsample, axis=0)
        )
    origin = np.where(far, subsample[0], 0.0)
    for column in np.flatnonzero(far):
        values[:, column] -= origin[column]
    return origin


def expanded(basis: Basis, sample_weight: Array, degree: int, interactions: bool) -> Basis:
    """Add powers and pairwise products of the columns, centred at the sample's means."""
    numbers, places = numeric_part(basis.values)
    nonbinary = [
        j for j, column in enumerate(numbers.T) if degree > 1 and not is_binary(column)
    ]
    means = sample_weight @ numbers[: len(sample_weight)] / sample_weight.sum()
    numeric = Basis(
        numbers,
        tuple(basis.names[j] for j in places),
        basis.origin[places],
        tuple(basis.families[j] for j in places),
    )
    wider = with_products(numeric, means, nonbinary, degree, interactions)
    if not isinstance(basis.values, SparseBasis):
        return wider
    new = slice(len(places), None)
    width = len(basis.names)
    places = np.append(places, width + np.arange(len(wider.names[new])))
    return Basis(
        replace(basis.values, numbers=wider.values, places=places),
        basis.names + wider.names[new],
        np.append(basis.origin, wider.origin[new]),
        basis.families + wider.families[new],
    )


def with_products(
    basis: Basis, means: Array, nonbinary: list[int], degree: int, interactions: bool
) -> Basis:
    """Add powers of the ``nonbinary`` columns and pairwise products, centred at ``means``."""
    rows, width = basis.values.shape
    names = basis.names
    families = basis.families
    count = width + len(nonbinary) * (degree - 1)
    if interactions:
        sizes = pd.Series(families).value_counts()
        count += math.comb(width, 2) - sum(math.comb(size, 2) for size in sizes)
    check_size("The basis, with degree= and interactions=,", count, rows)

    values = np.empty((rows, count), order="F")
    values[:, :width] = basis.values
    centred = basis.values - means
    added: list[str] = []
    with np.errstate(all="ignore"):
        powers = range(2, degree + 1) if nonbinary else range(0)
        for power, j in product(powers, nonbinary):
            np.power(centred[:, j], power, out=values[:, width + len(added)])
            added.append(f"{names[j]}^{power}")
        pairs = combinations(range(width), 2) if interactions else ()
        for j, k in pairs:
            # Two levels of one factor never occur together.
            if families[j] is None or families[j] != families[k]:
                np.multiply(centred[:, j], centred[:, k], out=values[:, width + len(added)])
                added.append(f"{names[j]}:{names[k]}")
    return replace(
        basis,
        values=values,
        names=(*names, *added),
        origin=np.append(basis.origin, shift_far_columns(values[:, width:])),
        families=(*families, *[None] * len(added)),
    )
