"""Find the user's variables and functions, so that a formula can refer to them."""

from __future__ import annotations

import inspect
from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import CodeType, FrameType
from typing import Any

from mbpandas.errors import BalancingError, user_frame

# Marks a variable that cannot be read, as its function has returned or is in another thread.
UNSEEN = object()


def caller_names() -> Mapping[str, Any]:
    """Return the caller's local variables, those of enclosing functions, and its globals.

    Python does not capture a name that appears only inside a formula string, so the enclosing
    functions' variables are read from the call stack.
    """
    frame = user_frame()[0]
    scopes = [dict(frame.f_locals)]
    enclosing = _enclosing(frame)
    is_nested = "<" in frame.f_code.co_qualname.rpartition(".")[0]
    running = frame.f_back if is_nested else None
    seen = set()
    while running is not None:
        if running.f_code not in seen and _encloses(running.f_code, frame.f_code):
            seen.add(running.f_code)
            scopes.append(dict(running.f_locals))
        running = running.f_back
    for code in enclosing:
        if code not in seen:
            scopes.append(dict.fromkeys([*code.co_varnames, *code.co_cellvars], UNSEEN))
    return ChainMap(*scopes, frame.f_globals)


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)


def _encloses(outer: CodeType, inner: CodeType) -> bool:
    is_function = outer.co_flags & inspect.CO_OPTIMIZED
    return bool(is_function) and any(code is inner for code in _nested(outer))


def _enclosing(frame: FrameType) -> list[CodeType]:
    """Return the code of the functions that enclose a frame, found by its qualified name."""
    path, nested, _ = frame.f_code.co_qualname.partition(".<locals>")
    first, *rest = path.split(".")
    outermost = frame.f_globals.get(first) if nested else None
    for name in rest:
        outermost = getattr(outermost, name, None)
    if inspect.isfunction(outermost):
        outermost = inspect.unwrap(outermost)
    code = getattr(outermost, "__code__", None)
    codes = [code, *_nested(code)] if isinstance(code, CodeType) else []
    return [outer for outer in codes if _encloses(outer, frame.f_code)]


def formula_names(caller: Mapping[str, Any], eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use: ``eval_env`` if given, or else the caller's."""
    if not isinstance(eval_env, Mapping | None):
        raise BalancingError("eval_env= must map names to values, as locals() does.")
    return caller if eval_env is None else eval_env
