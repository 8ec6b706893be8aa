"""Read a frame that has a row for each unit and period."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.build import Purpose, build
from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import as_labels, missing_rows, plain, take
from mbpandas.design.columns.likeness import same_values
from mbpandas.design.columns.lookup import Frame, grouping_title
from mbpandas.design.design import Design
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor, parse_factor, parse_formula_factor
from mbpandas.design.formulas.scope import formula_names
from mbpandas.design.formulas.terms import RightSide, read_right, split
from mbpandas.design.missing.notes import missing_notes
from mbpandas.design.missing.rows import MISSING, read_table
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.roles import Roles, one_column, outcome_series_notes
from mbpandas.design.sampling.groups import group_notes
from mbpandas.design.times.columns import plain_times, read_times
from mbpandas.design.times.periods import read_periods
from mbpandas.design.times.text import alphabetical_notes
from mbpandas.errors import BalancingError, check_choice, counted, listing
from mbpandas.limits import check_size
from mbpandas.studies.panel.data.adoption import read_adoption
from mbpandas.studies.panel.data.grid import PanelGrid
from mbpandas.studies.panel.data.starts import NEVER, PARTIAL_PERIODS
from mbpandas.utils.sample import Array

# Covariates matter only in base periods, so the comparisons report the missing ones.
COVARIATES_ALONE = Purpose(has_treatment=False, tells_dropped_rows=False)


@dataclass(frozen=True, eq=False)
class Panel:
    """Tables of units by periods."""

    grid: PanelGrid
    outcome: Array  # (units, periods) NaN where it is not observed
    treated_at: Array  # (units,) as `Adoption.time`
    sample_weight: Array  # (units,) sampling weights
    cluster: Array | None  # (units,) codes, if they are coarser than the units
    covariates: Design | None  # of the frame's rows
    covariate_rows: Array | None  # (units, periods) the row in that design, or -1
    recorded: dict[str, Array]  # (units, periods) masks, for covariates with missing values
    lacking: dict[str, Array]  # (units,) masks of those that lost rows, by the missing column
    index: pd.Index  # the frame's
    roles: dict[str, str]
    notes: tuple[str, ...]


def read_panel(
    data: Any,
    caller: Mapping[str, Any],
    formula: Any,
    *,
    outcome: Any,
    unit: Any,
    time: Any,
    partial_period: Any = None,
    sample_weight: Any = None,
    cluster: Any = None,
    missing: Any = "drop",
    eval_env: Any = None,
    **expansion: Any,
) -> Panel:
    """Read the columns. ``expansion`` holds ``degree`` and ``interactions``."""
    frame = Frame(data)
    caller = formula_names(caller, eval_env)
    missing = check_choice("missing", missing, MISSING)
    if partial_period is not None:
        partial_period = check_choice("partial_period", partial_period, PARTIAL_PERIODS)
    left_side, right_side = split(formula)
    if left_side is None:
        raise BalancingError("Name the treatment, as in 'first_treat ~ age' or 'treated ~ 1'.")
    unit = _column_or_level(frame, "unit", unit)
    time = _column_or_level(frame, "time", time)
    grid, notes = _read_grid(frame, unit, time)
    treatment = parse_formula_factor(left_side, frame, caller)
    outcome = _outcome_factor(frame, caller, outcome)
    sample_weight = one_column(frame, "sample_weight", sample_weight)
    if cluster is not None:
        cluster = _column_or_level(frame, "cluster", cluster)
        if same_values(frame.series(cluster), frame.series(unit)):
            cluster = None  # Each unit is a cluster by default.

    groups: dict[str, tuple[Hashable, ...]] = {} if cluster is None else {"cluster": (cluster,)}
    roles = Roles(None, [], outcome, sample_weight, groups)
    table, dropped = read_table(frame, roles, None, "raise" if missing == "raise" else "drop")
    rows = slice(None) if len(table.rows) == len(frame.index) else table.rows
    values = checked_outcome(outcome.name, evaluate(outcome, table).column, table)[0]
    outcomes = grid.pivot(values, rows)

    column, treatment_rows = _treatment_values(frame, treatment, grid)
    try:
        adoption = read_adoption(treatment.name, column, treatment_rows, grid, partial_period)
    except BalancingError as error:  # Periods in a wrong order make a treatment switch off.
        raise BalancingError(" ".join([str(error), *notes])) from None
    lacking = {}
    if dropped.by_column:
        lacking = _units_lacking(frame, grid, [*outcome.columns, sample_weight, cluster])
    notes += adoption.notes
    if adoption.last_known is not None:
        if missing == "raise":  # This read serves only to refuse a missing treatment.
            read_table(frame, Roles(None, [], treatment), None, missing)
        unknown = np.arange(outcomes.shape[1]) > adoption.last_known[:, None]
        notes += _unknown_treatment_notes(grid, treatment.name, unknown & ~np.isnan(outcomes))
        outcomes[unknown] = np.nan
        lacking[treatment.name] = adoption.last_known < 0

    unit_weights = np.ones(len(grid.units))
    if table.weights is not None:
        remedy = "Give each unit one weight, for example with groupby(unit).transform('first')."
        unit_weights = grid.per_unit(
            str(sample_weight), grid.pivot(table.weights, rows), remedy
        )
    cluster_codes = None
    if cluster is not None:
        remedy = "Clusters must hold whole units."
        row_codes = table.groups["cluster"][0].codes
        cluster_codes = grid.per_unit(
            str(cluster), grid.pivot(row_codes.astype(float), rows), remedy
        )

    reserved = [unit, time, *treatment.columns, *outcome.columns, sample_weight, cluster]
    covariates = covariate_rows = None
    side = read_right(right_side, frame, caller, reserved)
    _refuse_fixed_effects(frame, side, unit, time)
    if side.terms:
        arguments = {"covariates": formula.partition("~")[2], "missing": missing} | expansion
        covariates = build(data, caller, COVARIATES_ALONE, reserved, **arguments)
        covariate_rows = grid.pivot(np.arange(len(covariates.rows)), covariates.rows, -1)
        notes += [*outcome_series_notes(outcome, (), side.dotted), *covariates.notes]

    names = {
        "treatment": treatment.name,
        "outcome": outcome.name,
        "unit": unit,
        "time": time,
        "sample_weight": sample_weight,
        "cluster": unit if cluster is None else grouping_title(cluster),
    }
    notes = [*frame.notes, *missing_notes(roles, table, dropped), *notes]
    notes += group_notes(roles, table)
    return Panel(
        grid=grid,
        outcome=outcomes,
        treated_at=adoption.time,
        sample_weight=unit_weights,
        cluster=cluster_codes,
        covariates=covariates,
        covariate_rows=covariate_rows,
        recorded=_recorded(frame, side, grid, covariates),
        lacking=lacking,
        index=data.index.copy(deep=True),
        roles={role: str(name) for role, name in names.items() if name is not None},
        notes=tuple(dict.fromkeys(notes)),
    )


def _refuse_fixed_effects(frame: Frame, side: RightSide, *keys: Hashable) -> None:
    """Refuse ``| unit + time``, for which the usual advice to write C() would be wrong."""
    barred = {label for factor in side.factors if factor.bar_advice for label in factor.columns}
    for key in barred.intersection(keys):
        if frame.series(key).nunique() > 2:  # With two values, it can be a logical or.
            raise BalancingError(
                f"The formula has {str(key)!r} after a |, as a fixed effect. did() compares "
                "changes over the same periods, which already removes the fixed effects of "
                "units and periods. Leave out the | and what follows it."
            )


def _column_or_level(frame: Frame, role: str, argument: Any) -> Hashable:
    """Find a column, or else a level of the index, where panels often keep unit and time."""
    index = frame.data.index
    if isinstance(argument, str) and frame.find(argument) is None and argument in index.names:
        argument = pd.Series(index.get_level_values(argument), index)
    label = one_column(frame, role, argument)
    if label is None:
        raise BalancingError(f"{role}= must name a column.")
    return label


def _recorded(
    frame: Frame, side: RightSide, grid: PanelGrid, covariates: Design | None
) -> dict[str, Array]:
    """Mark where each covariate that has missing values was recorded."""
    if covariates is None or not (covariates.dropped or covariates.missing == "indicator"):
        return {}
    recorded = {}
    for label in Roles(None, side.terms, None).covariate_columns:
        is_missing = missing_rows(plain(str(label), frame.series(label)))
        if is_missing is not None:
            recorded[str(label)] = grid.pivot(~is_missing, empty=False)
    return recorded


def _units_lacking(frame: Frame, grid: PanelGrid, labels: list[Hashable]) -> dict[str, Array]:
    """Mark the units in which each of some columns has a missing value."""
    lacking = {}
    for label in labels:
        if label is None:
            continue
        is_missing = missing_rows(plain(str(label), frame.series(label)))
        if is_missing is not None:
            lacking[str(label)] = np.asarray(grid.pivot(is_missing, empty=False).any(axis=1))
    return lacking


def _outcome_factor(frame: Frame, caller: Mapping[str, Any], outcome: Any) -> Factor:
    if isinstance(outcome, str):
        return parse_factor(outcome, frame, caller)
    return Factor.of(_column_or_level(frame, "outcome", outcome))


def _treatment_values(
    frame: Frame, factor: Factor, grid: PanelGrid
) -> tuple[Any, Array | slice]:
    """Return the left side's values, and the rows that they belong to.

    A plain column keeps its missing values. An expression is evaluated on complete rows only.
    A row without a unit or a time, such as a row of totals, has no say in how they are read.
    """
    placed = grid.unit_codes >= 0
    if factor.code is not None:
        table = read_table(frame, Roles(None, [], factor), None, "drop")[0]
        kept = placed[table.rows]
        return take(evaluate(factor, table).column, kept), table.rows[kept]
    rows = slice(None) if placed.all() else np.flatnonzero(placed)
    series = frame.series(factor.columns[0]).iloc[rows]
    if pd.api.types.infer_dtype(series) == "boolean" and series.hasnans:
        return as_labels(factor.name, series), rows  # As numbers, they would pass for periods.
    return plain_times(factor.name, series, NEVER), rows


def _unknown_treatment_notes(grid: PanelGrid, treatment: str, dropped: Array) -> list[str]:
    """Report the outcomes, marked in ``dropped``, whose unit may or may not be treated."""
    if not dropped.any():
        return []
    units = np.count_nonzero(dropped, axis=1) > 0
    finding = (
        f"Left out {counted(units.sum(), 'unit')} for "
        f"{counted(dropped.sum(), 'row')} in which {treatment!r} is missing and may be 1 "
        "(fill in 0 if it is not)"
    )
    return [grid.note_on(units, finding)]


def _read_grid(frame: Frame, unit: Hashable, time: Hashable) -> tuple[PanelGrid, list[str]]:
    """Place each row by its unit and period. Also return notes on those two columns."""
    if not len(frame.index):
        raise BalancingError("The frame has no rows.")
    unit_codes, units, notes = _read_units(str(unit), frame.series(unit))
    if units.empty:
        raise BalancingError(
            f"The unit {str(unit)!r} is missing or blank in every row. Give unit= the column "
            "that says whose row each is."
        )
    times = read_times(str(time), plain_times(str(time), frame.series(time)))
    periods, period_codes = read_periods(times)
    notes += alphabetical_notes(times)
    check_size("The table of units by periods", len(periods.times), len(units))
    placed = (unit_codes >= 0) & (period_codes >= 0)
    grid = PanelGrid(units, periods, np.where(placed, unit_codes, -1), period_codes)
    if not placed.all():
        # Rows that are entirely blank are not worth a note.
        dropped = int(frame.data[~placed].notna().any(axis=1).sum())
        if dropped:
            finding = (
                f"Dropped {counted(dropped, 'row')} without {str(unit)!r} or {str(time)!r}."
            )
            is_footer = placed[:-1].all()
            notes.append(f"{finding} It may be a row of totals." if is_footer else finding)
    _refuse_duplicates(grid, placed)
    return grid, notes


def _read_units(name: str, series: pd.Series) -> tuple[Array, pd.Index, list[str]]:
    """Return each row's code, the units' labels, and notes on labels that look mistyped."""
    if series.dtype.kind in "iuf":  # Numbers need no cleaning, which is slow for many units.
        codes, levels = pd.factorize(series, sort=True)
        return codes, pd.Index(levels).rename(name), []
    labels = as_labels(name, series).used()
    notes = text.doubtful_identifiers(name, labels.levels)
    return labels.codes, pd.Index(labels.levels, name=name, tupleize_cols=False), notes


def _refuse_duplicates(grid: PanelGrid, placed: Array) -> None:
    """Raise if two of the ``placed`` rows have the same unit and period."""
    rows = np.arange(len(placed))
    kept_rows = grid.pivot(rows, empty=-1)
    if np.count_nonzero(kept_rows >= 0) == np.count_nonzero(placed):
        return
    overwritten = kept_rows[grid.unit_codes, grid.period_codes] != rows
    duplicates = rows[placed & overwritten]
    examples = dict.fromkeys(
        f"{grid.units[grid.unit_codes[row]]} in {grid.periods.labels[grid.period_codes[row]]}"
        for row in duplicates[:50]
    )
    verb = "has" if len(duplicates) == 1 else "have"
    raise BalancingError(
        f"Each unit may have only one row per period, but {counted(len(duplicates), 'row')} "
        f"{verb} the same {grid.units.name!r} and {grid.periods.name!r} as another: "
        f"{listing([*examples][:5], quote=False)}. Drop the duplicates, or average them."
    )
