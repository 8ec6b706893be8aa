"""The first stage of building a design: find the columns in use, and read the complete rows."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mbpandas.design.arguments import DataArguments
from mbpandas.design.columns.lookup import Frame, MarkedRows
from mbpandas.design.missing.rows import MISSING, DroppedRows, RowTable, read_table
from mbpandas.design.roles import Roles, one_column, resolve
from mbpandas.design.sampling.survey import is_number
from mbpandas.design.sampling.weights import repeat_rows
from mbpandas.design.targets.published_table import with_published
from mbpandas.design.targets.target import (
    Target,
    check_attrition,
    check_target_groups,
    read_target,
    weighted_target,
    with_unobserved_rows,
)
from mbpandas.errors import BalancingError, check_choice, check_count, check_flag
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """The checked arguments, and the rows and columns of the frame that they use."""

    frame: Frame
    roles: Roles
    target: Target
    table: RowTable
    dropped: DroppedRows
    unobserved: Array  # with attrition=True, the rows that lack only the outcome
    zero_count: Array  # the frame positions of rows with a `freq_weight` of 0
    freq_weight: Hashable | None  # a column's label
    base_weight: Hashable | None  # a column's label
    fpc: Any  # a column's label, or a number in a list, since a number can be a label too
    missing: str
    degree: int
    interactions: bool

    def shared_target_rows(self) -> Array:
        """Return the frame's rows that form the target, if it comes from the same frame."""
        if isinstance(self.target.frame, MarkedRows):
            return self.target.frame.rows[self.table.target_rows]
        return np.empty(0, np.intp)


def read_inputs(
    data: Any,
    caller: Mapping[str, Any],
    args: DataArguments,
    reserved: Iterable[Any],
    one_sample: bool,
    needs_covariates: bool,
) -> Inputs:
    """Check the arguments against the frame, and read the columns that they name."""
    frame = Frame(data)
    freq_weight = one_column(frame, "freq_weight", args.freq_weight)
    base_weight = one_column(frame, "base_weight", args.base_weight)
    fpc_column = None if is_number(args.fpc) else one_column(frame, "fpc", args.fpc)
    missing = check_choice("missing", args.missing, MISSING)
    target = read_target(args.target, data.index)
    degree, interactions = check_expansion(args.degree, args.interactions, target, args.by)
    roles = resolve(
        frame,
        caller,
        formula=args.formula,
        treatment=args.treatment,
        covariates=args.covariates,
        outcome=args.outcome,
        sample_weight=args.sample_weight,
        groups={"cluster": args.cluster, "by": args.by, "design_strata": args.design_strata},
        reserved=[freq_weight, base_weight, fpc_column, *reserved],
        one_sample=one_sample,
        needs_covariates=needs_covariates or target.means is not None,
    )
    if target.means is not None:
        roles, target = with_published(roles, target, frame)
    if target.frame is not None:
        check_target_groups(target.frame, roles)
    zero_count = np.empty(0, int) if freq_weight is None else repeat_rows(frame, freq_weight)
    target = weighted_target(
        target, frame, args.target_weight, args.exact_target, roles.weight, freq_weight
    )
    attrition = check_attrition(args.attrition, target, roles)
    read = partial(read_table, frame, roles, missing=missing, attrition=attrition)
    table, dropped = read(target.frame, target_weight=target.weight)
    # Only the first reading shows whether the target has rows that the sample has lost.
    if wider := with_unobserved_rows(target, frame, roles, table.rows, dropped, attrition):
        target = wider
        table, dropped = read(target.frame, target_weight=target.weight)
    return Inputs(
        frame=frame,
        roles=roles,
        target=target,
        table=table,
        dropped=dropped,
        unobserved=dropped.unobserved if attrition else dropped.unobserved[:0],
        zero_count=zero_count,
        freq_weight=freq_weight,
        base_weight=base_weight,
        fpc=[args.fpc] if is_number(args.fpc) else fpc_column,
        missing=missing,
        degree=degree,
        interactions=interactions,
    )


def check_expansion(
    degree: Any, interactions: Any, target: Target, by: Any
) -> tuple[int, bool]:
    """Return the checked ``degree`` and ``interactions``."""
    degree = check_count("degree", degree)
    interactions = check_flag("interactions", interactions)
    if target.means is not None and (degree > 1 or interactions or by is not None):
        if by is None:
            remedy = "Write terms such as I(age**2) in the formula and give their means"
        else:
            remedy = "Fit each stratum's rows to its own means"
        raise BalancingError(
            "A target of means cannot be combined with degree=, interactions= or by=. "
            f"{remedy}, or give a DataFrame (not on Dask)."
        )
    return degree, interactions
