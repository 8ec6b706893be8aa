"""A formula's text to its terms.

patsy parses the text. The tree is expanded here, because patsy's expansion recurses
once a term, and builds every interaction before anything can count them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from mbpandas.design.formulas import dialects
from mbpandas.design.formulas.factors import Factor, quote_backticks
from mbpandas.errors import BalancingError
from mbpandas.limits import check_size, get_limits

Term: TypeAlias = tuple[Factor, ...]
Terms: TypeAlias = dict[frozenset[Factor], Term]  # a:b and b:a are one term
# Products tried for each term allowed. Past that, too many coincide to wait for.
EFFORT = 25


def split(formula: Any) -> tuple[str | None, Any]:
    """Return the code left of the tilde, or None, and the tree or names on its right."""
    if not isinstance(formula, str):
        raise BalancingError(
            f"A formula is text, such as 'treat ~ age + educ', not a {type(formula).__name__}."
        )
    if len(formula) > (most := get_limits().max_formula_length):
        raise BalancingError(
            f"The formula has {len(formula):,} characters, past the limit of {most:,}. Pass a "
            "list as covariates=, or use mbpandas.set_limits(max_formula_length=...)."
        )
    # The commonest formula needs no parser, which on hundreds of terms is slow.
    treatment, _, covariates = formula.partition("~")
    names = tuple(name.strip() for name in (treatment, *covariates.split("+")))
    return (names[0], names[1:]) if all(map(str.isidentifier, names)) else _parse(formula)


def _parse(formula: str) -> tuple[str | None, Any]:
    from patsy import PatsyError
    from patsy.parse_formula import parse_formula

    try:
        *left, right = parse_formula(quote_backticks(formula)).args
    except Exception as error:  # The tokenizer raises errors of several kinds.
        hint = "Put a column name that has spaces or signs in backticks."
        if "^" in formula:
            hint = "Write I(x**2) for a square and (a + b)**2 for interactions, not ^."
        hint = dialects.advice(formula) or hint
        cause = str(error) if isinstance(error, PatsyError) else f"{error}: {formula[:200]}"
        raise BalancingError(f"The formula cannot be read. {hint}\n{cause}") from None
    if left and left[0].type != "PYTHON_EXPR":
        raise BalancingError(
            "The left of ~ must be one treatment: a column, or an expression such as "
            "I(dose > 0). The outcome goes in outcome=."
        )
    return (left[0].token.extra if left else None), right


def expand(tree: Any, read: Callable[[str], list[Factor]]) -> list[Term]:
    """Return the terms, main effects first. ``read`` gives the factors of a name or '.'."""
    if isinstance(tree, tuple):
        return list(_collect((factor,) for name in tree for factor in read(name)).values())
    pending, values = [(tree, False)], []
    while pending:
        node, ready = pending.pop()
        if node.type == "PYTHON_EXPR":
            values.append(_collect((factor,) for factor in read(node.token.extra)))
        elif node.type in ("ONE", "ZERO"):
            values.append({})  # The weights always sum to 1, so an intercept says nothing.
        elif node.type not in ("+", "-", "*", "/", ":", "**"):
            raise BalancingError(
                f"The formula has a stray {node.origin.relevant_code()!r}. Arithmetic goes "
                "inside I(...), and a column named by a number in backticks."
            )
        elif not ready:
            operands = node.args[:1] if node.type == "**" else node.args
            pending += [(node, True), *((child, False) for child in reversed(operands))]
        elif node.type == "**":
            values.append(_power(values.pop(), node.args[1]))
        else:
            right = values.pop()
            values.append(_combine(node.type, values.pop() if node.args[1:] else {}, right))
    return sorted(values[0].values(), key=len)


def _check(terms: int) -> None:
    # A term has one column or more, and counting stops at the first excess.
    check_size("The formula's basis", terms, at_least=True)


def _collect(terms: Iterable[Term]) -> Terms:
    collected: Terms = {}
    most = get_limits().max_columns
    for term in terms:
        collected.setdefault(frozenset(term), term)
        if len(collected) > most:
            break
    _check(len(collected))
    return collected


def _combine(operator: str, left: Terms, right: Terms) -> Terms:
    if operator == "-":
        for key in right:
            left.pop(key, None)
        return left
    if operator == ":":
        return _products(left, right) if left and right else left or right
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
        name = ":".join(factor.name for factor in _factors(terms))
        raise BalancingError(
            f"In a formula {name}**{text} means interactions of {name} with itself, which is "
            f"just {name}. For its power, write I({name}**{text})."
        )
    order = min(int(text), len(terms))
    if sum(map(len, terms)) == len(_factors(terms)):
        # Stopping at order 20 keeps an absurd count short enough to print.
        count = sum(math.comb(len(terms), k) for k in range(1, min(order, 20) + 1))
        _check(count)
    result, newest = dict(terms), terms
    for _ in range(order - 1):
        newest = {k: t for k, t in _products(newest, terms).items() if k not in result}
        result = _combine("+", result, newest)
    return result
