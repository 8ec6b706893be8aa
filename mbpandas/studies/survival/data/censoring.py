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
    design: Design, follow_up: FollowUp, given: Any, data: Any, caller: Mapping[str, Any]
) -> Censoring:
    """Read covariates, or a formula whose left side marks the rows that dropped out."""
    left, right = split(given, "dropout")[0] if isinstance(given, str) else None, given
    dropout, reserved = None, follow_up.names
    if left is not None:
        if data is None:
            raise BalancingError(f"censoring= needs the frame to find {left}. Give data=df.")
        right = given.partition("~")[2]
        rows = read_on_fit(design, [], data, caller, left)
        factor = cast(Factor, rows.outcome)
        column = evaluate(factor, rows.table).column
        flags = checked_outcome(factor.name, column, rows.table, "dropout")[0]
        if (bad := (flags != 0) & ((flags != 1) | follow_up.ended)).any():
            raise BalancingError(
                f"{factor.name!r} must be 1 for a censored row that dropped out and otherwise "
                f"0, but is not in {first_rows(design.index, np.sort(design.rows[bad]))}."
            )
        dropout, reserved = flags > 0, [*reserved, *map(str, factor.columns)]
    covariates = cox_columns(design, right, data, caller, reserved)
    if not covariates.names:
        raise BalancingError("censoring= has no covariates. Name those that predict dropout.")
    if used := sorted(set(covariates.uses) & set(follow_up.names[:2])):
        raise BalancingError(
            f"censoring= uses {used[0]!r}, which is not known until follow-up ends. Name "
            "covariates that are known at its start."
        )
    title = " ".join(given.split()) if isinstance(given, str) else " + ".join(covariates.uses)
    return Censoring(covariates, dropout, title)
