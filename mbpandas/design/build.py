"""Build a `Design` from a frame and the user's arguments.

`inputs` finds the columns in use and reads the complete rows. `sorted_rows` evaluates the
treatment and sorts the rows by arm. This module then builds the basis, and joins the parts.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpandas.design.arguments import DataArguments
from mbpandas.design.basis.checks import screen, weight_like
from mbpandas.design.basis.matrix import Basis, assemble, expanded, placeholder_basis
from mbpandas.design.basis.variables import read_variables
from mbpandas.design.columns.dtypes import crossed
from mbpandas.design.columns.lookup import column_of
from mbpandas.design.design import Design, Wording
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.scope import formula_names
from mbpandas.design.inputs import Inputs, read_inputs
from mbpandas.design.missing.attrition import Attrition, Dropouts, dropouts_of
from mbpandas.design.missing.notes import missing_notes
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.recipe import recipe_of
from mbpandas.design.roles import outcome_series_notes
from mbpandas.design.sampling.groups import group_notes
from mbpandas.design.sorted_rows import SortedRows, arms_in_frame, read_sample, sort_by_arm
from mbpandas.design.targets.target import basis_means
from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array, Sample


@dataclass(frozen=True)
class Purpose:
    """What a design is built for."""

    has_treatment: bool = True
    # If given, the treatment is a number that has this role, and the rows are one sample.
    numeric_role: str | None = None
    describes_only: bool = False  # nothing is fitted, so a column may copy the treatment
    tells_dropped_rows: bool = True  # a note counts the rows dropped for missing values
    needs_covariates: bool = True  # if not, it is for the method to refuse a formula of '~ 1'


FIT = Purpose(needs_covariates=False)
REWEIGHT = Purpose(has_treatment=False)
DESCRIBE = Purpose(describes_only=True)


def build(
    data: Any,
    caller: Mapping[str, Any],
    purpose: Purpose = FIT,
    reserved: Iterable[Any] = (),
    **given: Any,
) -> Design:
    """Build the design. ``caller`` holds the names that expressions may use.

    A formula's '.' leaves out the ``reserved`` columns.
    """
    args = DataArguments(**given)
    caller = formula_names(caller, args.eval_env)
    one_sample = not purpose.has_treatment
    inputs = read_inputs(data, caller, args, reserved, one_sample, purpose.needs_covariates)
    treatment = inputs.roles.treatment
    if purpose.numeric_role:  # A numeric treatment does not split the rows into arms.
        inputs = replace(inputs, roles=replace(inputs.roles, treatment=None))
    notes = _input_notes(inputs, purpose)
    try:
        rows = sort_by_arm(inputs, args)
    except BalancingError as error:  # The notes on dropped rows can explain a missing arm.
        raise BalancingError(" ".join([str(error), *notes])) from error.__cause__
    design = _design(data, inputs, rows, args, purpose, notes)

    if treatment and purpose.numeric_role:
        return _with_numeric_treatment(design, treatment, purpose.numeric_role, inputs.table)
    if inputs.unobserved.size:
        return replace(design, attrition=_attrition(design.sample, inputs, rows))
    if inputs.dropped.unobserved.size and not (purpose.describes_only or design.has_target):
        return replace(design, dropouts=_dropouts(data, caller, purpose, given, rows.order))
    return design


def _input_notes(inputs: Inputs, purpose: Purpose) -> list[str]:
    """Return the notes on the columns and rows that were read."""
    roles, table, dropped = inputs.roles, inputs.table, inputs.dropped
    if not purpose.tells_dropped_rows:
        dropped = replace(dropped, by_column={})
    notes = list(inputs.frame.notes)
    if inputs.target.frame:
        notes += inputs.target.frame.notes
    notes += roles.notes
    if not purpose.describes_only:  # There the outcome holds the weights.
        notes += outcome_series_notes(roles.outcome, roles.covariate_columns, roles.dotted)
    notes += missing_notes(roles, table, dropped)
    notes += group_notes(roles, table)
    return notes


def _design(
    data: Any,
    inputs: Inputs,
    rows: SortedRows,
    args: DataArguments,
    purpose: Purpose,
    notes: list[str],
) -> Design:
    """Return the design of the sorted rows, with their basis and all names."""
    roles, table, dropped = inputs.roles, inputs.table, inputs.dropped
    sample, role_names = read_sample(inputs, rows, args)

    # The rows of a target frame follow those of the sample, so that both get the same columns.
    size = len(rows.order)
    order = rows.order
    if table.target_index is not None:
        order = np.append(order, size + np.arange(len(table.target_index)))
    basis, basis_notes, kept = _basis(inputs, sample, order, purpose)
    basis_notes += weight_like(basis, sample.arms, [str(label) for label in roles.dotted])
    external = sample.external and replace(sample.external, basis=basis.values[size:])
    variables = read_variables(roles, table, order, basis.names, basis.origin)

    weight_columns = {
        "sample_weight": roles.weight,
        "freq_weight": inputs.freq_weight,
        "base_weight": inputs.base_weight,
    }
    role_names |= {
        "treatment": roles.treatment and roles.treatment.name,
        "outcome": roles.outcome and roles.outcome.name,
        **weight_columns,
        "target_weight": inputs.target.weight_name,
    }
    unweighted = inputs.frame.positions(np.append(dropped.zero_weight, inputs.unobserved))
    return Design(
        sample=replace(sample, basis=basis.values[:size], external=external),
        names=basis.names,
        origin=basis.origin,
        arms=rows.arms,
        index=data.index.copy(deep=True),
        rows=rows.positions,
        zero_weight=np.append(unweighted, inputs.zero_count),
        dropped=len(dropped.incomplete),
        roles={role: str(name) for role, name in role_names.items() if name is not None},
        strata=crossed(table.groups["by"]).levels if "by" in table.groups else (),
        notes=(*notes, *basis_notes),
        reserved=tuple(str(c) for c in map(column_of, roles.reserved) if c is not None),
        expressions=roles.expressions,
        outcome_as_values=np.ndim(args.outcome) > 0,
        missing=inputs.missing,
        bounded=inputs.target.bounded,
        treatment_columns=_treatment_columns(roles.treatment),
        arms_in_frame=arms_in_frame(roles.treatment, table, rows.codes),
        variables=variables,
        has_covariates=bool(roles.terms),
        recipe=recipe_of(
            roles,
            table,
            dropped,
            order,
            variables,
            weight_columns,
            degree=inputs.degree,
            interactions=inputs.interactions,
            kept=kept,
        ),
    )


def _treatment_columns(treatment: Factor | None) -> tuple[str, ...]:
    """Return the columns in which a later model finds the treatment."""
    labels = treatment.columns if treatment else ()
    return tuple(
        str(label if column_of(label) is None else column_of(label)) for label in labels
    )


def _basis(
    inputs: Inputs, sample: Sample, order: Array, purpose: Purpose
) -> tuple[Basis, list[str], tuple[tuple[int, ...], ...]]:
    """Return the basis of the sample's rows, with an external target's rows below them.

    The other values are its notes, and the columns that each screening kept.
    """
    table, means = inputs.table, inputs.target.means
    if not inputs.roles.terms:
        return placeholder_basis(len(order)), [], ((0,),)
    if means is not None:
        order = np.append(order, order[0])  # The extra row will hold the target's means.
    coded = means is None and not inputs.interactions
    basis, notes = assemble(inputs.roles, table, order, coded=coded)
    if means is not None:
        basis.values[-1] = basis_means(means, basis)
    arms = sample.arms
    if purpose.describes_only:
        # A balance table may show a column that copies the treatment, so the columns are
        # checked as if all rows were one arm.
        arms = (slice(0, len(sample.sample_weight)),)
    basis, screening_notes = screen(basis, table, order, arms, sample.outcome)
    notes = notes + screening_notes
    if inputs.degree == 1 and not inputs.interactions:
        return basis, notes, (basis.kept,)
    wider = expanded(basis, sample.sample_weight, inputs.degree, inputs.interactions)
    wider, screening_notes = screen(wider, table, order, arms, None)
    return wider, notes + screening_notes, (basis.kept, wider.kept)


def _with_numeric_treatment(
    design: Design, treatment: Factor, role: str, table: RowTable
) -> Design:
    column = evaluate(treatment, table).column
    values, _ = checked_outcome(treatment.name, column, table, role, amount=True)
    return replace(
        design,
        treatment_values=values.copy(),
        roles=design.roles | {role: treatment.name},
        wording=Wording(treatment_role=role),
    )


def _attrition(sample: Sample, inputs: Inputs, rows: SortedRows) -> Attrition:
    """Record which of the target's rows lack the outcome."""
    return Attrition(
        count=len(inputs.unobserved),
        unobserved=np.isin(inputs.shared_target_rows(), inputs.unobserved),
        sample_weight=np.empty(0) if sample.external is None else sample.external.sample_weight,
        arm=rows.codes_with_unobserved if inputs.target.subgroup is None else None,
    )


def _dropouts(
    data: Any, caller: Mapping[str, Any], purpose: Purpose, given: dict[str, Any], order: Array
) -> Dropouts | None:
    """Read the rows that were dropped for their outcome, as ``attrition=True`` would."""
    try:
        design = build(data, caller, purpose, (), **given | {"attrition": True})
    except BalancingError:  # A fault in a dropped row must not stop a fit that does not use it.
        return None
    everyone, attrition = design.sample.external, design.attrition
    return dropouts_of(everyone, attrition, order) if everyone and attrition else None
