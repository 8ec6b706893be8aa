"""Read a frame that has a row for each unit and period."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.build import Purpose, build
from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import as_labels, plain
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.design import Design
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor, parse_factor
from mbpandas.design.formulas.scope import formula_names
from mbpandas.design.formulas.terms import read_right, split
from mbpandas.design.missing.notes import missing_notes
from mbpandas.design.missing.rows import MISSING, read_table
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.roles import Roles, one_column
from mbpandas.errors import BalancingError, check_choice, counted, listing
from mbpandas.limits import check_size
from mbpandas.studies.panel.data.adoption import PanelGrid, read_adoption
from mbpandas.studies.panel.data.periods import read_periods
from mbpandas.utils.notes import Note
from mbpandas.utils.sample import Array

# A panel needs its covariates in some periods only, and says itself which it lacks.
COVARIATES_ALONE = Purpose(has_treatment=False, tells_dropped_rows=False)


@dataclass(frozen=True, eq=False)
class Panel:
    """Tables of units by periods."""

    cells: PanelGrid
    outcome: Array  # (units, periods) NaN where it is not observed
    treated_at: Array  # (units,) as `Adoption.time`
    sample_weight: Array  # (units,) sampling weights
    cluster: Array | None  # (units,) codes, if they are coarser than the units
    covariates: Design | None  # of the frame's rows
    places: Array | None  # (units, periods) each one's row in that design, or -1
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
    sample_weight: Any = None,
    cluster: Any = None,
    missing: Any = "drop",
    eval_env: Any = None,
    **expansion: Any,
) -> Panel:
    """Read the columns. ``expansion`` holds ``degree`` and ``interactions``."""
    frame, caller = Frame(data), formula_names(caller, eval_env)
    missing, (left, right) = check_choice("missing", missing, MISSING), split(formula)
    if left is None:
        raise BalancingError("Name the treatment, as in 'first_treat ~ age' or 'treated ~ 1'.")
    keys = _key(frame, "unit", unit), _key(frame, "time", time)
    cells, notes = _cells(frame, *keys)
    start, response = parse_factor(left, frame, caller), _factor(frame, caller, outcome)
    weight = one_column(frame, "sample_weight", sample_weight)
    group = None if cluster is None else _key(frame, "cluster", cluster)
    group = None if str(group) == str(keys[0]) else group
    roles = Roles(None, [], response, weight, {} if group is None else {"cluster": (group,)})
    table, losses = read_table(frame, roles, None, "raise" if missing == "raise" else "drop")
    rows = slice(None) if len(table.rows) == len(frame.index) else table.rows
    values = checked_outcome(response.name, evaluate(response, table).column, table)[0]
    outcomes = cells.table(values, rows)

    adoption = read_adoption(start.name, *_values(frame, start), cells)
    if adoption.last_known is not None:
        if missing == "raise":
            read_table(frame, Roles(None, [], start), None, missing)
        unknown = np.arange(outcomes.shape[1]) > adoption.last_known[:, None]
        if (lost := unknown & ~np.isnan(outcomes)).any():
            finding = (
                f"Left out {counted(lost.any(axis=1).sum(), 'unit')} for "
                f"{counted(lost.sum(), 'row')} in which {start.name!r} is missing and may be 1 "
                "(fill in 0 if it is not)"
            )
            notes.append(cells.note_on(np.count_nonzero(lost, axis=1) > 0, finding))
        outcomes[unknown] = np.nan
    base, codes = np.ones(len(cells.units)), None
    if table.weights is not None:
        remedy = "Choose one, as with groupby(unit).transform('first')."
        base = cells.per_unit(str(weight), cells.table(table.weights, rows), remedy)
    if group is not None:
        remedy = "Clusters must hold whole units."
        codes = cells.table(table.groups["cluster"][0].codes.astype(float), rows)
        codes = cells.per_unit(str(group), codes, remedy)

    reserved = [*keys, *start.columns, *response.columns, weight, group]
    design = places = None
    if read_right(right, frame, caller, reserved).terms:
        given = {"covariates": formula.partition("~")[2], "missing": missing} | expansion
        design = build(data, caller, COVARIATES_ALONE, reserved, **given)
        places = cells.table(np.arange(len(design.rows)), design.rows, -1)
        notes += design.notes
    named = {
        "treatment": start.name,
        "outcome": response.name,
        "unit": keys[0],
        "time": keys[1],
    }
    named |= {"sample_weight": weight, "cluster": keys[0] if group is None else group}
    return Panel(
        cells,
        outcomes,
        adoption.time,
        base,
        codes,
        design,
        places,
        data.index.copy(deep=True),
        {role: str(name) for role, name in named.items() if name is not None},
        tuple(dict.fromkeys([*frame.notes, *missing_notes(roles, table, losses), *notes])),
    )


def _key(frame: Frame, role: str, given: Any) -> Hashable:
    """Find a column, or a level of the index, as panels often have them."""
    index = frame.data.index
    if isinstance(given, str) and frame.find(given) is None and given in index.names:
        given = pd.Series(index.get_level_values(given), index)
    if (label := one_column(frame, role, given)) is None:
        raise BalancingError(f"{role}= must name a column.")
    return label


def _factor(frame: Frame, caller: Mapping[str, Any], outcome: Any) -> Factor:
    if isinstance(outcome, str):
        return parse_factor(outcome, frame, caller)
    return Factor.of(_key(frame, "outcome", outcome))


def _values(frame: Frame, factor: Factor) -> tuple[Any, Array | slice]:
    """Return a column with its missing values, or an expression on the rows that have none."""
    if factor.code is None:
        return plain(factor.name, frame.series(factor.columns[0])), slice(None)
    table = read_table(frame, Roles(None, [], factor), None, "drop")[0]
    return evaluate(factor, table).column, table.rows


def _cells(frame: Frame, unit: Hashable, time: Hashable) -> tuple[PanelGrid, list[str]]:
    series = frame.series(unit)
    notes: list[str] = []
    if series.dtype.kind in "iuf":  # There are too many to clean one by one, and no need.
        codes, levels = pd.factorize(series, sort=True)
    else:
        labels = as_labels(str(unit), series).used()
        codes, levels = labels.codes, pd.Index(labels.levels, tupleize_cols=False)
        anonymous = f"Some labels of {str(unit)!r} look mistyped, or stand for a missing value."
        doubts = text.doubtful_labels(str(unit), labels.levels)
        notes += [Note(doubt, anonymous=anonymous) for doubt in doubts]
    periods, places = read_periods(str(time), plain(str(time), frame.series(time)))
    check_size("The table of units by periods", len(periods.line), len(levels))
    known = (codes >= 0) & (places >= 0)
    cells = PanelGrid(
        pd.Index(levels).rename(str(unit)), periods, np.where(known, codes, -1), places
    )
    if lost := int(frame.data[~known].notna().any(axis=1).sum()) if not known.all() else 0:
        notes.append(f"Dropped {counted(lost, 'row')} without {str(unit)!r} or {str(time)!r}.")
    numbers = np.arange(len(codes))
    kept = cells.table(numbers, empty=-1)
    if np.count_nonzero(kept >= 0) < np.count_nonzero(known):
        rows = numbers[known & (kept[codes, places] != numbers)]
        pairs = dict.fromkeys(
            f"{levels[codes[j]]} in {periods.labels[places[j]]}" for j in rows[:50]
        )
        raise BalancingError(
            f"Each unit may have one row a period, but {counted(len(rows), 'row')} repeat "
            f"another's {str(unit)!r} and {str(time)!r}: "
            f"{listing([*pairs][:5], quote=False)}. Drop the duplicates, or average them."
        )
    return cells, notes
