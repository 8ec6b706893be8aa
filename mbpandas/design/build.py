"""Build a `Design` from a frame and the user's arguments.

The steps are, in order: find the columns in use, convert them to plain arrays, select the
complete rows, evaluate the treatment, build the basis, and check it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mbpandas.design.arguments import DataArguments
from mbpandas.design.basis.checks import screen, weight_like
from mbpandas.design.basis.matrix import Basis, assemble, expanded
from mbpandas.design.basis.variables import read_variables
from mbpandas.design.columns.dtypes import as_series, crossed, take
from mbpandas.design.columns.lookup import Frame, Given, MarkedRows
from mbpandas.design.design import Design, Wording
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.formulas.scope import formula_names
from mbpandas.design.missing.attrition import Attrition, Dropouts, dropouts_of
from mbpandas.design.missing.notes import missing_notes
from mbpandas.design.missing.rows import AS_LEVELS, MISSING, DroppedRows, RowTable, read_table
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.recipe import recipe_of
from mbpandas.design.roles import Roles, one_column, resolve
from mbpandas.design.sampling.groups import group_notes, with_groups
from mbpandas.design.sampling.survey import LONELY_PSU, is_number, read_survey
from mbpandas.design.sampling.weights import base_weights, repeat_rows
from mbpandas.design.targets.published_table import with_published
from mbpandas.design.targets.target import (
    Target,
    basis_means,
    check_attrition,
    read_target,
    subgroup_rows,
    weighted_target,
    with_unobserved_rows,
)
from mbpandas.design.treatment import Arms, lone_sample, nested, read_arms
from mbpandas.errors import (
    BalancingError,
    check_choice,
    check_count,
    check_flag,
    counted,
)
from mbpandas.utils.sample import Array, ExternalTarget, Sample, arm_slices


@dataclass(frozen=True)
class Purpose:
    """What a design is built for."""

    has_treatment: bool = True
    # If given, the treatment is a number that has this role, and the rows are one sample.
    numeric_role: str | None = None
    describes_only: bool = False  # nothing is fitted, so a column may copy the treatment
    tells_dropped_rows: bool = True


FIT = Purpose()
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
    frame = Frame(data)
    counts = one_column(frame, "freq_weight", args.freq_weight)
    prior = one_column(frame, "base_weight", args.base_weight)
    fraction = [args.fpc] if is_number(args.fpc) else one_column(frame, "fpc", args.fpc)
    missing, goal = (
        check_choice("missing", args.missing, MISSING),
        read_target(args.target, data.index),
    )
    degree, interactions = check_expansion(args.degree, args.interactions, goal, args.by)
    roles = resolve(
        frame,
        caller,
        formula=args.formula,
        treatment=args.treatment,
        covariates=args.covariates,
        outcome=args.outcome,
        sample_weight=args.sample_weight,
        groups={"cluster": args.cluster, "by": args.by, "design_strata": args.design_strata},
        reserved=[counts, prior, None if isinstance(fraction, list) else fraction, *reserved],
        one_sample=not purpose.has_treatment,
    )
    if goal.means is not None:
        roles, goal = with_published(roles, goal, frame)
    absent = np.empty(0, int) if counts is None else repeat_rows(frame, counts)
    goal = weighted_target(
        goal, frame, args.target_weight, args.exact_target, roles.weight, counts
    )
    attrition = check_attrition(args.attrition, goal, roles)
    read = partial(read_table, frame, roles, missing=missing, attrition=attrition)
    table, losses = read(goal.frame, target_weight=goal.weight)
    if marked := with_unobserved_rows(goal, frame, roles, table.rows, losses, attrition):
        goal = marked
        table, losses = read(goal.frame, target_weight=goal.weight)
    unobserved = losses.unobserved if attrition else losses.unobserved[:0]
    notes = [*frame.notes, *(goal.frame.notes if goal.frame else ()), *roles.notes]
    numeric_treatment = None
    if purpose.numeric_role:
        numeric_treatment = roles.treatment
        roles = replace(roles, treatment=None)
    told_losses = losses if purpose.tells_dropped_rows else replace(losses, by_column={})
    notes += missing_notes(roles, table, told_losses)
    notes += group_notes(roles, table)
    try:
        arms, codes, every_code = _arms(roles.treatment, table, losses, unobserved, args)
    except BalancingError as error:  # Dropped rows can be why an arm is gone.
        raise BalancingError(" ".join([str(error), *notes])) from error.__cause__
    order = np.argsort(codes.astype(np.min_scalar_type(len(arms.labels))), kind="stable")
    rows = frame.positions(order if len(order) == len(frame.index) else table.rows[order])
    sample, named = _sample(roles, table, goal, arms, codes, order, rows)
    if prior is not None:
        sample = replace(sample, base_weight=base_weights(frame, prior, table)[order])
    # A target from the same frame shares its sampling units, so they are read together.
    shared = (
        goal.frame.rows[table.target_rows] if isinstance(goal.frame, MarkedRows) else order[:0]
    )
    survey, lonely = None, check_choice("lonely_psu", args.lonely_psu, LONELY_PSU)
    if args.design_strata is not None or args.fpc is not None:
        survey = read_survey(
            frame, roles, fraction, lonely, np.append(table.rows[order], shared)
        )
        named["fpc"] = args.fpc if is_number(args.fpc) else fraction
    elif lonely != "error":
        raise BalancingError("lonely_psu= is a rule for design_strata=, and there are none.")
    try:
        sample, titles = with_groups(sample, roles, table, order, survey, shared)
    except BalancingError as error:
        if not unobserved.size:
            raise
        raise BalancingError(f"{error} Only rows that have the outcome count here.") from None
    named |= titles
    with_target = order
    if table.target_index is not None:
        with_target = np.append(order, len(order) + np.arange(len(table.target_index)))
    basis, basis_notes, kept = _basis(
        roles,
        table,
        goal,
        sample,
        with_target,
        degree,
        interactions,
        not purpose.describes_only,
    )
    basis_notes += weight_like(basis, sample.arms, [str(label) for label in roles.dotted])
    external = sample.external and replace(sample.external, basis=basis.values[len(order) :])
    named |= {
        "treatment": roles.treatment and roles.treatment.name,
        "outcome": roles.outcome and roles.outcome.name,
        "sample_weight": roles.weight,
        "freq_weight": counts,
        "base_weight": prior,
        "target_weight": goal.weight_name,
    }
    variables = read_variables(roles, table, with_target, basis.names, basis.origin)
    weights = {"sample_weight": roles.weight, "freq_weight": counts, "base_weight": prior}
    expansion = {"degree": degree, "interactions": interactions, "kept": kept}
    design = Design(
        sample=replace(sample, basis=basis.values[: len(order)], external=external),
        names=basis.names,
        origin=basis.origin,
        arms=arms,
        index=data.index.copy(deep=True),
        rows=rows,
        zero_weight=np.append(
            frame.positions(np.append(losses.zero_weight, unobserved)), absent
        ),
        dropped=len(losses.incomplete),
        roles={role: str(name) for role, name in named.items() if name is not None},
        strata=crossed(table.groups["by"]).levels if "by" in table.groups else (),
        notes=(*notes, *basis_notes),
        reserved=tuple(str(label) for label in roles.reserved if label is not None),
        expressions=roles.expressions,
        missing=missing,
        bounded=goal.bounded,
        treatment_columns=tuple(map(str, roles.treatment.columns)) if roles.treatment else (),
        arms_in_frame=_arms_in_frame(roles.treatment, table, codes),
        variables=variables,
        recipe=recipe_of(roles, table, losses, with_target, variables, weights, **expansion),
    )
    if numeric_treatment and purpose.numeric_role:
        return _with_numeric_treatment(design, numeric_treatment, purpose.numeric_role, table)
    if unobserved.size:
        target_arms = every_code if goal.subgroup is None else None
        return replace(design, attrition=_attrition(sample, shared, unobserved, target_arms))
    if losses.unobserved.size and not purpose.describes_only and not design.has_target:
        return replace(design, dropouts=_dropouts(data, caller, purpose, given, order))
    return design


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


def _attrition(
    sample: Sample, shared: Array, unobserved: Array, arm: Array | None
) -> Attrition:
    base = np.empty(0) if sample.external is None else sample.external.sample_weight
    return Attrition(len(unobserved), np.isin(shared, unobserved), base, arm)


def _dropouts(
    data: Any, caller: Mapping[str, Any], purpose: Purpose, given: dict[str, Any], order: Array
) -> Dropouts | None:
    """Read the rows that were dropped for their outcome, as ``attrition=True`` would."""
    try:
        whole = build(data, caller, purpose, (), **given | {"attrition": True})
    except BalancingError:  # A fault in a dropped row must not stop a fit that does not use it.
        return None
    everyone, attrition = whole.sample.external, whole.attrition
    return dropouts_of(everyone, attrition, order) if everyone and attrition else None


def check_expansion(degree: Any, interactions: Any, goal: Target, by: Any) -> tuple[int, bool]:
    """Return the checked ``degree`` and ``interactions``."""
    degree, interactions = (
        check_count("degree", degree),
        check_flag("interactions", interactions),
    )
    if goal.means is not None and (degree > 1 or interactions or by is not None):
        remedy = (
            "Write terms such as I(age**2) in the formula and give their means"
            if by is None
            else "Fit each stratum's rows to its own means"
        )
        raise BalancingError(
            "A target of means cannot be combined with degree=, interactions= or by=. "
            f"{remedy}, or give a DataFrame (not on Dask)."
        )
    return degree, interactions


def arm_names(treatment: Factor | None, arms: Arms) -> tuple[str, ...]:
    """Return the arms' names for use in messages."""
    if treatment is None:
        return ("the sample",)
    return tuple(f"the arm {treatment.name} = {label}" for label in arms.labels)


def _arms(
    factor: Factor | None,
    table: RowTable,
    losses: DroppedRows,
    unobserved: Array,
    args: DataArguments,
) -> tuple[Arms, Array, Array]:
    """Return the arms, the arm of each kept row, and the same with the unobserved rows."""
    size = len(table.rows)
    if factor is None:
        codes = np.zeros(size + len(unobserved), np.int8)
        return lone_sample(size), codes[:size], codes
    if unobserved.size:  # An expression such as I(x > x.median()) must see them too.
        rows = np.sort(np.append(table.rows, unobserved))
        columns = {label: take(losses.whole[label], rows) for label in factor.columns}
        table = RowTable(table.index, rows, None, columns)
    arms, codes = read_arms(
        factor, evaluate(factor, table).column, args.treated, args.reference
    )
    if not unobserved.size:
        return arms, codes, codes
    observed = codes[~np.isin(table.rows, unobserved)]
    if (counts := np.bincount(observed, minlength=len(arms.labels))).min() < 2:
        raise BalancingError(
            f"The outcome is known in {counted(counts.min(), 'row')} of "
            f"{arm_names(factor, arms)[counts.argmin()]}, and each arm needs at least 2."
        )
    return arms, observed, codes


def _arms_in_frame(factor: Factor | None, table: RowTable, codes: Array) -> bool:
    if factor is None or any(isinstance(label, Given) for label in factor.columns):
        return False
    # An expression may look at other rows, as shift() does.
    return factor.code in (None, AS_LEVELS) or nested(
        [as_series(table.columns[label])[: len(codes)] for label in factor.columns],
        codes.astype(int),
    )


def _sample(
    roles: Roles,
    table: RowTable,
    goal: Target,
    arms: Arms,
    codes: Array,
    order: Array,
    rows: Array,
) -> tuple[Sample, dict[str, Any]]:
    """Return the sample without its basis, and a yes/no outcome's label under "event"."""
    named: dict[str, Any] = {}
    size, empty = len(order), np.empty((0, 0))
    names = arm_names(roles.treatment, arms)
    base = np.ones(size) if table.weights is None else _unit_mean(table.weights[order])
    sample = Sample(empty, arm_slices(_arm_sizes(codes, order, len(arms.labels))), names, base)
    if roles.outcome:
        name, column = roles.outcome.name, evaluate(roles.outcome, table).column
        values, named["event"] = checked_outcome(name, column, table)
        sample = replace(sample, outcome=values[order])
    subgroup = None if goal.subgroup is None else subgroup_rows(goal.subgroup, rows)
    if subgroup is not None and goal.frame is None:
        sample = replace(sample, subgroup=subgroup)
    elif goal.means is not None:
        sample = replace(sample, external=ExternalTarget(empty, np.ones(1), means_only=True))
    elif table.target_index is not None:
        weights = (
            np.ones(len(table.target_index)) if table.weights is None else table.weights[size:]
        )
        sample = replace(
            sample, external=ExternalTarget(empty, _unit_mean(weights), exact=goal.exact)
        )
    return sample, named


def _arm_sizes(codes: Array, order: Array, count: int) -> Array:
    """Count each arm's rows by bisection, since ``order`` sorts them."""
    return np.diff(
        codes.searchsorted(np.arange(count, dtype=codes.dtype), "right", order), prepend=0
    )


def _unit_mean(weights: Array) -> Array:
    weights = weights / weights.max()
    return weights / weights.mean()


def _basis(
    roles: Roles,
    table: RowTable,
    goal: Target,
    sample: Sample,
    order: Array,
    degree: int,
    interactions: bool,
    strict: bool,
) -> tuple[Basis, list[str], tuple[tuple[int, ...], ...]]:
    """Return the basis of the sample's rows, with an external target's rows below them.

    The other values are its notes, and the columns that each screening kept.
    """
    if goal.means is not None:
        order = np.append(order, order[0])  # An extra row, to hold the target's means.
    basis, notes = assemble(roles, table, order, coded=goal.means is None and not interactions)
    # A balance table may show a column that copies the treatment, so unless `strict` the
    # columns are checked as if all rows were one arm.
    whole = (slice(0, len(sample.sample_weight)),)
    if goal.means is not None:
        basis.values[-1] = basis_means(goal.means, basis)
    basis, dropped = screen(
        basis, table, order, sample.arms if strict else whole, sample.outcome
    )
    if degree == 1 and not interactions:
        return basis, notes + dropped, (basis.kept,)
    wider = expanded(basis, sample.sample_weight, degree, interactions)
    wider, dropped_later = screen(wider, table, order, sample.arms if strict else whole, None)
    return wider, notes + dropped + dropped_later, (basis.kept, wider.kept)
