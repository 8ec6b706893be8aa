"""An outcome model's matrix, and the same with the treatment set to each arm in turn."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, cast

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, as_labels, take
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import read_on_fit
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.model_matrix import (
    ModelMatrix,
    model_matrix,
    model_offset,
    usable_columns,
    with_flag_terms,
)
from mbpandas.design.formulas.terms import RightSide, split
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.outcome import checked_outcome
from mbpandas.errors import BalancingError, DataWarning, listing, warn
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The model on the rows in use. It shares no memory with the frame."""

    formula: str
    outcome: Array
    outcome_name: str
    matrix: Array
    names: tuple[str, ...]
    columns: dict[str, Column]  # that its right side uses
    by_arm: list[Array] | str  # the matrix with the treatment set to each arm, or why not
    target: dict[str, Column] | None  # those columns in a target frame, if `by_arm` is on it
    offset: Array
    modifiers: frozenset[str]  # the columns that share a term with the treatment


def read_model(
    design: Design, formula: Any, data: Any, caller: Mapping[str, Any]
) -> OutcomeModel:
    """Read ``"y ~ treat * x"`` on the design's rows."""
    left, right = split(formula, "outcome")
    if left is None:
        raise BalancingError(
            "The model must be a formula such as 'y ~ treat + age', with one outcome."
        )
    reserved = set(design.reserved) - set(design.treatment_columns)
    rows = read_on_fit(design, right, data, caller, left, reserved)
    response, (side, table) = cast(Factor, rows.outcome), with_flag_terms(rows.side, rows.table)
    if not (side.terms or side.intercept):
        raise BalancingError("The model has no terms. Name at least one.")
    outcome = checked_outcome(response.name, evaluate(response, table).column, table)[0]
    used = {label: table.columns[label] for factor in side.factors for label in factor.columns}
    matrix = model_matrix(side, table)
    kept, dropped = usable_columns(matrix)
    for note in *rows.notes, *matrix.notes, *dropped:
        warn(note, DataWarning)
    target = _target_columns(design, used)
    try:
        whole = _by_arm(design, side, replace(table, columns=used), matrix.values, target)
        by_arm: list[Array] | str = _estimable(whole, matrix, kept)
    except BalancingError as error:
        by_arm = str(error)
    return OutcomeModel(
        formula,
        outcome,
        response.name,
        matrix.values if kept.all() else matrix.values[:, kept],
        tuple(compress(matrix.names, kept)),
        {str(label): column for label, column in used.items()},
        by_arm,
        None if target is None else {str(label): column for label, column in target.items()},
        model_offset(side, table),
        frozenset(side.modifiers(design.treatment_columns)),
    )


def _estimable(by_arm: list[Array], matrix: ModelMatrix, kept: Array) -> list[Array]:
    """Drop the columns that the model dropped, unless predictions would need them."""
    if kept.all():
        return by_arm
    relation = np.linalg.lstsq(matrix.values[:, kept], matrix.values[:, ~kept], rcond=None)[0]
    for values in by_arm:
        agree: Any = np.isclose(values[:, kept] @ relation, values[:, ~kept], atol=1e-7).all(
            axis=0
        )
        if not agree.all():
            needed = compress(compress(matrix.names, ~kept), ~agree)
            raise BalancingError(
                f"effects() needs a coefficient for {listing(needed)}, which the data cannot "
                "give: an arm has no rows there. Merge levels, or leave that term out."
            )
    return [values[:, kept] for values in by_arm]


def _target_columns(
    design: Design, used: dict[Hashable, Column]
) -> dict[Hashable, Column] | None:
    """Return a target frame's values of the model's covariates, if the fit has them all."""
    sample, known = design.sample, {variable.name: variable for variable in design.variables}
    if sample.external is None or sample.external.means_only:
        return None
    found: dict[Hashable, Column] = {}
    for label, own in used.items():
        if str(label) in design.treatment_columns:
            found[label] = take(own, np.zeros(len(sample.external.sample_weight), int))
        elif (variable := known.get(str(label))) is None or isinstance(own, pd.Series):
            return None
        else:
            values = variable.values(sample, with_target=True)[len(sample.sample_weight) :]
            theirs = None if variable.levels is None else Labels(values, variable.levels)
            if isinstance(own, Labels):
                theirs = (theirs or as_labels("", values)).recoded(own.levels)
                if theirs.codes.min() < 0:
                    return None
                found[label] = replace(own, codes=theirs.codes)
            else:
                found[label] = (
                    values if theirs is None else np.asarray(theirs.numbers())
                ).astype(own.dtype if own.dtype == bool else float)
    return found


def _stacked(first: Column, second: Column) -> Column:
    if isinstance(first, Labels) and isinstance(second, Labels):
        return replace(first, codes=np.append(first.codes, second.codes))
    if isinstance(first, pd.Series):
        return pd.concat([first, second], ignore_index=True)
    return np.append(np.asarray(first), np.asarray(second))


def _by_arm(
    design: Design,
    side: RightSide,
    table: RowTable,
    matrix: Array,
    target: dict[Hashable, Column] | None,
) -> list[Array]:
    """Give every row the treatment columns of one row of an arm, and build the matrix again."""
    arms, own = design.sample.arms, table.columns
    treatment = [label for label in own if str(label) in design.treatment_columns]
    if len(arms) == 1:
        raise BalancingError(
            "effects() compares arms, and reweight() has none. Read the coefficients."
        )
    for offset in side.offsets:
        if set(map(str, offset.columns)) & set(design.treatment_columns):
            raise BalancingError(
                f"effects() sets the treatment to each arm, and cannot do so in {offset.name}. "
                "Take the treatment out of the offset, or read the coefficients."
            )
    if not treatment:
        raise BalancingError(
            f"effects() needs the treatment, {listing(design.treatment_columns)}, in the model."
        )

    def rebuilt(columns: dict[Hashable, Column], donors: Array) -> Array:
        below = columns | {label: take(own[label], donors) for label in treatment}
        both = {label: _stacked(own[label], below[label]) for label in own}
        longer = replace(table, columns=both, target_index=pd.RangeIndex(len(donors)))
        return model_matrix(side, longer).values

    firsts = np.repeat([rows.start for rows in arms], [rows.stop - rows.start for rows in arms])
    again = rebuilt(own, firsts)
    if not (
        np.array_equal(again, matrix)
        or (again.shape == matrix.shape and np.allclose(again, matrix))
    ):
        raise BalancingError(
            "effects() sets the treatment to each arm, but the model uses "
            f"{listing(map(str, treatment))} in more detail than the arms have. Write it as "
            f"{design.written('treatment')}."
        )
    size = (
        len(matrix)
        if target is None or design.sample.external is None
        else len(design.sample.external.sample_weight)
    )
    found = [rebuilt(target or own, np.full(size, rows.start)) for rows in arms]
    if any(each.shape[1] != matrix.shape[1] for each in found):
        raise BalancingError("effects() cannot predict for a level that only the target has.")
    return found
