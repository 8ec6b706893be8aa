"""What ``censoring=`` says: who dropped out, and what that depends on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mbpandas.design.columns.lookup import first_rows
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import read_on_fit
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.terms import split
from mbpandas.design.outcome import checked_outcome
from mbpandas.errors import BalancingError
from mbpandas.studies.survival.data.covariates import CoxCovariates, cox_columns
from mbpandas.studies.survival.data.follow_up import FollowUp
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Censoring:
    """A Cox model of dropout."""

    covariates: CoxCovariates
    dropout: Array | None  # None if every censored row has dropped out
    title: str


def read_censoring(
    design: Design, follow_up: FollowUp, censoring: Any, data: Any, caller: Mapping[str, Any]
) -> Censoring:
    """Read covariates, or a formula whose left side marks the rows that dropped out."""
    is_formula = isinstance(censoring, str)
    left_side = split(censoring, "dropout")[0] if is_formula else None
    right_side = censoring
    dropout = None
    reserved: list[str] = []
    if left_side is not None:
        right_side = censoring.partition("~")[2]
        dropout, reserved = _read_dropout(design, follow_up, left_side, data, caller)
    covariates = cox_columns(design, right_side, data, caller, follow_up, reserved)
    if not covariates.names:
        raise BalancingError("censoring= has no covariates. Name those that predict dropout.")
    if used := sorted(covariates.outcomes):
        raise BalancingError(
            f"censoring= uses {used[0]!r}, which is not known until follow-up ends. Name "
            "covariates that are known at its start."
        )
    title = " ".join(censoring.split()) if is_formula else " + ".join(covariates.uses)
    return Censoring(covariates, dropout, title)


def _read_dropout(
    design: Design, follow_up: FollowUp, left_side: str, data: Any, caller: Mapping[str, Any]
) -> tuple[Array, list[str]]:
    """Return which rows dropped out, and the frame's columns that say so."""
    if data is None:
        raise BalancingError(f"censoring= needs the frame to find {left_side}. Give data=df.")
    rows = read_on_fit(design, [], data, caller, left_side)
    factor = cast(Factor, rows.outcome)
    column = evaluate(factor, rows.table).column
    flags = checked_outcome(factor.name, column, rows.table, "dropout")[0]
    valid = (flags == 0) | ((flags == 1) & ~follow_up.ended)
    if not valid.all():
        bad_rows = first_rows(design.index, np.sort(design.rows[~valid]))
        raise BalancingError(
            f"{factor.name!r} must be 1 for a censored row that dropped out, and 0 for every "
            f"other row. That does not hold in {bad_rows}."
        )
    return flags > 0, [str(label) for label in factor.columns]
