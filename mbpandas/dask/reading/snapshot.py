"""Copy what a formula's expressions use, since the lazy weights evaluate them again later."""

from __future__ import annotations

import copy
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from mbpandas.design.formulas.factors import Factor


def frozen(factor: Factor) -> Factor:
    """Return a factor that later changes to its functions and constants cannot reach."""
    names = _names(compile(factor.code or "0", "", "eval")) if factor.namespace else set()
    seen: dict[int, Any] = {}
    return replace(
        factor, namespace={k: _copied(v, names, seen) for k, v in factor.namespace.items()}
    )


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_names(c) for c in code.co_consts if isinstance(c, CodeType))
    )


def _is_installed(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    path = str(getattr(sys.modules.get(package), "__file__", ""))
    return package in (*sys.stdlib_module_names, "mbpandas") or "-packages" in path


def _copied(value: Any, names: set[str], seen: dict[int, Any]) -> Any:
    """Copy a value. Of a user's module, only the ``names`` that the code mentions are kept."""
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, ModuleType) and not _is_installed(value.__name__):
        seen[id(value)] = value  # A module that holds itself is not copied again.
        attributes = {
            n: _copied(getattr(value, n), names, seen) for n in names if hasattr(value, n)
        }
        del seen[id(value)]
        return SimpleNamespace(**attributes)
    if isinstance(value, FunctionType) and not _is_installed(value.__module__):
        return _copied_function(value, seen)
    if isinstance(value, partial):
        keywords = {k: _copied(v, names, seen) for k, v in value.keywords.items()}
        function, *arguments = (_copied(v, names, seen) for v in (value.func, *value.args))
        return partial(function, *arguments, **keywords)
    try:
        return copy.deepcopy(value)
    except TypeError:  # Modules, locks and open files have no copies.
        return value


def _copied_function(function: FunctionType, seen: dict[int, Any]) -> FunctionType:
    names = _names(function.__code__)
    originals = function.__closure__ or ()
    scope = {"__name__": function.__module__}
    cells = tuple(CellType() for _ in originals)
    seen[id(function)] = duplicate = FunctionType(function.__code__, scope, closure=cells)
    for name in names & function.__globals__.keys():
        scope[name] = _copied(function.__globals__[name], names, seen)
    for cell, original in zip(cells, originals, strict=True):
        with suppress(ValueError):  # The cell is empty.
            cell.cell_contents = _copied(original.cell_contents, names, seen)
    duplicate.__defaults__ = tuple(_copied(v, names, seen) for v in function.__defaults__ or ())
    duplicate.__kwdefaults__ = _copied(function.__kwdefaults__, names, seen)
    vars(duplicate).update(copy.deepcopy(vars(function)))
    return duplicate
