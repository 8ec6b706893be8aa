"""An outcome model's matrices, under patsy's coding and names.

Factors are read as in any formula here. patsy only turns their values into columns.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, as_labels, plain, take
from mbpandas.design.columns.text import check_covariate
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import require_complete, rows_in_use
from mbpandas.design.formulas import dialects
from mbpandas.design.formulas.evaluate import evaluate, not_finite
from mbpandas.design.formulas.factors import Factor, parse_factor, quote_backticks
from mbpandas.design.missing.rows import RowTable
from mbpandas.design.outcome import checked_outcome
from mbpandas.errors import BalancingError, DataWarning, listing, warn
from mbpandas.limits import check_size
from mbpandas.sample import Array


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """The model on the rows in use. It shares no memory with the frame."""

    formula: str
    outcome: Array
    outcome_name: str
    matrix: Array
    names: tuple[str, ...]
    columns: dict[str, Column]  # that its right side uses
    by_arm: list[Array] | str  # the matrix with the treatment set to each arm, or why not
    target: dict[str, Column] | None  # those columns in a target frame, if `by_arm` is on it


def read_model(
    design: Design, formula: Any, data: Any, caller: Mapping[str, Any]
) -> OutcomeModel:
    """Read ``"y ~ treat * x"`` on the design's rows."""
    frame, (left, terms) = rows_in_use(design, data), _parsed(formula)
    codes = dict.fromkeys(code for term in terms for code in term)
    response, *factors = (parse_factor(code, frame, caller) for code in (left, *codes))
    labels = dict.fromkeys(label for factor in (response, *factors) for label in factor.columns)
    columns = {label: plain(str(label), frame.series(label)) for label in labels}
    for label, column in columns.items():
        require_complete(design, str(label), column, "Leave those rows out, and fit again.")
    table = RowTable(design.index, design.rows, None, columns)
    outcome = checked_outcome(response.name, evaluate(response, table).column, table)[0]
    used = {label: columns[label] for factor in factors for label in factor.columns}
    if set(response.columns) <= set(used):
        raise BalancingError(
            f"The outcome, {response.name!r}, is on both sides of the formula."
        )
    named, notes = dict(zip(codes, factors, strict=True)), list(frame.notes)
    matrix, names = _matrix(terms, named, table, notes)
    for note in notes:
        warn(note, DataWarning)
    target = _target_columns(design, used)
    try:
        by_arm: list[Array] | str = _by_arm(
            design, terms, named, replace(table, columns=used), matrix, target
        )
    except BalancingError as error:
        by_arm = str(error)
    theirs = None if target is None else {str(k): column for k, column in target.items()}
    kept = {str(label): column for label, column in used.items()}
    return OutcomeModel(formula, outcome, response.name, matrix, names, kept, by_arm, theirs)


def _parsed(formula: Any) -> tuple[str, list[list[str]]]:
    from patsy import ModelDesc

    wanted = "The model must be a formula such as 'y ~ treat + age', with one outcome."
    if not isinstance(formula, str):
        raise BalancingError(wanted)
    try:
        parsed = ModelDesc.from_formula(quote_backticks(formula))
    except Exception as error:  # The tokenizer raises errors of several kinds.
        raise BalancingError(f"{dialects.advice(formula) or wanted}\n{error}") from None
    if [len(term.factors) for term in parsed.lhs_termlist] != [1] or not parsed.rhs_termlist:
        raise BalancingError(wanted)
    terms = [[factor.code for factor in term.factors] for term in parsed.rhs_termlist]
    return parsed.lhs_termlist[0].factors[0].code, terms


def _matrix(
    terms: list[list[str]], factors: dict[str, Factor], table: RowTable, notes: list[str]
) -> tuple[Array, tuple[str, ...]]:
    import patsy

    size = len(table.rows) + (0 if table.target_index is None else len(table.target_index))
    data: dict[str, Any] = {}
    widths = {}
    for code, factor in factors.items():
        column = evaluate(factor, table, with_target=True).column
        if isinstance(column, pd.Series):
            raise BalancingError(
                f"{code!r} holds dates or times. Use a number such as {code}.dt.year."
            )
        if isinstance(column, Labels):
            column = column if column.listed else column.used()
            notes += check_covariate(code, column)
            values = pd.Categorical.from_codes(
                column.codes, pd.Index(column.levels, dtype=object)
            )
            data[code], widths[code] = (
                patsy.builtins.C(values, column.contrast)
                if column.contrast is not None
                else values,
                len(column.levels),
            )
        elif column.dtype == bool:
            data[code], widths[code] = pd.Categorical.from_codes(1 * column, [False, True]), 2
        elif not (finite := np.isfinite(column).reshape(size, -1).all(axis=1)).all():
            raise not_finite(f"The term {code!r}", table, np.asarray(~finite))
        else:
            data[code], widths[code] = column.astype(float), column.size // size
    check_size(
        "The model", int(sum(np.prod([widths[c] for c in t], dtype=float) for t in terms)), size
    )
    if not data:
        return np.ones((size, 1)), ("Intercept",)
    description = patsy.ModelDesc(
        [], [patsy.Term(map(patsy.LookupFactor, term)) for term in terms]
    )
    try:
        matrix = patsy.dmatrix(description, data, NA_action="raise")
    except patsy.PatsyError as error:
        raise BalancingError(f"The model's columns cannot be built: {error}") from None
    return np.asarray(matrix), tuple(matrix.design_info.column_names)


def _target_columns(
    design: Design, used: dict[Hashable, Column]
) -> dict[Hashable, Column] | None:
    """Return a target frame's values of the model's covariates, if the fit has them all."""
    sample, known = design.sample, {variable.name: variable for variable in design.variables}
    if sample.external is None or sample.external.means_only:
        return None
    found: dict[Hashable, Column] = {}
    for label, own in used.items():
        if str(label) in design.treatment_columns:
            found[label] = take(own, np.zeros(len(sample.external.base), int))
        elif (variable := known.get(str(label))) is None or isinstance(own, pd.Series):
            return None
        else:
            values = variable.values(sample, with_target=True)[len(sample.base) :]
            theirs = None if variable.levels is None else Labels(values, variable.levels)
            if isinstance(own, Labels):
                theirs = (theirs or as_labels("", values)).recoded(own.levels)
                if theirs.codes.min() < 0:
                    return None
                found[label] = replace(own, codes=theirs.codes)
            else:
                found[label] = (
                    values if theirs is None else np.asarray(theirs.numbers())
                ).astype(own.dtype if own.dtype == bool else float)
    return found


def _stacked(first: Column, second: Column) -> Column:
    if isinstance(first, Labels) and isinstance(second, Labels):
        return replace(first, codes=np.append(first.codes, second.codes))
    if isinstance(first, pd.Series):
        return pd.concat([first, second], ignore_index=True)
    return np.append(np.asarray(first), np.asarray(second))


def _by_arm(
    design: Design,
    terms: list[list[str]],
    factors: dict[str, Factor],
    table: RowTable,
    matrix: Array,
    target: dict[Hashable, Column] | None,
) -> list[Array]:
    """Give every row the treatment columns of one row of an arm, and build the matrix again."""
    arms, own = design.sample.arms, table.columns
    treatment = [label for label in own if str(label) in design.treatment_columns]
    if len(arms) == 1:
        raise BalancingError(
            "effects() compares arms, and reweight() has none. Read the coefficients."
        )
    if not treatment:
        raise BalancingError(
            f"effects() needs the treatment, {listing(design.treatment_columns)}, in the model."
        )

    def rebuilt(columns: dict[Hashable, Column], donors: Array) -> Array:
        below = columns | {label: take(own[label], donors) for label in treatment}
        both = {label: _stacked(own[label], below[label]) for label in own}
        longer = replace(table, columns=both, target_index=pd.RangeIndex(len(donors)))
        return _matrix(terms, factors, longer, [])[0][len(matrix) :].copy()

    firsts = np.repeat([rows.start for rows in arms], [rows.stop - rows.start for rows in arms])
    again = rebuilt(own, firsts)
    if again.shape != matrix.shape or not np.allclose(again, matrix):
        raise BalancingError(
            "effects() sets the treatment to each arm, but the model uses "
            f"{listing(map(str, treatment))} in more detail than the arms have. Write it as "
            f"{design.roles['treatment']}."
        )
    size = (
        len(matrix)
        if target is None or design.sample.external is None
        else len(design.sample.external.base)
    )
    found = [rebuilt(target or own, np.full(size, rows.start)) for rows in arms]
    if any(each.shape[1] != matrix.shape[1] for each in found):
        raise BalancingError("effects() cannot predict for a level that only the target has.")
    return found
