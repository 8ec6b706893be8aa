"""Write an argument as the code that gives it, without the data that it may hold."""

from __future__ import annotations

import datetime
import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

# A longer list could be a column of the data, so its values are not written out.
MAX_LIST_LENGTH = 5
# These arguments never hold data, so their lists are written out at any length.
LIST_ARGUMENTS = ("covariates", "delta", "methods")


@dataclass(frozen=True)
class Code:
    """A value as Python code."""

    text: str
    omits_data: bool = False  # some part is described in words, and not written out
    packages: frozenset[str] = frozenset()  # those that its learners come from

    def __str__(self) -> str:
        return self.text

    def after(self, prefix: str) -> Code:
        """Put some text, such as a keyword, in front."""
        return replace(self, text=prefix + self.text)


def enclosed(opening: str, parts: Iterable[Code], closing: str) -> Code:
    """Join parts with commas, as in a list or a call."""
    parts = list(parts)
    return Code(
        opening + ", ".join(part.text for part in parts) + closing,
        any(part.omits_data for part in parts),
        frozenset().union(*(part.packages for part in parts)),
    )


def written(name: str, value: Any, lists: Sequence[str] = LIST_ARGUMENTS) -> Code:
    """Write an argument as code, or describe it if it holds data."""
    if text := _scalar(value):
        return Code(text)
    if isinstance(value, pd.DataFrame):
        return (
            Code("df") if name == "data" else _described(f"a DataFrame of {len(value):,} rows")
        )
    if isinstance(value, pd.Series):
        kind = "a true/false Series" if value.dtype.kind == "b" else "a Series"
        return _described(kind if value.name is None else f"{kind} made from {value.name!r}")
    if isinstance(value, Mapping) and name != "eval_env":
        return _mapping(value, lambda item: written(name, item))
    is_collection = isinstance(value, list | tuple | set | range | np.ndarray | pd.Index)
    if is_collection and getattr(value, "ndim", 1) == 1:
        if name in lists or len(value) <= MAX_LIST_LENGTH:
            return enclosed("[", (written(name, item, lists) for item in value), "]")
        return _described(f"{len(value):,} values")
    if name == "augment" or hasattr(type(value), "fit"):
        return _learner(value)
    return _described(f"a {type(value).__name__}")


def _described(words: str) -> Code:
    return Code(f"<{words}>", omits_data=True)


def _scalar(value: Any) -> str | None:
    """Write one number, text or time. Return None for anything else."""
    # NumPy would turn a time in nanoseconds into a bare integer.
    if isinstance(value, np.timedelta64):
        value = pd.Timedelta(value)
    elif isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, pd.Timedelta | pd.Timestamp | pd.Period | pd.Interval):
        return f"pd.{value!r}"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    is_plain = isinstance(value, str | numbers.Number | datetime.timedelta | datetime.date)
    return repr(value) if is_plain or value is None else None


def _mapping(mapping: Mapping[Any, Any], write: Callable[[Any], Code]) -> Code:
    entries = (
        write(item).after(f"{_scalar(key) or repr(key)}: ") for key, item in mapping.items()
    )
    return enclosed("{", entries, "}")


def _learner(learner: Any) -> Code:
    """Write the call that makes a learner. Its own repr would cut a long one short."""
    kind = type(learner)
    try:
        settings = learner.get_params(deep=False)
    except (AttributeError, TypeError):
        code = _by_its_repr(learner)
    else:
        defaults = {key: _setting(value) for key, value in _defaults(kind).items()}
        given = {key: _setting(value) for key, value in settings.items()}
        changed = (
            setting.after(f"{key}=")
            for key, setting in given.items()
            if setting.omits_data or setting != defaults.get(key)
        )
        code = enclosed(f"{kind.__name__}(", changed, ")")
    # The user's own subclass rests on the package of its base.
    packages = {base.__module__.partition(".")[0] for base in kind.__mro__}
    return replace(code, packages=code.packages | packages)


def _defaults(kind: type) -> dict[str, Any]:
    """Return a class's default settings, with those that it passes on to its bases."""
    defaults: dict[str, Any] = {}
    for base in kind.__mro__:
        if not inspect.isfunction(constructor := vars(base).get("__init__")):
            continue
        parameters = inspect.signature(constructor).parameters.values()
        defaults = {p.name: p.default for p in parameters} | defaults
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return defaults


def _setting(value: Any) -> Code:
    """Write a learner's setting in full, keeping tuples and lists apart as learners do."""
    if text := _scalar(value):
        return Code(text)
    if isinstance(value, Mapping):
        return _mapping(value, _setting)
    if isinstance(value, tuple):
        return enclosed("(", map(_setting, value), ",)" if len(value) == 1 else ")")
    if isinstance(value, np.ndarray | pd.Index):
        return enclosed("np.array(", [_setting(value.tolist())], ")")
    if isinstance(value, list):
        return enclosed("[", map(_setting, value), "]")
    if isinstance(value, pd.Series | pd.DataFrame):
        return written("", value)
    if callable(value) and hasattr(value, "__name__"):
        return _function(value)
    if hasattr(value, "get_params") or hasattr(value, "fit"):
        return _learner(value)
    if type(value).__module__.startswith("scipy.stats") and hasattr(value, "kwds"):
        keywords = [_setting(item).after(f"{key}=") for key, item in value.kwds.items()]
        arguments = [*map(_setting, value.args), *keywords]
        return enclosed(f"scipy.stats.{value.dist.name}(", arguments, ")")
    return _by_its_repr(value)


def _function(function: Any) -> Code:
    """Name a function or a class."""
    name = function.__name__
    if not name.isidentifier():
        return _described("a function")
    return Code(f"np.{name}" if vars(np).get(name) is function else name)


def _by_its_repr(value: Any) -> Code:
    """Use an object's repr, unless that is only its address or is cut short."""
    text = " ".join(repr(value).split())
    if " at 0x" in text or "..." in text:
        return _described(f"a {type(value).__name__}")
    return Code(text)
