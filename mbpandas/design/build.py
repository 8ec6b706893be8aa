"""From a frame and the user's arguments to a `Design`, in the order that avoids the traps.

Find the columns in use, make them plain, take one mask of complete rows, evaluate the
treatment, build the basis, and check it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis import Basis, assemble, expanded
from mbpandas.design.column_lookup import Frame
from mbpandas.design.complete_rows import MISSING, Losses, RowTable, read_table, require_numbers
from mbpandas.design.formulas.evaluate import evaluate, not_finite
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.groups import check_clusters, stratum_codes
from mbpandas.design.plain_columns import Labels, missing_rows, take
from mbpandas.design.roles import Roles, resolve
from mbpandas.design.screen import SAFE, screen
from mbpandas.design.target import Target, basis_means, read_target, subgroup_rows
from mbpandas.design.treatment import Arms, read_arms, treatment_labels
from mbpandas.design.variables import Variable, read_variables
from mbpandas.errors import (
    BalancingError,
    check_choice,
    check_count,
    check_flag,
    counted,
    listing,
)
from mbpandas.sample import Array, Outside, Sample, arm_slices, target_clusters


@dataclass(frozen=True, eq=False)
class Found:
    """What a search added to the basis, and what it learnt of all columns."""

    terms: tuple[str, ...]
    picked: Array  # (K,) marks the columns that predict the outcome
    capped: bool


@dataclass(frozen=True, eq=False)
class Design:
    """A sample with its names. It shares no memory with the frame's columns."""

    sample: Sample
    names: tuple[str, ...]  # of the basis columns
    origin: Array  # add to the basis for the columns' true values
    arms: Arms
    index: pd.Index  # the frame's
    rows: Array  # the frame position of each sample row
    zero_weight: Array  # frame positions
    dropped: int
    roles: dict[str, str]  # the name of the treatment, outcome, sample_weight, cluster, by
    strata: tuple[Any, ...]
    notes: tuple[str, ...]
    variables: tuple[Variable, ...] = ()
    found: Found | None = None

    @property
    def has_target(self) -> bool:
        """Whether ``target=`` was given."""
        return self.sample.outside is not None or self.sample.subgroup is not None

    @property
    def plain_pair(self) -> bool:
        """Whether there are two arms and no ``target=``, as a propensity score needs."""
        return len(self.arms.labels) == 2 and not self.has_target

    def within(self, code: int) -> Design:
        """Return one stratum as a design of its own."""
        rows, theirs = self.sample.stratum_rows(code)
        both = rows if isinstance(theirs, slice) else np.append(rows, len(self.rows) + theirs)
        return replace(
            self,
            sample=self.sample.within(code),
            rows=self.rows[rows],
            variables=tuple(variable.take(both) for variable in self.variables),
            zero_weight=self.zero_weight[:0],
            dropped=0,
            roles={role: name for role, name in self.roles.items() if role != "by"}
            | {"stratum": self.sample.stratum_names[code]},
            strata=(),
            notes=(),
        )


def build(
    data: Any,
    caller: Mapping[str, Any],
    *,
    formula: Any = None,
    treatment: Any = None,
    covariates: Any = None,
    outcome: Any = None,
    treated: Any = None,
    reference: Any = None,
    target: Any = None,
    degree: Any = 1,
    interactions: Any = False,
    sample_weight: Any = None,
    cluster: Any = None,
    by: Any = None,
    missing: Any = "drop",
    one_sample: bool = False,
) -> Design:
    """Build the design. ``caller`` holds the names that expressions may use."""
    frame = Frame(data)
    degree, interactions = (
        check_count("degree", degree),
        check_flag("interactions", interactions),
    )
    missing, goal = check_choice("missing", missing, MISSING), read_target(target, data.index)
    if goal.means is not None and (degree > 1 or interactions or by is not None):
        raise BalancingError(
            "A target of means cannot be combined with degree=, interactions= or by=. Write "
            "terms such as I(age**2) in the formula and give their means, or give a DataFrame."
        )
    roles = resolve(
        frame,
        caller,
        formula=formula,
        treatment=treatment,
        covariates=covariates,
        outcome=outcome,
        sample_weight=sample_weight,
        cluster=cluster,
        by=by,
        one_sample=one_sample,
    )
    table, losses = read_table(frame, roles, goal.frame, missing)
    notes = [*roles.notes, *_loss_notes(roles, table, losses)]
    try:
        arms, codes = _arms(roles.treatment, table, treated, reference)
    except BalancingError as error:  # Dropped rows can be why an arm is gone.
        raise BalancingError(" ".join([str(error), *notes])) from error.__cause__
    order = np.argsort(codes.astype(np.min_scalar_type(len(arms.labels))), kind="stable")
    sample = _sample(roles, table, goal, arms, codes, order)
    with_target = order
    if table.target_index is not None:
        with_target = np.append(order, len(order) + np.arange(len(table.target_index)))
    basis, basis_notes = _basis(roles, table, goal, sample, with_target, degree, interactions)
    outside = sample.outside and replace(sample.outside, basis=basis.values[len(order) :])
    named = {
        "treatment": roles.treatment and roles.treatment.name,
        "outcome": roles.outcome and roles.outcome.name,
        "sample_weight": roles.weight,
        "cluster": roles.cluster,
        "by": roles.by,
    }
    return Design(
        sample=replace(sample, basis=basis.values[: len(order)], outside=outside),
        names=basis.names,
        origin=basis.origin,
        arms=arms,
        index=data.index.copy(deep=True),
        rows=order if len(order) == len(data) else table.rows[order],
        zero_weight=losses.zero_weight,
        dropped=len(losses.incomplete),
        roles={role: str(name) for role, name in named.items() if name is not None},
        strata=table.groups[1].levels if table.groups[1] else (),
        notes=(*notes, *basis_notes),
        variables=read_variables(roles, table, with_target, basis.names, basis.origin),
    )


def _arms(
    factor: Factor | None, table: RowTable, treated: Any, reference: Any
) -> tuple[Arms, Array]:
    if factor is not None:
        return read_arms(factor.name, evaluate(factor, table).column, treated, reference)
    if len(table.rows) < 2:
        raise BalancingError("The sample has 1 row, and reweighting needs at least 2.")
    return Arms(("sample",)), np.zeros(len(table.rows), np.int8)


def _sample(
    roles: Roles, table: RowTable, goal: Target, arms: Arms, codes: Array, order: Array
) -> Sample:
    """Return the sample, as yet without its basis."""
    size, empty = len(order), np.empty((0, 0))
    names: tuple[str, ...] = ("the sample",)
    if roles.treatment:
        names = tuple(f"the arm {roles.treatment.name} = {label}" for label in arms.labels)
    base = np.ones(size) if table.weights is None else _unit_mean(table.weights[order])
    sample = Sample(empty, arm_slices(np.bincount(codes)), names, base)
    if roles.outcome:
        name, column = roles.outcome.name, evaluate(roles.outcome, table).column
        sample = replace(sample, outcome=checked_outcome(name, column, table)[order])
    if goal.subgroup is not None:
        sample = replace(sample, subgroup=subgroup_rows(goal.subgroup, table.rows[order]))
    elif goal.means is not None:
        sample = replace(sample, outside=Outside(empty, np.ones(1), means_only=True))
    elif table.target_index is not None:
        weights = (
            np.ones(len(table.target_index)) if table.weights is None else table.weights[size:]
        )
        sample = replace(sample, outside=Outside(empty, _unit_mean(weights)))
    cluster, by = table.groups
    if by:
        sample = stratum_codes(str(roles.by), by, order, sample)
    if cluster:
        theirs, own = cluster.codes[size:], replace(cluster, codes=cluster.codes[:size]).used()
        if sample.outside and len(theirs):
            sample = replace(
                sample, outside=replace(sample.outside, cluster=target_clusters(theirs))
            )
        sample = replace(sample, cluster=own.codes[order])
        check_clusters(sample, str(roles.cluster), own, str(roles.by))
    return sample


def _unit_mean(weights: Array) -> Array:
    weights = weights / weights.max()
    return weights / weights.mean()


def checked_outcome(name: str, column: Any, table: RowTable) -> Array:
    """Return an outcome as finite floats."""
    values = require_numbers("The outcome", name, column)
    if not max(values.max(), -values.min()) < SAFE[1]:
        raise not_finite(f"The outcome {name!r}", table, ~(np.abs(values) < SAFE[1]))
    return values


def _basis(
    roles: Roles,
    table: RowTable,
    goal: Target,
    sample: Sample,
    order: Array,
    degree: int,
    interactions: bool,
) -> tuple[Basis, list[str]]:
    """Return the basis of the sample's rows, with an outside target's rows below them."""
    if goal.means is not None:
        order = np.append(order, order[0])  # Makes room for the means.
    basis, notes = assemble(roles, table, order)
    if goal.means is not None:
        basis.values[-1] = basis_means(goal.means, basis)
    basis, dropped = screen(basis, table, order, sample.arms, sample.outcome)
    if degree == 1 and not interactions:
        return basis, notes + dropped
    basis = expanded(basis, sample.base, degree, interactions)
    basis, dropped_later = screen(basis, table, order, sample.arms, None)
    return basis, notes + dropped + dropped_later


def _loss_notes(roles: Roles, table: RowTable, losses: Losses) -> list[str]:
    notes = []
    if losses.by_column:
        lost = [f"{len(losses.incomplete):,} of {len(table.index):,} rows"] * bool(
            len(losses.incomplete)
        )
        lost += [f"{counted(losses.in_target, 'row')} of the target"] * bool(losses.in_target)
        columns = listing((f"{c} {n:,}" for c, n in losses.by_column.items()), 10, False)
        note = f"Dropped {' and '.join(lost)} for missing values. By column: {columns}."
        if roles.treatment and len(losses.incomplete):
            note += f" By arm: {_losses_by_arm(roles.treatment, table, losses)}."
        notes.append(note)
    if table.filled:
        filled = listing((f"{name} {count:,}" for name, count in table.filled), 10, False)
        notes.append(
            f"Kept and flagged missing covariates, with medians in place of numbers: {filled}."
        )
    return notes


def _losses_by_arm(treatment: Factor, table: RowTable, losses: Losses) -> str:
    rows = losses.incomplete
    for label in treatment.columns:
        if (mask := missing_rows(take(losses.whole[label], rows))) is not None:
            rows = rows[~mask]
    # The kept rows go along, so that an expression such as I(x > x.median()) can work.
    both = np.append(rows, table.rows)
    columns = {label: take(losses.whole[label], both) for label in treatment.columns}
    column = evaluate(treatment, RowTable(table.index, both, None, columns)).column
    labels = treatment_labels(treatment.name, column)
    counts = Labels(labels.codes[: len(rows)], labels.levels).counts()
    parts = [
        f"{treatment.name} = {v}: {n:,}" for v, n in zip(labels.levels, counts, strict=True)
    ]
    if unknown := len(losses.incomplete) - len(rows):
        parts.append(f"unknown: {unknown:,}")
    return listing(parts, 10, False)
