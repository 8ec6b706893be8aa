"""Remember the calls that led to a result, as text, so that its report can list them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from types import FunctionType
from typing import Any, ClassVar, TypeVar, cast

from mbpandas.utils.as_code import LIST_ARGUMENTS, enclosed, written

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Step:
    """One call."""

    name: str
    text: str  # the call as code, with any data described in words
    arguments: frozenset[str] = frozenset()  # the names of those that were given
    omits_data: bool = False  # some argument is described, and not written out
    packages: frozenset[str] = frozenset()  # those that its learners come from


class Traced:
    """An object that knows which calls made it. Its subclasses' methods add themselves."""

    _steps: tuple[Step, ...] = ()
    _list_arguments: ClassVar[tuple[str, ...]] = ()  # lists that never hold a column of data

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        lists = (*LIST_ARGUMENTS, *vars(cls).get("_list_arguments", ()))
        for name, member in list(vars(cls).items()):
            if name.startswith("_") and name != "__getitem__":
                continue
            if isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(traced(member.fget, called=False)))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(traced(member.__func__)))
            elif isinstance(member, FunctionType):
                setattr(cls, name, traced(member, lists=lists))


def steps_of(result: Any) -> tuple[Step, ...]:
    """Return the calls that made an object, in order."""
    return vars(result).get("_steps", ()) if isinstance(result, Traced) else ()


def extended(result: Any, earlier: tuple[Step, ...], step: Step) -> Any:
    """Give a new result its history."""
    vars(result)["_steps"] = (*earlier, step)
    return result


def traced(function: F, called: bool = True, lists: Sequence[str] = LIST_ARGUMENTS) -> F:
    """Note the call on any result that the function returns. The outermost call counts.

    A property is not ``called``, so its step has no arguments.
    """

    @wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        result = function(*args, **options)
        if isinstance(result, Traced):
            earlier = steps_of(args[0]) if args else ()
            name = function.__name__
            step = (
                _call_step(function, args, options, lists) if called else Step(name, f".{name}")
            )
            extended(result, earlier, step)
        elif _is_dict_of_results(result):
            for key, item in result.items():
                step = Step(function.__name__, f".{function.__name__}[{key!r}]")
                extended(item, steps_of(args[0]), step)
        return result

    return cast(F, wrapper)


def _is_dict_of_results(value: Any) -> bool:
    return isinstance(value, dict) and all(isinstance(item, Traced) for item in value.values())


def _call_step(
    function: Callable[..., Any], args: Any, options: dict[str, Any], lists: Sequence[str]
) -> Step:
    """Write a call as the user would have written it."""
    name = function.__name__
    code = inspect.unwrap(function).__code__
    positional = dict(zip(code.co_varnames[: code.co_argcount], args, strict=False))
    instance = positional.pop("self", None)
    cls = positional.pop("cls", None)
    values = positional | options
    arguments = [
        written(key, value, lists).after("" if key in positional else f"{key}=")
        for key, value in values.items()
    ]
    if name == "__getitem__":
        return Step(name, f"[{arguments[0]}]")
    given = frozenset(key for key, value in values.items() if value is not None)
    call = enclosed(f"{_receiver(instance, cls)}.{name}(", arguments, ")")
    return Step(name, call.text, given, call.omits_data, call.packages)


def _receiver(instance: Any, cls: type | None) -> str:
    """Return the code before the dot of a call."""
    if hasattr(instance, "_frame"):
        return "df.mbal"
    if instance is not None:
        return ""  # The call continues the chain of the earlier steps.
    return f"mbpandas.{cls.__name__}" if cls else "mbpandas"
