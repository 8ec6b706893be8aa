"""The second stage of building a design: sort the rows by arm, and make a `Sample` of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpandas.design.arguments import DataArguments
from mbpandas.design.columns.dtypes import as_series, take
from mbpandas.design.columns.lookup import Given
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.inputs import Inputs
from mbpandas.design.missing.rows import AS_LEVELS, RowTable
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.sampling.groups import with_groups
from mbpandas.design.sampling.survey import LONELY_PSU, is_number, read_survey
from mbpandas.design.sampling.weights import base_weights
from mbpandas.design.targets.target import subgroup_rows
from mbpandas.design.treatment import Arms, arm_names, lone_sample, nested, read_arms
from mbpandas.errors import BalancingError, check_choice, counted
from mbpandas.utils.sample import Array, ExternalTarget, Sample, Survey, arm_slices


@dataclass(frozen=True, eq=False)
class SortedRows:
    """Each row's arm, and the order that puts the rows of an arm together."""

    arms: Arms
    codes: Array  # the arm of each of the table's rows
    codes_with_unobserved: Array  # the same, with the rows that lack the outcome among them
    order: Array  # sorts the table's rows by arm
    positions: Array  # the frame position of each row, in that order

    def arm_sizes(self) -> Array:
        """Count each arm's rows by bisection, which is quicker than a pass over all rows."""
        arm_numbers = np.arange(len(self.arms.labels), dtype=self.codes.dtype)
        ends = self.codes.searchsorted(arm_numbers, "right", self.order)
        return np.diff(ends, prepend=0)


def sort_by_arm(inputs: Inputs, args: DataArguments) -> SortedRows:
    """Evaluate the treatment, and sort the rows by it."""
    arms, codes, codes_with_unobserved = _evaluate_treatment(inputs, args)
    # A stable sort of small integers is a radix sort, which takes linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(arms.labels))), kind="stable")
    all_kept = len(order) == len(inputs.frame.index)
    positions = inputs.frame.positions(order if all_kept else inputs.table.rows[order])
    return SortedRows(arms, codes, codes_with_unobserved, order, positions)


def _evaluate_treatment(inputs: Inputs, args: DataArguments) -> tuple[Arms, Array, Array]:
    """Return the arms, the arm of each kept row, and the same with the unobserved rows."""
    treatment, table, unobserved = inputs.roles.treatment, inputs.table, inputs.unobserved
    size = len(table.rows)
    if treatment is None:
        codes = np.zeros(size + len(unobserved), np.int8)
        return lone_sample(size), codes[:size], codes
    if unobserved.size:  # An expression such as I(x > x.median()) must see these rows too.
        rows = np.sort(np.append(table.rows, unobserved))
        columns = {
            label: take(inputs.dropped.whole[label], rows) for label in treatment.columns
        }
        table = RowTable(table.index, rows, None, columns)
    column = evaluate(treatment, table).column
    arms, codes = read_arms(treatment, column, args.treated, args.reference)
    if not unobserved.size:
        return arms, codes, codes
    observed_codes = codes[~np.isin(table.rows, unobserved)]
    counts = np.bincount(observed_codes, minlength=len(arms.labels))
    if counts.min() < 2:
        raise BalancingError(
            f"The outcome is known in {counted(counts.min(), 'row')} of "
            f"{arm_names(treatment, arms)[counts.argmin()]}, and each arm needs at least 2."
        )
    return arms, observed_codes, codes


def arms_in_frame(treatment: Factor | None, table: RowTable, codes: Array) -> bool:
    """Tell whether the frame's own columns show each row's arm."""
    if treatment is None or any(isinstance(label, Given) for label in treatment.columns):
        return False
    if treatment.code in (None, AS_LEVELS):
        return True
    # An expression may look at other rows, as shift() does.
    columns = [as_series(table.columns[label])[: len(codes)] for label in treatment.columns]
    return nested(columns, codes.astype(int))


def read_sample(
    inputs: Inputs, rows: SortedRows, args: DataArguments
) -> tuple[Sample, dict[str, Any]]:
    """Return the sample without its basis, and the names that it adds to `Design.roles`."""
    roles, table, order = inputs.roles, inputs.table, rows.order
    role_names: dict[str, Any] = {}
    sample = Sample(
        basis=np.empty((0, 0)),
        arms=arm_slices(rows.arm_sizes()),
        arm_names=arm_names(roles.treatment, rows.arms),
        sample_weight=(
            np.ones(len(order)) if table.weights is None else _unit_mean(table.weights[order])
        ),
    )
    if roles.outcome:
        column = evaluate(roles.outcome, table).column
        outcome, role_names["event"] = checked_outcome(roles.outcome.name, column, table)
        sample = replace(sample, outcome=outcome[order])
    sample = _with_target(sample, inputs, rows.positions)
    if inputs.base_weight is not None:
        base_weight = base_weights(inputs.frame, inputs.base_weight, table)
        sample = replace(sample, base_weight=base_weight[order])

    # A target from the same frame shares its sampling units, so they are read together.
    shared = inputs.shared_target_rows()
    survey = _survey(inputs, args, order, shared)
    if survey is not None:
        role_names["fpc"] = args.fpc if is_number(args.fpc) else inputs.fpc
    try:
        sample, group_names = with_groups(sample, roles, table, order, survey, shared)
    except BalancingError as error:
        if not inputs.unobserved.size:
            raise
        raise BalancingError(f"{error} Only rows that have the outcome count here.") from None
    return sample, role_names | group_names


def _with_target(sample: Sample, inputs: Inputs, positions: Array) -> Sample:
    """Return the sample with its target. An external one gets its basis later."""
    target, table = inputs.target, inputs.table
    subgroup = None if target.subgroup is None else subgroup_rows(target.subgroup, positions)
    if subgroup is not None and target.frame is None:
        return replace(sample, subgroup=subgroup)
    no_basis = np.empty((0, 0))
    if target.means is not None:
        return replace(sample, external=ExternalTarget(no_basis, np.ones(1), means_only=True))
    if table.target_index is None:
        return sample
    if table.weights is None:
        weights = np.ones(len(table.target_index))
    else:
        weights = table.weights[len(positions) :]
    external = ExternalTarget(no_basis, _unit_mean(weights), exact=target.exact)
    return replace(sample, external=external)


def _survey(inputs: Inputs, args: DataArguments, order: Array, shared: Array) -> Survey | None:
    """Return the survey's design, if ``design_strata=`` or ``fpc=`` describes one."""
    lonely_psu = check_choice("lonely_psu", args.lonely_psu, LONELY_PSU)
    if args.design_strata is not None or args.fpc is not None:
        rows = np.append(inputs.table.rows[order], shared)
        return read_survey(inputs.frame, inputs.roles, inputs.fpc, lonely_psu, rows)
    if lonely_psu != "error":
        raise BalancingError("lonely_psu= is a rule for design_strata=, which was not given.")
    return None


def _unit_mean(weights: Array) -> Array:
    weights = weights / weights.max()  # The sum of huge weights could overflow.
    return weights / weights.mean()
