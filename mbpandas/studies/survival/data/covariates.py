"""A Cox model's covariates and subgroups, on the rows of a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, as_labels, crossed
from mbpandas.design.columns.lookup import Given
from mbpandas.design.design import Design, arm_titles
from mbpandas.design.fitted_rows import differs_from_fit, read_covariates
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.model_matrix import (
    ModelMatrix,
    model_matrix,
    model_offset,
    with_flag_terms,
)
from mbpandas.design.formulas.redundant import usable_columns
from mbpandas.design.formulas.terms import RightSide
from mbpandas.design.missing.rows import RowTable
from mbpandas.errors import DataWarning, warn
from mbpandas.studies.survival.data.follow_up import (
    FollowUp,
    named_values,
    read_labels,
    read_series,
)
from mbpandas.subgroups.data import Grouping, check_level_count, listed_columns
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class CoxCovariates:
    """What ``cox(adjust=)`` adds to the arms."""

    values: Array  # (rows, q)
    names: list[str]
    offset: Array
    modifiers: dict[str, Column]  # the columns that share a term with the treatment
    uses: list[str]  # the frame's columns
    outcomes: list[str]  # those of them that hold the time or the event
    recoded: list[str]  # those that have the name of a covariate of the fit, but other values
    notes: tuple[str, ...] = ()  # on how they were read, and on those that were dropped


def read_grouping(design: Design, by: Any, data: Any) -> Grouping:
    """Read a column of ``data`` or a Series as subgroups, or cross a list of them."""
    values = named_values(design, data, *listed_columns(by, len(design.index)))
    series = [read_series(design, column, "subgroup") for column in values]
    columns = tuple(str(column.name) for column in series)
    labels = crossed([read_labels(design, column).used() for column in series])
    check_level_count(columns, len(labels.levels))
    masks = {level: labels.codes == code for code, level in enumerate(labels.levels)}
    return Grouping(columns, masks)


def cox_columns(
    design: Design,
    adjust: Any,
    data: Any,
    caller: Mapping[str, Any],
    follow_up: FollowUp,
    reserved: Iterable[str] = (),
    weights: Array | None = None,
) -> CoxCovariates:
    """Read a Cox model's covariates.

    The baseline hazard stands in for the intercept, so factors always have a reference level.
    With the fit's ``weights``, the model is one that compares the arms under them.
    """
    time = Given(follow_up.time_name, pd.Series(follow_up.time))
    event = Given(follow_up.event_name, pd.Series(follow_up.event))
    taken: list[str | Given] = [time, event, *reserved]
    if follow_up.entry_name:
        taken.append(Given(follow_up.entry_name, pd.Series(follow_up.entry)))
    rows = read_covariates(design, adjust, data, caller, taken)
    side, table = with_flag_terms(replace(rows.side, intercept=True), rows.table)
    matrix = model_matrix(side, table, dict(_against_reference(design, side, table)))
    with_arms = matrix if weights is None else _with_arms(design, matrix)
    kept, dropped = usable_columns(with_arms, design.treatment_columns, weights)
    kept = kept[: len(matrix.names)]
    for note in *rows.notes, *matrix.notes, *dropped:
        warn(note, DataWarning)
    kept[0] = False  # The first column is the intercept.
    names = [name for name, used in zip(matrix.names, kept, strict=True) if used]
    columns = {str(label): table.columns[label] for label in rows.roles.covariate_columns}
    outcomes = str(rows.sources[time]), str(rows.sources[event])
    return CoxCovariates(
        matrix.values[:, kept],
        names,
        model_offset(side, table),
        {name: columns[name] for name in side.modifiers(design.treatment_columns)},
        list(columns),
        [name for name in columns if name in outcomes],
        [name for name, column in columns.items() if differs_from_fit(design, name, column)],
        (*rows.notes, *dropped),
    )


def _with_arms(design: Design, matrix: ModelMatrix) -> ModelMatrix:
    """Append the arms' columns, which the model has even if its formula does not name them."""
    treatment = frozenset(design.treatment_columns)
    arms = design.sample.arms[1:]
    if not arms or any(uses and uses <= treatment for uses in matrix.uses):
        return matrix
    columns = np.zeros((len(matrix.values), len(arms)))
    for column, rows in zip(columns.T, arms, strict=True):
        column[rows] = 1.0
    return replace(
        matrix,
        values=np.hstack([matrix.values, columns]),
        names=(*matrix.names, *arm_titles(design)[1:]),
        from_splines=np.append(matrix.from_splines, np.zeros(len(arms), bool)),
        uses=(*matrix.uses, *[treatment] * len(arms)),
    )


def _against_reference(
    design: Design, side: RightSide, table: RowTable
) -> Iterator[tuple[Factor, Labels]]:
    """Yield each factor that stands for the arms, with the fit's reference as first level."""
    arms = design.sample.arms
    for factor in side.factors:
        if not set(map(str, factor.columns)) <= set(design.treatment_columns):
            continue
        column = evaluate(factor, table).column
        if isinstance(column, np.ndarray) and column.ndim == 1:
            # A number keeps its slope, unless that would be the reverse of the arms' contrast.
            reverse = len(arms) == 2 and column[arms[0].start] > column[arms[1].start]
            if reverse and (column.dtype == bool or (factor,) in side.terms):
                column = as_labels(factor.name, column)
        if not isinstance(column, Labels) or column.listed or column.contrast is not None:
            continue
        if all(np.ptp(column.codes[rows]) == 0 for rows in arms):
            reference_row = arms[design.arms.baseline].start
            reference = column.levels[column.codes[reference_row]]
            levels = list(dict.fromkeys([reference, *column.levels]))
            yield factor, column.recoded(levels)
