"""A formula's text to its terms, for every call that takes one.

patsy parses the text. The tree is expanded here, because patsy's expansion recurses
once a term, and builds every interaction before anything can count them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

from mbpandas.design.columns.lookup import Frame, column_of
from mbpandas.design.formulas import dialects
from mbpandas.design.formulas.bars import bar_advice
from mbpandas.design.formulas.factors import (
    Factor,
    parse_factor,
    parse_formula_factor,
    quote_backticks,
)
from mbpandas.errors import BalancingError
from mbpandas.limits import check_size, get_limits

Term: TypeAlias = tuple[Factor, ...]
Terms: TypeAlias = dict[frozenset[Factor], Term]  # a:b and b:a are one term
# Products can coincide, so this many times the limit on terms are tried before refusing.
EFFORT = 25
# Marks an offset among the terms while they are expanded.
OFFSET = "#offset "


@dataclass(frozen=True)
class RightSide:
    """What stands right of the tilde."""

    terms: list[Term]  # in the order written
    intercept: bool  # weights always sum to 1, so only a regression reads this
    dotted: tuple[Hashable, ...]  # the columns that '.' took in
    spellings: dict[Factor, str]  # each factor as it was first written
    offsets: tuple[Factor, ...] = ()  # what offset() was given

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def bar_advice(self) -> str:
        """The advice on the first term with a bare |, which may explain a later error."""
        return next((factor.bar_advice for factor in self.factors if factor.bar_advice), "")

    def modifiers(self, treatment: tuple[str, ...]) -> list[str]:
        """Return the columns that share a term with the treatment's."""
        modifiers: set[str] = set()
        for term in self.terms:
            columns = {str(label) for factor in term for label in factor.columns}
            if not columns.isdisjoint(treatment):
                modifiers |= columns
        return sorted(modifiers - set(treatment))


def split(formula: Any, left: str = "treatment") -> tuple[str | None, Any]:
    """Return the code left of the tilde, or None, and the tree or names on its right.

    ``left`` is what the left side stands for.
    """
    if not isinstance(formula, str):
        raise BalancingError(
            f"A formula is text, such as 'treat ~ age + educ', not a {type(formula).__name__}."
        )
    limit = get_limits().max_formula_length
    if len(formula) > limit:
        raise BalancingError(
            f"The formula has {len(formula):,} characters, past the limit of {limit:,}. Pass a "
            "list as covariates=, or use mbpandas.set_limits(max_formula_length=...)."
        )
    # The commonest formula needs no parser, which on hundreds of terms is slow.
    treatment, _, covariates = formula.partition("~")
    names = tuple(name.strip() for name in (treatment, *covariates.split("+")))
    if all(map(str.isidentifier, names)):
        return names[0], names[1:]
    return _parse(formula, left)


def split_covariates(covariates: Any) -> tuple[str | None, Any]:
    """Do as `split` does, for a formula or for a list of names, which is never evaluated."""
    if isinstance(covariates, str):
        return split(covariates)
    if not isinstance(covariates, Iterable) or getattr(covariates, "ndim", 1) > 1:
        raise BalancingError("covariates= must be a formula or a list of column names.")
    # A set has no order of its own, and the output should not change between runs.
    names = sorted(covariates, key=str) if isinstance(covariates, set) else [*covariates]
    return None, names


def read_right(
    right: Any, frame: Frame, caller: Mapping[str, Any], reserved: Iterable[Hashable]
) -> RightSide:
    """Resolve a right side against the frame. '.' leaves out the ``reserved`` columns."""
    dotted: list[Hashable] = []
    spellings: dict[Factor, str] = {}
    offsets: list[Factor] = []

    @cache
    def read(code: str) -> list[Factor]:
        offset = re.fullmatch(r"offset\((.*)\)", code, re.DOTALL)
        if offset and not callable(caller.get("offset")):
            factor = parse_factor(offset[1], frame, caller)
            offsets.append(replace(factor, name=code))
            return [Factor(code, factor.columns, OFFSET + code)]
        if code != ".":
            factor = parse_formula_factor(code, frame, caller)
            spellings.setdefault(factor, code)
            return [factor]
        skipped = {frame.find(c) for c in map(column_of, reserved) if c is not None}
        dotted.extend(label for label in frame.counts if label not in skipped)
        return [Factor.of(label) for label in dotted]

    if isinstance(right, list):
        terms: list[Term] = [(Factor.of(c),) for c in dict.fromkeys(map(frame.label, right))]
        return RightSide(terms, True, (), {})
    terms, intercept = _expand(right, read)
    offset_terms = [term for term in terms if any(str(f.code).startswith(OFFSET) for f in term)]
    if any(len(term) > 1 for term in offset_terms):
        raise BalancingError("An offset() stands alone, and not in an interaction.")
    for factor in offsets:
        if factor.name not in {term[0].name for term in offset_terms}:
            raise BalancingError(
                f"In a formula - removes a term, so {factor.name} would have no effect. To "
                f"subtract it, write + offset(-{factor.name.removeprefix('offset')})."
            )
    terms = [term for term in terms if term not in offset_terms]
    used = {label for term in terms for factor in term for label in factor.columns}
    return RightSide(
        terms, intercept, tuple(c for c in dotted if c in used), spellings, tuple(offsets)
    )


def _parse(formula: str, role: str) -> tuple[str | None, Any]:
    from patsy import PatsyError
    from patsy.parse_formula import parse_formula

    try:
        *left, right = parse_formula(quote_backticks(formula)).args
    except Exception as error:  # The tokenizer raises errors of several kinds.
        hint = _syntax_hint(formula)
        cause = str(error) if isinstance(error, PatsyError) else f"{error}: {formula[:200]}"
        raise BalancingError(f"The formula cannot be read. {hint}\n{cause}") from None
    if left and left[0].type != "PYTHON_EXPR":
        hint = " The outcome goes in outcome=." if role == "treatment" else ""
        if advice := bar_advice(quote_backticks(formula)):
            hint = f" {advice}"
        raise BalancingError(
            f"The left of ~ must be one {role}: a column, or an expression such as I(x > 0)."
            + hint
        )
    return (left[0].token.extra if left else None), right


def _syntax_hint(formula: str) -> str:
    """Name what is wrong with a formula that cannot be parsed, if that can be seen."""
    if advice := bar_advice(quote_backticks(formula)) or dialects.advice(formula):
        return advice
    syntax = dialects.unquoted(formula).strip()
    if "^" in syntax:
        return "Write I(x**2) for a square and (a + b)**2 for interactions, not ^."
    if syntax.count("(") != syntax.count(")"):
        return f"It has {syntax.count('(')} of ( and {syntax.count(')')} of )."
    if syntax.endswith(("+", "-", "*", ":", "/", "~")):
        return f"It ends in {syntax[-1]}, which a term must follow."
    return "If a column's name has spaces or signs, put it in backticks."


def _expand(tree: Any, read: Callable[[str], list[Factor]]) -> tuple[list[Term], bool]:
    """Return the terms, and whether there is an intercept. ``read`` resolves a name or '.'."""
    if isinstance(tree, tuple):
        terms = _collect((factor,) for name in tree for factor in read(name))
        return list(terms.values()), True
    pending = [(tree, False)]
    # Each value is some terms, and whether they add the intercept, remove it or do neither.
    values: list[tuple[Terms, bool | None]] = []
    while pending:
        node, ready = pending.pop()
        if node.type == "PYTHON_EXPR":
            values.append((_collect((factor,) for factor in read(node.token.extra)), None))
        elif node.type in ("ONE", "ZERO"):
            values.append(({}, node.type == "ONE"))
        elif node.type not in ("+", "-", "*", "/", ":", "**"):
            raise BalancingError(
                f"The formula has a stray {node.origin.relevant_code()!r}. Arithmetic goes "
                "inside I(...), and a column named by a number in backticks."
            )
        elif not ready:
            operands = node.args[:1] if node.type == "**" else node.args
            pending += [(node, True), *((child, False) for child in reversed(operands))]
        elif node.type == "**":
            values.append((_power(values.pop()[0], node.args[1]), None))
        else:
            right, right_intercept = values.pop()
            left, intercept = values.pop() if node.args[1:] else ({}, None)
            if right_intercept is not None and node.type in ("+", "-"):
                intercept = right_intercept == (node.type == "+")
            values.append((_combine(node.type, left, right), intercept))
    terms, intercept = values[0]
    return list(terms.values()), intercept is not False


def _check(terms: int) -> None:
    # A term has one column or more, and counting stops at the first excess.
    check_size("The formula's basis", terms, at_least=True)


def _collect(terms: Iterable[Term]) -> Terms:
    collected: Terms = {}
    limit = get_limits().max_columns
    for term in terms:
        collected.setdefault(frozenset(term), term)
        if len(collected) > limit:
            break
    _check(len(collected))
    return collected


def _combine(operator: str, left: Terms, right: Terms) -> Terms:
    if operator == "-":
        for key in right:
            left.pop(key, None)
        return left
    if operator == ":":
        if left and right:
            return _products(left, right)
        return left or right
    if operator == "/":
        right = _products(_collect([tuple(_factors(left))]), right)
    elif operator == "*":
        right = right | _products(left, right)
    for key, term in right.items():
        left.setdefault(key, term)
    _check(len(left))
    return left


def _factors(terms: Terms) -> dict[Factor, None]:
    return dict.fromkeys(factor for term in terms.values() for factor in term)


def _products(left: Terms, right: Terms) -> Terms:
    count = len(left) * len(right)
    distinct = _factors(left).keys().isdisjoint(_factors(right))
    if distinct or count > EFFORT * get_limits().max_columns:
        _check(count)
    return _collect(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())


def _power(terms: Terms, exponent: Any) -> Terms:
    text = exponent.origin.relevant_code()
    if not text.isdigit() or int(text) < 1:
        raise BalancingError(
            f"In a formula, ** takes a whole number and makes interactions. For a power "
            f"of a column, write I(x**{text})."
        )
    if len(terms) == 1 and int(text) > 1:
        names = [factor.written for factor in _factors(terms)]
        name = ":".join(names)
        product = f"({' * '.join(names)})" if len(names) > 1 else names[0]
        raise BalancingError(
            f"In a formula {name}**{text} means interactions of {name} with itself, which is "
            f"just {name}. For its power, write I({product}**{text})."
        )
    order = min(int(text), len(terms))
    if sum(map(len, terms)) == len(_factors(terms)):
        # Stopping at order 20 keeps an absurd count short enough to print.
        count = sum(math.comb(len(terms), k) for k in range(1, min(order, 20) + 1))
        _check(count)
    result = dict(terms)
    newest = terms
    for _ in range(order - 1):
        newest = {k: t for k, t in _products(newest, terms).items() if k not in result}
        result = _combine("+", result, newest)
    return result
