"""Read rows that a fit has not seen, under its knots, centres and levels.

They are appended to the fitted rows as a target frame would be. The fitted rows' columns are
built again on the way, and must come out as they were.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, cast

import numpy as np
import pandas as pd

from mbpandas.design.basis.checks import require_finite, with_columns
from mbpandas.design.basis.matrix import assemble, expanded, placeholder_basis
from mbpandas.design.columns.dtypes import (
    Labels,
    as_labels,
    as_series,
    crossed,
    missing_rows,
    plain,
    stacked,
    take,
)
from mbpandas.design.columns.lookup import Frame, first_rows
from mbpandas.design.design import Design
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import FLAG, Factor, parse_factor
from mbpandas.design.formulas.terms import Term, read_right, split_covariates
from mbpandas.design.missing.rows import RowTable, numbers_of, read_table, require_numbers
from mbpandas.design.recipe import Recipe
from mbpandas.design.roles import Roles
from mbpandas.design.treatment import treatment_labels
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.sample import Array, Matrix
from mbpandas.utils.sparse_factors import SparseBasis, numeric_part


@dataclass(frozen=True, eq=False)
class NewRows:
    """The rows of a frame that have every value that a weight needs."""

    rows: Array  # their positions
    idle: Array  # the positions of those with a sampling weight or count of 0
    basis: Matrix
    arm: Array
    stratum: Array
    sample_weight: Array  # on the scale of `Sample.sample_weight`
    base_weight: Array
    counts: Array


def read_new_rows(design: Design, data: Any, caller: Mapping[str, Any]) -> NewRows:
    """Read a frame as the design's own was read."""
    if (recipe := design.recipe) is None:
        raise BalancingError("Call weights_for() on the whole fit, and not on one stratum.")
    if recipe.derived:
        raise BalancingError(
            f"The fit was given a Series that differs from the frame's column "
            f"{recipe.derived[0]!r}, so its values for other rows are unknown. Put it in a "
            "column of its own, and fit with that column's name."
        )
    frame = Frame(data)
    fitted = _fitted_columns(design, recipe)
    if not len(frame.index):
        raise BalancingError("The frame has no rows.")
    sample_weight = _weights(frame, "sample_weight", recipe)
    counts = _weights(frame, "freq_weight", recipe)
    base_weight = _weights(frame, "base_weight", recipe)
    zero_weight = sample_weight * counts == 0
    usable = ~(zero_weight | np.isnan(sample_weight * counts * base_weight))
    treatment = recipe.treatment.columns if recipe.treatment else ()
    for label in dict.fromkeys([*fitted, *treatment, *recipe.labels.get("by", ())]):
        column = plain(str(label), frame.series(label))
        if label in fitted and fitted[label].dtype.kind in "biuf":
            require_numbers("As in the fit, its values", str(label), column)
        # Only a column that had missing values in the fit has a flag for them.
        filled = label in fitted and label not in treatment and fitted[label].hasnans
        mask = missing_rows(column)
        if mask is not None and not filled:
            usable &= ~mask
    rows = np.flatnonzero(usable)
    if not rows.size:
        raise BalancingError("No row of the frame has all the values that its weight needs.")
    frame.copies = rows
    names = {**caller, **cast(Any, recipe.functions), **recipe.constants}
    try:
        basis = _basis(design, recipe, fitted, frame, names)
        arm = _arms(design, recipe, fitted, frame, names)
    except BalancingError as error:
        message = str(error).replace("the target's row", "row")
        raise BalancingError(message.replace("the target", "the new frame")) from None
    stratum = np.zeros(len(rows), int)
    if by := recipe.labels.get("by"):
        labels = crossed([as_labels(str(c), frame.series(c)) for c in by])
        stratum = _known(design.roles["by"], labels, design.strata, frame.index)
    sample_weight = sample_weight[rows] * recipe.weight_scale
    return NewRows(
        rows,
        np.flatnonzero(zero_weight),
        basis,
        arm,
        stratum,
        sample_weight,
        base_weight[rows],
        counts[rows],
    )


def _weights(frame: Frame, role: str, recipe: Recipe) -> Array:
    if role not in recipe.labels:
        return np.ones(len(frame.index))
    (label,) = recipe.labels[role]
    if not frame.has(label):
        raise BalancingError(
            f"The fit had {role}=, so the frame needs it as a column {label!r}."
        )
    values = numbers_of(f"{role}=", str(label), frame.series(label))
    bad = np.flatnonzero((values < 0) | np.isinf(values))
    if bad.size:
        raise BalancingError(
            f"{label!r} is negative or infinite in {first_rows(frame.index, bad)}."
        )
    return values


def _fitted_columns(design: Design, recipe: Recipe) -> dict[Hashable, pd.Series]:
    variables = {variable.name: variable for variable in design.variables}
    columns = {}
    for label, column in recipe.columns.items():
        if isinstance(column, int):
            column = variables[str(label)].values(design.sample, with_target=True)
        if isinstance(column, Labels):
            columns[label] = as_series(column).mask(column.codes < 0)
        else:
            columns[label] = pd.Series(column)
    return columns


def _parsed(factor: Factor, frame: Frame, names: Mapping[str, Any]) -> Factor:
    return factor if factor.code in (None, FLAG) else parse_factor(factor.name, frame, names)


def _frames(fitted: dict[Hashable, pd.Series], size: int, new: Frame) -> tuple[Frame, Frame]:
    """Return the sample's rows; and the new ones, after those of the fit's target frame."""
    sample_columns = {}
    target_columns = {}
    for label, column in fitted.items():
        sample_columns[label] = column.iloc[:size]
        values = new.series(label).reset_index(drop=True)
        if len(column) > size:
            values = stacked(column.iloc[size:], values)
        target_columns[label] = values
    target = pd.DataFrame(target_columns)
    target.index = pd.Index(
        [None] * (len(target) - len(new.index)) + new.index.tolist(),
        dtype=object,
        tupleize_cols=False,
    )
    return Frame(pd.DataFrame(sample_columns)), Frame(target)


def _basis(
    design: Design,
    recipe: Recipe,
    fitted: dict[Hashable, pd.Series],
    new: Frame,
    names: Mapping[str, Any],
) -> Matrix:
    sample = design.sample
    size = len(design.rows)
    new_size = len(new.index)
    if not design.has_covariates:
        return placeholder_basis(new_size).values
    covariates = Roles(None, recipe.terms, None).covariate_columns
    sample_frame, target_frame = _frames(
        {label: fitted[label] for label in covariates}, size, new
    )
    terms = [
        tuple(_parsed(factor, sample_frame, names) for factor in term) for term in recipe.terms
    ]
    roles = Roles(None, terms, None)
    table = replace(
        read_table(sample_frame, roles, target_frame, design.missing)[0],
        positions=recipe.positions,
    )
    order = np.arange(size + len(target_frame.index))
    for factor in roles.factors:
        column = evaluate(factor, table, with_target=True).column
        if isinstance(column, Labels):
            seen = cast(Labels, take(column, order[:-new_size])).used().levels
            _known(factor.name, cast(Labels, take(column, order[-new_size:])), seen, new.index)
    basis = assemble(roles, table, order, coded=isinstance(sample.basis, SparseBasis))[0]
    for step, kept in enumerate(recipe.kept):
        if step:
            basis = expanded(basis, sample.sample_weight, recipe.degree, recipe.interactions)
        basis = with_columns(basis, list(kept))
    numbers, places = numeric_part(basis.values)
    for column in places[~np.isfinite(numbers).all(axis=0)]:
        require_finite(basis, column, table, order)
    numbers += (basis.origin - design.origin[: len(basis.origin)])[places]
    values = basis.values
    if design.found and design.found.terms:
        sides = (
            read_right(split_covariates(term)[1], sample_frame, names, [])
            for term in design.found.terms
        )
        values = np.column_stack([values, *(_product(side.terms[0], table) for side in sides)])
    _require_as_fitted(design, values[:size])
    return values[len(order) - new_size :]


def _product(term: Term, table: RowTable) -> Array:
    columns = (evaluate(factor, table, with_target=True).column for factor in term)
    return np.asarray(reduce(np.multiply, (np.asarray(column, float) for column in columns)))


def _require_as_fitted(design: Design, values: Matrix) -> None:
    rebuilt, places = numeric_part(values)
    fitted = numeric_part(design.sample.basis)[0]
    for j, place in enumerate(places):
        tolerance = 1e-9 * math.sqrt(fitted[:, j] @ fitted[:, j])
        if not np.allclose(rebuilt[:, j], fitted[:, j], rtol=0, atol=tolerance):
            raise BalancingError(
                f"The term {design.names[place]!r} no longer gives the values that were "
                "fitted. A function that it uses has changed, or a column that had two values "
                "has more."
            )


def _arms(
    design: Design,
    recipe: Recipe,
    fitted: dict[Hashable, pd.Series],
    new: Frame,
    names: Mapping[str, Any],
) -> Array:
    if (factor := recipe.treatment) is None:
        return np.zeros(len(new.index), int)
    if factor.code is None:
        column = plain(factor.name, new.series(factor.columns[0]))
    else:
        size = len(design.rows)
        sample_frame, target_frame = _frames(
            {c: fitted[c].iloc[:size] for c in factor.columns}, size, new
        )
        factor = _parsed(factor, sample_frame, names)
        table = read_table(sample_frame, Roles(None, [(factor,)], None), target_frame, "drop")[
            0
        ]
        column = take(evaluate(factor, table, with_target=True).column, slice(size, None))
    return _known(
        factor.name, treatment_labels(factor.name, column), design.arms.labels, new.index
    )


def _known(name: str, labels: Labels, levels: tuple[Any, ...], index: pd.Index) -> Array:
    """Return each row's position among the fitted ``levels``."""
    codes = labels.recoded(levels).codes
    unseen = np.flatnonzero(codes < 0)
    if unseen.size:
        values = listing(labels.levels[code] for code in np.unique(labels.codes[unseen]))
        raise BalancingError(
            f"{name!r} is {values} in {first_rows(index, unseen)}, which the fit did not see, "
            f"so it has no weights for them. It saw {listing(levels, 8)}. Drop or recode those "
            "rows."
        )
    return codes
