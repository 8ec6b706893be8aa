"""Follow-up times, events, and a Cox model's covariates, on the rows of a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpandas.design.columns.dtypes import Labels, as_labels
from mbpandas.design.columns.lookup import first_rows
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import read_covariates
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.model_matrix import (
    model_matrix,
    model_offset,
    usable_columns,
    with_flag_terms,
)
from mbpandas.design.formulas.terms import RightSide
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.outcome import aligned_numbers
from mbpandas.errors import BalancingError, DataWarning, warn
from mbpandas.sample import Array


def follow_up(design: Design, time: Any, event: Any) -> tuple[Array, Array, dict[str, str]]:
    """Return survival times and event flags on the design's rows, with their names."""
    found = []
    for role, values in ("time", time), ("event", event):
        name = str(getattr(values, "name", None) or role)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
            raise BalancingError(
                f"{name!r} holds dates or spans. Give numbers, such as (end - start).dt.days."
            )
        found.append(
            aligned_numbers(design, values, role, "Leave those rows out, and fit again.")
        )
    (times, time_name, _), (events, event_name, _) = found
    for fault, bad in (
        (f"The time {time_name!r} is negative", times < 0),
        (
            f"The event {event_name!r} must be 1 for an event and 0 for censoring, but is "
            "neither",
            (events != 0) & (events != 1),
        ),
    ):
        if bad.any():
            raise BalancingError(
                f"{fault} in {first_rows(design.index, np.sort(design.rows[bad]))}."
            )
    if not events.any():
        raise BalancingError(f"There are no events: {event_name!r} is 0 in every row.")
    return times, events, {"time": time_name, "event": event_name}


@dataclass(frozen=True, eq=False)
class CoxCovariates:
    """What ``cox(adjust=)`` adds to the arms."""

    values: Array  # (rows, q)
    names: list[str]
    offset: Array
    modifiers: list[str]  # the columns that share a term with the treatment


def cox_columns(
    design: Design, adjust: Any, data: Any, caller: Mapping[str, Any], reserved: Iterable[str]
) -> CoxCovariates:
    """Read a Cox model's covariates.

    The baseline hazard stands in for the intercept, so factors always have a reference level.
    """
    rows = read_covariates(design, adjust, data, caller, reserved)
    side, table = with_flag_terms(replace(rows.side, intercept=True), rows.table)
    matrix = model_matrix(side, table, dict(_against_reference(design, side, table)))
    kept, dropped = usable_columns(matrix)
    for note in *rows.notes, *matrix.notes, *dropped:
        warn(note, DataWarning)
    kept[0] = False
    names = [name for name, used in zip(matrix.names, kept, strict=True) if used]
    return CoxCovariates(
        matrix.values[:, kept],
        names,
        model_offset(side, table),
        side.modifiers(design.treatment_columns),
    )


def _against_reference(
    design: Design, side: RightSide, table: RowTable
) -> Iterator[tuple[Factor, Labels]]:
    """Yield each factor that stands for the arms, with the fit's reference as first level."""
    arms, baseline = design.sample.arms, design.arms.baseline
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
            first = column.levels[column.codes[arms[baseline].start]]
            yield factor, column.recoded(list(dict.fromkeys([first, *column.levels])))
