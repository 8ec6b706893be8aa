"""Evaluate one factor of a formula: a column, or an expression such as ``log(x)``."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import (
    Column,
    Labels,
    as_series,
    is_narrow,
    missing_rows,
    plain,
    take,
)
from mbpandas.design.formulas.factors import FLAG, Factor, placeholder, unreadable
from mbpandas.design.missing.rows import RowTable
from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Value:
    """A factor's values. If they form a matrix, ``suffixes`` names its columns."""

    column: Column
    suffixes: tuple[str, ...] = ("",)


def evaluate(factor: Factor, table: RowTable, with_target: bool = False) -> Value:
    """Evaluate a factor. Target rows reuse the sample's centres, scales and knots."""
    size = len(table.rows)
    total = size
    if with_target and table.target_index is not None:
        total += len(table.target_index)
    if factor.code is None:
        return Value(take(table.columns[factor.columns[0]], slice(total)))
    if factor.code == FLAG:
        return Value(table.flags.get(factor.columns[0], np.zeros(total, bool))[:total])
    for label in factor.as_numbers:
        column = table.columns[label]
        if isinstance(column, Labels) and any(isinstance(v, str) for v in column.levels):
            if factor.bar_advice:
                raise unreadable(factor.name, factor.bar_advice)
            advice = text.conversion_advice(str(label), column.levels)
            raise BalancingError(f"{factor.name} needs numbers, but {advice}")
    source = table
    places = None
    if total > size and table.positions is not None:
        source, places, size, total = _each_row_once(factor, table, table.positions, total)
    try:
        # Non-finite values are reported later, with their rows.
        with np.errstate(all="ignore"):
            value, *stacked = _run_with_fallback(factor, source, sorted({size, total}))
    except Exception as error:  # The expression is the user's code, and can raise anything.
        if factor.bar_advice:
            raise unreadable(factor.name, factor.bar_advice) from error
        raise BalancingError(
            f"{factor.name} cannot be evaluated: {_cause(error, factor, table)}"
        ) from error
    if stacked and not same_column(value.column, take(stacked[0].column, slice(size))):
        raise BalancingError(
            f"{factor.name} depends on the other rows, so it would mean something else in the "
            "target. Use fixed numbers, or center(), standardize(), poly(), bs() or cr(), "
            "which carry the sample's values over."
        )
    value = stacked[0] if stacked else value
    if places is not None:
        value = replace(value, column=take(value.column, places))
    mask = missing_rows(value.column) if isinstance(value.column, Labels) else None
    if mask is not None:
        advice = ". Make its bins or its map cover every value."
        raise table.fault(f"{factor.name} is undefined in", np.flatnonzero(mask), advice)
    return value


def _each_row_once(
    factor: Factor, table: RowTable, positions: Array, total: int
) -> tuple[RowTable, Array, int, int]:
    """List the observed and unobserved rows once, so that knots and centres come from both.

    Any new rows follow. Also return where each of the table's rows is in that list, and the
    list's length without and with the new rows.
    """
    _, firsts, places = np.unique(positions, return_index=True, return_inverse=True)
    rows = np.append(firsts, np.arange(len(positions), total))
    columns = {label: take(table.columns[label], rows) for label in factor.columns}
    places = np.append(places, np.arange(len(firsts), len(rows)))
    return replace(table, columns=columns), places, len(firsts), len(rows)


def holds_dates(factor: Factor, column: pd.Series) -> BalancingError:
    """Return the error for a term that is a date or a duration."""
    example = "days" if column.dtype.kind == "m" else "year"
    return BalancingError(
        f"{factor.name!r} holds dates or times. Use a number such as "
        f"{factor.written}.dt.{example}, or leave it out."
    )


def not_finite(name: str, table: RowTable, mask: Array) -> BalancingError:
    """Return the error for a term that is infinite or undefined in some rows."""
    hint = " log1p(x), unlike log(x), allows zeros." if "log(" in name else ""
    advice = f". Correct or drop those rows, or change the term.{hint}"
    return table.fault(f"{name} is infinite or undefined in", np.flatnonzero(mask), advice)


def _run_with_fallback(factor: Factor, table: RowTable, sizes: list[int]) -> list[Value]:
    """Evaluate the expression. If that fails, retry with numeric categories as numbers."""
    try:
        return _run(factor, table, sizes)
    except Exception:
        columns = {label: table.columns[label] for label in factor.columns}
        numbers = {}
        for label, column in columns.items():
            values = column.numbers() if isinstance(column, Labels) else None
            if values is not None:
                numbers[label] = values
        if not numbers:
            raise
        return _run(factor, replace(table, columns=columns | numbers), sizes)


def _run(factor: Factor, table: RowTable, sizes: list[int]) -> list[Value]:
    from patsy import EvalEnvironment, EvalFactor

    def data(size: int) -> dict[str, pd.Series]:
        columns = (take(table.columns[label], slice(size)) for label in factor.columns)
        return {placeholder(j): _widened(column, factor) for j, column in enumerate(columns)}

    expression = EvalFactor(factor.code)
    state: dict[str, Any] = {}
    passes = expression.memorize_passes_needed(state, EvalEnvironment([factor.namespace]))
    for step in range(passes):
        expression.memorize_chunk(state, step, data(sizes[0]))
        expression.memorize_finish(state, step)
    return [_value(factor.name, expression.eval(state, data(size)), size) for size in sizes]


def _widened(column: Column, factor: Factor) -> pd.Series:
    """Return a column as an expression sees it.

    Widening puts a float32's 1.1 above 1.1. So a value that equals one of the expression's
    numbers, at the column's own precision, becomes that number.
    """
    series = as_series(column)
    if isinstance(column, np.ndarray) and is_narrow(column.dtype):
        nodes = ast.walk(ast.parse(str(factor.code)))
        constants = [node.value for node in nodes if isinstance(node, ast.Constant)]
        for value in factor.namespace.values():
            constants += list(value) if isinstance(value, list | tuple | set) else [value]
        floats = [constant for constant in constants if isinstance(constant, float)]
        for number in {sign * constant for constant in floats for sign in (1, -1)}:
            series[column == column.dtype.type(number)] = number
    return series


def _value(name: str, result: Any, size: int) -> Value:
    if isinstance(result, Labels):
        return Value(result)
    if np.shape(result)[:1] != (size,) or np.ndim(result) > 2:
        raise BalancingError("it does not give one value for each row")
    has_index = isinstance(result, pd.Series | pd.DataFrame)
    if has_index and not result.index.equals(pd.RangeIndex(size)):
        result = result.loc[np.arange(size)]  # A groupby or a sort has reordered it.
    if np.ndim(result) == 1:
        return Value(plain(name, pd.Series(result)))
    matrix = pd.DataFrame(result)
    values = np.asfortranarray(matrix.to_numpy(dtype=float))
    if matrix.shape[1] == 1:
        return Value(values[:, 0])
    return Value(values, tuple(f"[{label}]" for label in matrix.columns))


def same_column(first: Column, second: Column) -> bool:
    """Tell whether two columns hold the same values."""
    if isinstance(first, Labels) or isinstance(second, Labels):
        return as_series(first).astype(object).equals(as_series(second).astype(object))
    if isinstance(first, pd.Series):
        return True  # Times are refused later, with better advice.
    return first.shape == second.shape and np.allclose(
        first, second, rtol=1e-9, atol=1e-14, equal_nan=True
    )


def _logic_advice(factor: Factor) -> str:
    """Say what is wrong with a failed expression's & or |, if that can be seen in it."""
    for node in ast.walk(ast.parse(str(factor.code))):
        if isinstance(node, ast.Compare) and any(
            map(_is_logical, [node.left, *node.comparators])
        ):
            return " Put each comparison in parentheses, as in (a > 1) & (b > 2)."
        if _is_logical(node):
            return " Each side of & or | must be true or false, as in (a > 1) & (b > 2)."
    return ""


def _is_logical(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _cause(error: Exception, factor: Factor, table: RowTable) -> str:
    cause = error.__cause__ or error
    message = str(getattr(cause, "message", cause)).rstrip(".") + "."
    for position, label in enumerate(factor.columns):
        message = message.replace(placeholder(position), str(label))
        column = table.columns[label]
        if isinstance(column, Labels) and text.number_like(column.levels):
            message += " " + text.conversion_advice(str(label), column.levels)
    message += _logic_advice(factor)
    if "outermost knots" in message:
        message = (
            "some of the target's values lie outside the sample's range. Give bs() a "
            "lower_bound= and an upper_bound= that cover both, or use cr()."
        )
    return message
