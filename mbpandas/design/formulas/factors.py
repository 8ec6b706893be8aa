"""Factors: the columns and Python expressions that a formula's terms are made of.

An expression is rewritten so that every column in it has a placeholder name. That tells
which columns it needs before it runs, and keeps a column called C or np from hiding a
function.
"""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import decoded
from mbpandas.design.columns.lookup import Frame, spelling
from mbpandas.design.formulas import dialects
from mbpandas.design.formulas.bars import bar_advice, bar_note
from mbpandas.design.formulas.scope import UNSEEN
from mbpandas.errors import BalancingError

# A function from these libraries never overrides a built-in one of the same name: after a
# star import, their log or poly would mishandle a column.
LIBRARIES = ("math", "cmath", "numpy", "scipy", "patsy", "formulaic", "sympy")
# The suffix that names a column's missing-value indicator, as in age[missing].
FLAG = "[missing]"
_STRING_OR_BACKTICKS = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")


@dataclass(frozen=True)
class Factor:
    """A column, or an expression in columns."""

    name: str = field(compare=False)
    columns: tuple[Hashable, ...]
    code: str | None = None  # None for a column as it stands
    namespace: Mapping[str, Any] = field(default_factory=dict, compare=False)
    as_numbers: tuple[Hashable, ...] = field(default=(), compare=False)
    bar_advice: str = field(default="", compare=False)  # if a formula wrote it with a bare |

    @classmethod
    def of(cls, label: Hashable) -> Factor:
        return cls(str(label), (label,))

    @property
    def written(self) -> str:
        """The factor as advice must write it, to stand in a formula or an expression."""
        if self.code is None:
            return spelling(self.columns[0])
        if self.code == FLAG:
            return spelling(self.columns[0]) + FLAG
        return _as_term(self.name)


def _as_term(code: str) -> str:
    """Put an expression in I(), unless it has no operator at its top."""
    top = ast.parse(quote_backticks(code).strip(), mode="eval").body
    return code if isinstance(top, ast.Call | ast.Attribute | ast.Subscript) else f"I({code})"


def placeholder(position: int) -> str:
    """Return the name that an expression's code uses for one of its columns."""
    return f"_column{position}_"


def quote_backticks(text: str) -> str:
    """Write each `name` as Q('name')."""
    return _STRING_OR_BACKTICKS.sub(lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", text)


def unreadable(code: str, advice: str) -> BalancingError:
    """Return the error for syntax that belongs to another package."""
    return BalancingError(f"{code} cannot be read. {advice}")


def parse_factor(code: str, frame: Frame, caller: Mapping[str, Any]) -> Factor:
    """Read a column's name, or else an expression."""
    if (label := frame.find(code)) is not None:
        return Factor.of(label)
    try:
        return _expression(code, frame, caller)
    except BalancingError as error:
        if advice := dialects.advice(code):
            raise unreadable(code, advice) from error
        raise


def parse_formula_factor(code: str, frame: Frame, caller: Mapping[str, Any]) -> Factor:
    """Do as `parse_factor` does for a part of a formula, where a bare | is ambiguous."""
    advice = bar_advice(code)
    if not advice or frame.find(code) is not None:
        return parse_factor(code, frame, caller)
    try:
        factor = parse_factor(code, frame, caller)
    except BalancingError as error:
        raise unreadable(code, advice) from error
    frame.notes[bar_note(code, advice)] = None
    return replace(factor, bar_advice=advice)


def _expression(code: str, frame: Frame, caller: Mapping[str, Any]) -> Factor:
    if code not in caller and (label := frame.near(code)) is not None:
        return Factor.of(label)
    if code.endswith(FLAG):
        flagged = parse_factor(code.removesuffix(FLAG), frame, caller)
        if flagged.code is None:
            return Factor(f"{flagged.name}{FLAG}", flagged.columns, FLAG)
    rewriter = _Rewriter(code, frame, caller)
    try:
        tree = ast.parse(quote_backticks(code).strip(), mode="eval")
        rewritten = ast.unparse(rewriter.rewrite(tree))
    except SyntaxError:
        if "(" not in code:
            raise frame.unknown(code) from None
        raise BalancingError(
            f"{code!r} is neither a column nor a Python expression. Put a name that has "
            'spaces or is a Python keyword in backticks, or write Q("name").'
        ) from None
    except RecursionError:
        raise BalancingError(
            f"The expression {code[:40]}... is nested too deeply. Compute it as a column."
        ) from None
    if rewritten == placeholder(0):
        return Factor.of(rewriter.columns[0])
    if not rewriter.columns:
        raise frame.unknown(code)
    columns = tuple(rewriter.columns)
    as_numbers = tuple(rewriter.as_numbers)
    return Factor(code, columns, rewritten, rewriter.namespace, as_numbers)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, code: str, frame: Frame, caller: Mapping[str, Any]) -> None:
        from mbpandas.design.formulas import functions

        self.code = code
        self.frame = frame
        self.caller = caller
        self.functions = functions
        self.columns: list[Hashable] = []
        self.as_numbers: list[Hashable] = []
        self.namespace: dict[str, Any] = {}
        self.bound: set[str] = set()

    def rewrite(self, tree: ast.AST) -> ast.AST:
        for node in ast.walk(tree):  # Lambdas and comprehensions bind names of their own.
            if isinstance(node, ast.arg):
                self.bound.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.bound.add(node.id)
        return self.visit(tree)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.bound:
            return node
        if (label := self.frame.find(node.id)) is not None:
            return self._column(label)
        if node.id not in self.caller and (label := self.frame.near(node.id)) is not None:
            return self._column(label)
        # A mistyped column such as 'id' or 'max' must not be read as Python's built-in.
        known = node.id in self.caller or node.id in self.functions.SUPPLIED
        if not known and node.id not in ("int", "float", "str", "bool"):
            raise self.frame.unknown(node.id)
        return self._outside(node, self._lookup(node.id))

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return ast.Constant(decoded(node.value))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if (label := self.frame.find(ast.unparse(node))) is not None:
            return self._column(label)
        if isinstance(node.value, ast.Name):
            name = node.value.id
            hidden = self.caller.get(name) is UNSEEN and self.frame.find(name) is not None
            module = None if hidden else self._lookup(name)
            if isinstance(module, ModuleType) and hasattr(module, node.attr):
                self._outside(node.value, module)
                return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if not isinstance(function, ast.Name) or function.id in self.bound:
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1:
            return self._column(self.frame.label(self._constant(node.args[0])))
        callee = self._lookup(function.id)
        if not callable(callee):
            raise BalancingError(
                f"There is no function {function.id!r}, which {self.code} uses. Import or "
                "define it where you call the fit."
            )
        self._outside(function, callee)
        for keyword in node.keywords:
            keyword.value = self.visit(keyword.value)
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            # The text is mended, not the tree, since ^ binds more loosely than **.
            power = re.sub(
                rf"{_STRING_OR_BACKTICKS.pattern}|(\s*\^\s*)",
                lambda match: "**" if match[2] else match[0],
                self.code,
            )
            raise BalancingError(
                f"In {self.code}, ^ is not a power: formulas are Python. Write "
                f"{_as_term(power)}."
            )
        self.generic_visit(node)
        if not isinstance(node.op, ast.Add):  # + also joins text.
            self._note_numbers(node.left, node.right)
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr)
        node.left = self._wrap(node.left, logical)
        node.right = self._wrap(node.right, logical)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = self._wrap(node.operand, isinstance(node.op, ast.Invert))
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        sides = [node.left, *node.comparators]
        numeric = any(isinstance(self._constant(side), int | float) for side in sides)
        self.generic_visit(node)
        if numeric:  # Text never equals a number, and Python would not say so.
            self._note_numbers(node.left, *node.comparators)
        return node

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and self.frame.find(node.id) is None:
            return self.caller.get(node.id)
        return node.value if isinstance(node, ast.Constant) else None

    def _note_numbers(self, *nodes: ast.expr) -> None:
        names = {node.id for node in nodes if isinstance(node, ast.Name)}
        self.as_numbers += [c for j, c in enumerate(self.columns) if placeholder(j) in names]

    def _wrap(self, node: ast.expr, logical: bool) -> ast.expr:
        convert = self.functions.as_truth if logical else self.functions.as_number
        name = self._outside(ast.Name(f"_{convert.__name__}_"), convert)
        return ast.Call(name, [node], [])

    def _column(self, label: Hashable) -> ast.expr:
        if label not in self.columns:
            self.columns.append(label)
        return ast.Name(placeholder(self.columns.index(label)))

    def _lookup(self, name: str) -> Any:
        supplied = self.functions.SUPPLIED.get(name)
        from_caller = self.caller.get(name)
        if from_caller is UNSEEN and supplied is None:
            raise BalancingError(
                f"{self.code} uses {name!r}, a variable of an enclosing function that cannot "
                f"be read from here. Pass it as eval_env={{{name!r}: {name}}}."
            )
        if supplied is None:
            return self.caller.get(name, getattr(builtins, name, None))
        library = str(getattr(from_caller, "__module__", None) or "numpy").partition(".")[0]
        overrides = (
            callable(from_caller) and library not in LIBRARIES and name not in ("C", "I")
        )
        return from_caller if overrides else supplied

    def _outside(self, node: ast.Name, value: Any) -> ast.Name:
        rowwise = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list)
        if rowwise and np.ndim(value) and len(value) == len(self.frame.data):
            raise BalancingError(
                f"{self.code} uses {node.id!r}, which is not a column of the frame, so its "
                "rows could be misaligned. Make it a column with df.assign(...)."
            )
        self.namespace[node.id] = decoded(value)
        return node
