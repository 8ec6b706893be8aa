"""Remember the calls that led to a result, as text, so that its report can list them."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from types import FunctionType
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

F = TypeVar("F", bound=Callable[..., Any])
# A list of more than SHORT values could be a column of the data, and is not kept, unless its
# argument is one of LISTS, or of its class's `_list_arguments`.
SHORT = 5
LISTS = ("covariates", "delta", "methods")


@dataclass(frozen=True)
class Step:
    """One call."""

    name: str
    text: str  # as it was written, but for any data
    arguments: frozenset[str] = frozenset()  # the names of those that were given
    omits_data: bool = False  # some argument is described, and not written out


class Traced:
    """An object that knows which calls made it. Its subclasses' methods add themselves."""

    _steps: tuple[Step, ...] = ()
    _list_arguments: ClassVar[tuple[str, ...]] = ()  # lists that never hold a column of data

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        lists = (*LISTS, *vars(cls).get("_list_arguments", ()))
        for name, member in list(vars(cls).items()):
            if name[0] == "_" and name != "__getitem__":
                continue
            if isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(traced(member.fget, called=False)))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(traced(member.__func__)))
            elif isinstance(member, FunctionType):
                setattr(cls, name, traced(member, lists=lists))


def steps_of(found: Any) -> tuple[Step, ...]:
    """Return the calls that made an object, in order."""
    return vars(found).get("_steps", ()) if isinstance(found, Traced) else ()


def extended(found: Any, earlier: tuple[Step, ...], step: Step) -> Any:
    """Give a new result its history."""
    vars(found)["_steps"] = (*earlier, step)
    return found


def traced(function: F, called: bool = True, lists: Sequence[str] = LISTS) -> F:
    """Note the call on any result that the function returns. The outermost call counts."""

    @wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        found = function(*args, **options)
        if isinstance(found, Traced):
            extended(
                found,
                steps_of(args[0] if args else None),
                _step(function, called, args, options, lists),
            )
        elif isinstance(found, dict) and all(isinstance(v, Traced) for v in found.values()):
            for key, own in found.items():
                step = Step(function.__name__, f".{function.__name__}[{key!r}]")
                extended(own, steps_of(args[0]), step)
        return found

    return cast(F, wrapper)


def _step(
    function: Callable[..., Any],
    called: bool,
    args: Any,
    options: dict[str, Any],
    lists: Sequence[str],
) -> Step:
    name = function.__name__
    if not called:
        return Step(name, f".{name}")
    code = inspect.unwrap(function).__code__
    given = dict(zip(code.co_varnames[: code.co_argcount], args, strict=False))
    owner = given.pop("self", None), given.pop("cls", None)
    values = given | options
    code_of = {key: written(key, value, lists) for key, value in values.items()}
    texts = [code_of[key] if key in given else f"{key}={code_of[key]}" for key in values]
    if name == "__getitem__":
        return Step(name, f"[{texts[0]}]")
    start = (
        "df.mbal" if hasattr(owner[0], "_frame") else "" if owner[0] is not None else "mbpandas"
    )
    start += f".{owner[1].__name__}" if owner[1] else ""
    used = frozenset(key for key, value in values.items() if value is not None)
    omits_data = any(isinstance(text, Described) for text in code_of.values())
    return Step(name, f"{start}.{name}({', '.join(texts)})", used, omits_data)


class Described(str):
    """An argument in words, where it holds data or cannot be written as code."""

    @classmethod
    def of(cls, words: str) -> Described:
        return cls(f"<{words}>")


def written(name: str, value: Any, lists: Sequence[str] = LISTS) -> str:
    """Write an argument as code, or describe it if it holds data."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | numbers.Number | pd.Timedelta):
        return repr(value)
    if isinstance(value, pd.DataFrame):
        return "df" if name == "data" else Described.of(f"a DataFrame of {len(value):,} rows")
    if isinstance(value, pd.Series):
        kind = "a true/false Series" if value.dtype.kind == "b" else "a Series"
        return Described.of(kind if value.name is None else f"{kind} made from {value.name!r}")
    if isinstance(value, Mapping) and name != "eval_env":
        return "{" + ", ".join(f"{k!r}: {written(name, v)}" for k, v in value.items()) + "}"
    if (
        isinstance(value, list | tuple | set | range | np.ndarray | pd.Index)
        and getattr(value, "ndim", 1) == 1
    ):
        if name in lists or len(value) <= SHORT:
            return "[" + ", ".join(written(name, own, lists) for own in value) + "]"
        return Described.of(f"{len(value):,} values")
    return (
        " ".join(repr(value).split())
        if name == "augment"
        else Described.of(f"a {type(value).__name__}")
    )
