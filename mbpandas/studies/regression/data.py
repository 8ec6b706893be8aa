"""An outcome model's matrix, the same with the treatment set to each arm, and its subgroups."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, cast

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, as_labels, crossed, take
from mbpandas.design.columns.lookup import spelling
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import differs_from_fit, read_on_fit
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.model_matrix import (
    ModelMatrix,
    model_matrix,
    model_offset,
    with_flag_terms,
)
from mbpandas.design.formulas.redundant import combinations, usable_columns, weighted_rows
from mbpandas.design.formulas.terms import RightSide, split
from mbpandas.design.missing.rows import AS_LEVELS, RowTable
from mbpandas.design.outcome import checked_outcome
from mbpandas.errors import BalancingError, DataWarning, listing, warn
from mbpandas.fitting.fit import Fit
from mbpandas.subgroups.cautions import refuse_all
from mbpandas.subgroups.data import Grouping, check_level_count, listed_columns
from mbpandas.utils.sample import Array

# Values agree if they differ by less than this share of their column's largest.
ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The model on the rows in use. It shares no memory with the frame."""

    formula: str
    outcome: Array
    outcome_name: str
    left_side: str  # the outcome as the formula wrote it
    matrix: Array
    names: tuple[str, ...]
    columns: dict[str, Column]  # those that the formula's right side uses
    by_arm: list[Array] | str  # the matrix with the treatment set to each arm, or why not
    target: dict[str, Column] | None  # those columns in a target frame, if `by_arm` is on it
    offset: Array
    modifiers: frozenset[str]  # the columns that share a term with the treatment
    categorical: frozenset[str]  # the columns that the formula writes as C(x)
    # For each dropped column, the rows of `by_arm` that cannot be predicted without it.
    needed_rows: dict[str, Array]
    notes: tuple[str, ...]  # on how the formula was read, and the columns that were dropped

    def lacks(self, averaged: Array) -> list[str]:
        """Name the dropped columns without which some of these rows cannot be predicted."""
        return [name for name, rows in self.needed_rows.items() if averaged[rows].any()]


def read_model(
    design: Design, weights: Array, formula: Any, data: Any, caller: Mapping[str, Any]
) -> OutcomeModel:
    """Read ``"y ~ treat * x"`` on the design's rows."""
    left_side, right_side = split(formula, "outcome")
    if left_side is None:
        raise BalancingError(
            "The model must be a formula such as 'y ~ treat + age', with one outcome."
        )
    reserved = set(design.reserved) - set(design.treatment_columns)
    rows = read_on_fit(design, right_side, data, caller, left_side, reserved)
    response = cast(Factor, rows.outcome)
    side, table = with_flag_terms(rows.side, rows.table)
    if not (side.terms or side.intercept):
        raise BalancingError("The model has no terms. Name at least one.")
    outcome = checked_outcome(response.name, evaluate(response, table).column, table)[0]
    labels = [label for factor in side.factors for label in factor.columns]
    columns = {label: table.columns[label] for label in labels}
    matrix = model_matrix(side, table)
    kept, dropped_notes = usable_columns(matrix, design.treatment_columns, weights)
    for note in *rows.notes, *matrix.notes, *dropped_notes:
        warn(note, DataWarning)

    target = _target_columns(design, columns)
    by_arm: list[Array] | str
    needed_rows = {}
    try:
        model_table = replace(table, columns=columns)
        by_arm = _matrices_by_arm(design, side, model_table, matrix.values, target)
        if not kept.all():
            needed_rows = _needed_rows(by_arm, matrix, kept, weights)
            by_arm = [values[:, kept] for values in by_arm]
    except BalancingError as error:
        # The coefficients are still of use, so the error waits until effects() is called.
        by_arm = str(error)
    return OutcomeModel(
        formula=formula,
        outcome=outcome,
        outcome_name=response.name,
        left_side=response.name if response.code else spelling(response.name),
        matrix=matrix.values if kept.all() else matrix.values[:, kept],
        names=tuple(compress(matrix.names, kept)),
        columns=_by_name(columns),
        by_arm=by_arm,
        target=None if target is None else _by_name(target),
        offset=model_offset(side, table),
        modifiers=frozenset(side.modifiers(design.treatment_columns)),
        categorical=frozenset(
            str(factor.columns[0])
            for factor in side.factors
            if str(factor.code).startswith((AS_LEVELS, AS_LEVELS.replace(")", ",")))
        ),
        needed_rows=needed_rows,
        notes=(*rows.notes, *dropped_notes),
    )


def _by_name(columns: dict[Hashable, Column]) -> dict[str, Column]:
    return {str(label): column for label, column in columns.items()}


def _differs(values: Array, expected: Array) -> Array:
    """Mark the entries that differ by more than rounding error, in their column's own units."""
    sizes = np.maximum(np.abs(values).max(axis=0), np.abs(expected).max(axis=0))
    return np.asarray(np.abs(values - expected) > ROUNDING * sizes)


def _needed_rows(
    by_arm: list[Array], matrix: ModelMatrix, kept: Array, weights: Array
) -> dict[str, Array]:
    """Mark, for each dropped column, the rows whose predictions need its coefficient."""
    fitted = weighted_rows(matrix.values, weights)
    relation = combinations(fitted, kept, ~kept)
    sizes = np.abs(fitted[:, ~kept]).max(axis=0)
    needed = np.zeros((len(by_arm[0]), len(sizes)), bool)
    for values in by_arm:
        needed |= np.abs(values[:, kept] @ relation - values[:, ~kept]) > ROUNDING * sizes
    return dict(zip(compress(matrix.names, ~kept), needed.T, strict=True))


def _target_columns(
    design: Design, columns: dict[Hashable, Column]
) -> dict[Hashable, Column] | None:
    """Return a target frame's values of the model's covariates, if the fit has them all."""
    sample = design.sample
    if sample.external is None or sample.external.means_only:
        return None
    variables = {variable.name: variable for variable in design.variables}
    target: dict[Hashable, Column] = {}
    for label, column in columns.items():
        if str(label) in design.treatment_columns:
            # Any value will do, since the treatment is set to each arm later.
            target[label] = take(column, np.zeros(len(sample.external.sample_weight), int))
            continue
        variable = variables.get(str(label))
        if variable is None or isinstance(column, pd.Series):
            return None
        if differs_from_fit(design, str(label), column):
            return None
        values = variable.values(sample, with_target=True)[len(sample.sample_weight) :]
        target_labels = None if variable.levels is None else Labels(values, variable.levels)
        if isinstance(column, Labels):
            codes = (target_labels or as_labels("", values)).recoded(column.levels).codes
            if codes.min() < 0:
                return None
            target[label] = replace(column, codes=codes)
        else:
            numbers = values if target_labels is None else np.asarray(target_labels.numbers())
            target[label] = numbers.astype(bool if column.dtype == bool else float)
    return target


def _stacked(first: Column, second: Column) -> Column:
    if isinstance(first, Labels) and isinstance(second, Labels):
        return replace(first, codes=np.append(first.codes, second.codes))
    if isinstance(first, pd.Series):
        return pd.concat([first, second], ignore_index=True)
    return np.append(np.asarray(first), np.asarray(second))


def _settable_treatment(design: Design, side: RightSide, table: RowTable) -> list[Hashable]:
    """Return the model's treatment columns, or say why they cannot be set to each arm."""
    if len(design.sample.arms) == 1:
        raise BalancingError(
            "effects() compares arms, and reweight() has none. Use the coefficients of "
            "the model instead."
        )
    for offset in side.offsets:
        if set(map(str, offset.columns)) & set(design.treatment_columns):
            raise BalancingError(
                f"effects() sets the treatment to each arm, and cannot do so in {offset.name}. "
                "Take the treatment out of the offset, or read the coefficients."
            )
    treatment = [label for label in table.columns if str(label) in design.treatment_columns]
    if not treatment:
        raise BalancingError(
            f"effects() needs the treatment, {listing(design.treatment_columns)}, in the model."
        )
    return treatment


def _matrices_by_arm(
    design: Design,
    side: RightSide,
    table: RowTable,
    matrix: Array,
    target: dict[Hashable, Column] | None,
) -> list[Array]:
    """Give every row the treatment columns of one row of an arm, and build the matrix again."""
    sample = design.sample
    observed = table.columns
    treatment = _settable_treatment(design, side, table)

    def rebuilt(columns: dict[Hashable, Column], donor_rows: Array) -> Array:
        # The new rows are appended as a target's, so that they get the sample's coding.
        new_rows = columns | {label: take(observed[label], donor_rows) for label in treatment}
        stacked = {label: _stacked(observed[label], new_rows[label]) for label in observed}
        extended = replace(table, columns=stacked, target_index=pd.RangeIndex(len(donor_rows)))
        return model_matrix(side, extended).values

    # If one row's treatment can stand for its whole arm's, the matrix comes back unchanged.
    first_rows = [rows.start for rows in sample.arms]
    arm_sizes = [rows.stop - rows.start for rows in sample.arms]
    as_treated = rebuilt(observed, np.repeat(first_rows, arm_sizes))
    unchanged = as_treated.shape == matrix.shape and (
        np.array_equal(as_treated, matrix) or not _differs(as_treated, matrix).any()
    )
    if not unchanged:
        raise BalancingError(
            "effects() sets the treatment to each arm, but the model uses values of "
            f"{listing(map(str, treatment))} that vary within an arm. Write the treatment as "
            f"{design.written('treatment')}."
        )
    size = len(matrix)
    if target is not None and sample.external is not None:
        size = len(sample.external.sample_weight)
    by_arm = [rebuilt(target or observed, np.full(size, row)) for row in first_rows]
    if any(arm_matrix.shape[1] != matrix.shape[1] for arm_matrix in by_arm):
        raise BalancingError("effects() cannot predict for a level that only the target has.")
    return by_arm


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of ``by`` that the target has."""

    grouping: Grouping
    averaged_rows: list[Array]  # each level's mask on the rows whose predictions are averaged
    has_effect: Array
    reasons: list[str]  # why the others have none


def covariates_named(fit: Fit, model: OutcomeModel, by: Any) -> tuple[str, ...]:
    """Return the model's covariates that ``by`` names."""
    usable = [name for name in model.columns if name not in fit.design.treatment_columns]
    columns = listed_columns(by, len(fit.design.index))
    if not all(isinstance(column, str) and column in usable for column in columns):
        raise BalancingError(
            "by= must name a covariate of the model, which has "
            f"{listing(usable, 10) or 'none'}. For the effect to differ by it, write it as "
            "treatment * covariate."
        )
    return tuple(columns)


def read_levels(
    fit: Fit, model: OutcomeModel, columns: tuple[str, ...], masses: Array
) -> Levels:
    """Cross the columns. ``masses`` weights the rows whose predictions are averaged."""
    in_sample = _crossed(columns, model.columns)
    in_target = in_sample if model.target is None else _crossed(columns, model.target)
    present = np.bincount(in_target.codes, masses, len(in_target.levels)) > 0
    levels = list(compress(in_target.levels, present))
    check_level_count(columns, len(levels), " in the target")
    sample_codes = in_sample.recoded(levels).codes
    target_codes = in_target.recoded(levels).codes
    masks = {level: sample_codes == code for code, level in enumerate(levels)}
    grouping = Grouping(columns, masks)
    averaged_rows = [target_codes == code for code in range(len(levels))]

    has_effect, reasons = [], []
    for level, averaged in zip(levels, averaged_rows, strict=True):
        obstacle = _obstacle(fit, model, masks[level], averaged & (masses > 0))
        has_effect.append(obstacle is None)
        if obstacle:
            reasons.append(f"where {grouping.title(level)}, {obstacle}")
    if not any(has_effect):
        raise refuse_all(reasons)
    return Levels(grouping, averaged_rows, np.array(has_effect), reasons)


def _crossed(columns: tuple[str, ...], values: dict[str, Column]) -> Labels:
    return crossed([as_labels(name, values[name]) for name in columns])


def _obstacle(fit: Fit, model: OutcomeModel, members: Array, averaged: Array) -> str | None:
    """Say why a level has no effect, or return None if it has one."""
    sample = fit.design.sample
    for name, rows in zip(sample.arm_names, sample.arms, strict=True):
        if not members[rows].any():
            return f"{name} has no rows"
        if not fit.weighting.weights[rows][members[rows]].any():
            return f"{name} has no rows that have weight"
    if needed := model.lacks(averaged):
        return f"the model needs a coefficient for {listing(needed)}"
    return None
