"""Make sure that each expression gives a row the same value, whatever rows are beside it.

Dask hands an expression one partition, never the column. So library functions and methods
must be on a list of those known to work row by row. A user's own function cannot be, and is
tried instead on the extreme rows of every partition: alone, and all together.
"""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, as_series, plain, take
from mbpandas.design.formulas.evaluate import evaluate, same_column
from mbpandas.design.formulas.factors import FLAG, Factor, placeholder
from mbpandas.design.missing.rows import RowTable
from mbpandas.errors import BalancingError

# These methods of a column work row by row, if no other column is among their arguments.
METHODS_OF_ONE = {
    *("isin", "map", "apply", "replace", "astype", "round", "to_numpy", "copy"),
    *("tz_localize", "tz_convert"),
}
# These may take other columns too.
METHODS_OF_SEVERAL = {
    *("abs", "clip", "where", "mask", "between"),
    *("fillna", "isna", "notna", "isnull", "notnull"),
    *("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow", "combine", "case_when"),
    *("radd", "rsub", "rmul", "rdiv", "rpow", "eq", "ne", "lt", "le", "gt", "ge", "values"),
}
# These are the same two lists for functions of NumPy, pandas and Python, besides all ufuncs.
FUNCTIONS_OF_ONE = {"C", "cut", "digitize", "interp", "isin", "vander", "round", "around"}
FUNCTIONS_OF_SEVERAL = {
    *("I", "abs", "pow", "where", "select", "clip"),
    *("nan_to_num", "isclose", "polyval", "sinc", "fix"),
    *("array", "asarray", "float64", "float32", "int64", "column_stack", "piecewise", "choose"),
    *("isna", "notna", "isnull", "notnull", "to_numeric", "to_datetime", "to_timedelta"),
    *("Series", "Categorical", "ones_like", "zeros_like", "full_like", "searchsorted", "take"),
}
ACCESSORS = ("dt", "str", "cat")
# These get the whole frame's moments.
CENTRINGS = ("center", "standardize", "scale")
LIBRARIES = ("numpy", "pandas", "builtins", "patsy", "mbpandas")


def require_row_wise(factor: Factor) -> None:
    """Refuse an expression with a part that is not known to work row by row."""
    if factor.code not in (None, FLAG):
        for node in ast.walk(ast.parse(str(factor.code), mode="eval")):
            if not _row_wise(node, factor):
                raise _other_rows(factor)


def _other_rows(factor: Factor) -> BalancingError:
    return BalancingError(
        f"{factor.name} is not available on a Dask DataFrame, because it depends on the other "
        "rows, or might. Compute it first with ddf.assign(...), or use fixed numbers, "
        "center() or standardize()."
    )


def _has_column(factor: Factor, *nodes: ast.AST) -> bool:
    names = {placeholder(j) for j in range(len(factor.columns))}
    return any(
        isinstance(n, ast.Name) and n.id in names for node in nodes for n in ast.walk(node)
    )


def _row_wise(node: ast.AST, factor: Factor) -> bool:
    if isinstance(node, ast.Attribute) and _has_column(factor, node.value):
        parent = getattr(node.value, "attr", "")
        if parent in ACCESSORS:
            return node.attr not in ("get_dummies", "categories", "remove_unused_categories")
        listed = node.attr in {*ACCESSORS, *METHODS_OF_ONE, *METHODS_OF_SEVERAL}
        return listed or _across_columns(node.value)
    if isinstance(node, ast.Subscript) and _has_column(factor, node.value):
        return getattr(node.value, "attr", "") == "str" or (
            isinstance(node.slice, ast.Tuple | ast.Constant)
            and isinstance(node.value, ast.Call)
        )
    if isinstance(node, ast.Call):
        return _row_wise_call(node, factor)
    return not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult))


def _row_wise_call(node: ast.Call, factor: Factor) -> bool:
    arguments = [*node.args, *node.keywords]
    name = ast.unparse(node.func).rpartition(".")[2]
    if _has_column(factor, node.func):
        return not (name in METHODS_OF_ONE and _has_column(factor, *arguments))
    if not _has_column(factor, *arguments) or _across_columns(node):
        return True
    function = eval(ast.unparse(node.func), dict(factor.namespace))  # A name, with attributes.
    library = str(getattr(function, "__module__", "")).partition(".")[0]
    if (
        isinstance(function, np.ufunc | np.vectorize)
        or library not in LIBRARIES
        or name.startswith("_as_")
    ):
        return True
    if name == "cut":  # A number of bins is spread over the range of the rows.
        bins = [*node.args[1:2], *(k.value for k in node.keywords if k.arg == "bins")]
        if _has_column(factor, *bins) or any(
            np.ndim(eval(ast.unparse(b), dict(factor.namespace))) == 0 for b in bins
        ):
            return False
    if name in FUNCTIONS_OF_ONE:
        return not _has_column(factor, *arguments[1:])
    return name in FUNCTIONS_OF_SEVERAL or name in CENTRINGS


def _across_columns(node: ast.AST) -> bool:
    """Tell whether a call reduces several columns, which only a trial can vouch for."""
    return (
        isinstance(node, ast.Call)
        and bool(node.args)
        and isinstance(node.args[0], ast.List | ast.Tuple)
    )


def trial_rows(factor: Factor, table: RowTable, column: Column) -> pd.DataFrame:
    """Return the inputs and values of the rows at the ends and the extremes of a partition."""
    columns = [*(table.columns[label] for label in factor.columns), column]
    size = len(table.rows)
    picks = {0, size // 2, size - 1}
    for source in columns:
        order = (
            source.codes
            if isinstance(source, Labels)
            else np.asarray(source).reshape(size, -1)[:, 0]
        )
        picks |= {int(order.argmin()), int(order.argmax())}
    rows = np.array(sorted(picks))
    picked = (take(source, rows) for source in columns[:-1])
    # Numbers keep their dtype, since comparisons are made at its precision.
    inputs = pd.DataFrame(
        {j: c if isinstance(c, np.ndarray) else as_series(c) for j, c in enumerate(picked)}
    )
    values = np.empty(len(rows), object)
    for place, row in enumerate(rows):
        values[place] = take(column, np.array([row]))
    return inputs.assign(value=values)


def require_same_values(factor: Factor, trials: list[pd.DataFrame], alone: bool) -> None:
    """Refuse a factor whose trial rows get other values ``alone``, or else all together."""
    trial = pd.concat(trials, ignore_index=True)
    columns = {label: plain(str(label), trial[j]) for j, label in enumerate(factor.columns)}
    positions = np.arange(len(trial))
    batches = positions[:, None] if alone else [positions]
    for rows in batches:
        table = RowTable(
            trial.index, rows, None, {label: take(c, rows) for label, c in columns.items()}
        )
        try:
            column = evaluate(factor, table).column
        except BalancingError:
            raise _other_rows(factor) from None
        for place, row in enumerate(rows):
            if not same_column(take(column, slice(place, place + 1)), trial["value"].iloc[row]):
                raise _other_rows(factor)
