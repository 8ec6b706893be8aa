"""Errors, warnings, and the small checks and phrases that their messages share."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import FrameType, FunctionType
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
_silent = ContextVar("silent", default=False)


class BalancingError(ValueError):
    """The data or the arguments do not allow a fit. The message names the cause."""


class InfeasibleError(BalancingError):
    """No weights reach the balance that was asked for.

    Parameters
    ----------
    message : str
        What could not be reached.
    least_gmim : float, default NaN
        Kept as the attribute of that name.

    Attributes
    ----------
    least_gmim : float
        The least GMIM that any weights on the arm attain: the squared distance from
        the target to the arm's convex hull. NaN where no single arm is at fault.
    """

    def __init__(self, message: str, least_gmim: float = math.nan) -> None:
        super().__init__(message)
        self.least_gmim = least_gmim


class DataWarning(UserWarning):
    """Something in the data was dropped, or looks wrong."""


class BalanceWarning(UserWarning):
    """The weights, or the inference based on them, may be unreliable.

    Balance was not reached, very few effective rows are left, the search for terms stopped
    at its limit, or bootstrap replicates failed or are not centred on the estimate.
    """


def user_frame() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and its depth from the caller."""
    frame = sys._getframe(1)
    depth = 0
    while frame.f_back and _is_internal(frame):
        frame = frame.f_back
        depth += 1
    return frame, depth


def _is_internal(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "mbpandas"


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line."""
    if not _silent.get():
        warnings.warn(message, category, stacklevel=user_frame()[1] + 1)


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back `warn` in this thread. The process's filters are shared, and stay untouched."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def allowing_underflow(function: F) -> F:
    """Let tiny weights round to 0 in a function, whatever ``np.seterr`` says.

    Given a class, do so in its public methods and properties, and in its ``repr``.
    """
    if isinstance(function, type):
        _allow_underflow_in_members(function)
        return cast(F, function)

    @wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        with np.errstate(under="ignore"):
            return function(*args, **options)

    return cast(F, wrapper)


def _allow_underflow_in_members(cls: type) -> None:
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__repr__":
            continue
        if isinstance(member, property) and member.fget:
            setattr(cls, name, member.getter(allowing_underflow(member.fget)))
        elif isinstance(member, FunctionType):
            setattr(cls, name, allowing_underflow(member))


def quoted(name: str) -> str:
    """Put a name in quotes as it stands, unless it hides characters that need showing."""
    return f"'{name}'" if name.isprintable() else repr(name)


def listing(items: Iterable[Any], most: int = 5, quote: bool = True) -> str:
    """Join the first few items for a message, and count the rest."""
    items = list(items)
    shown = [
        quoted(item) if quote and isinstance(item, str) else str(item) for item in items[:most]
    ]
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(shown) + rest


def dropping(link: str, arguments: Iterable[str]) -> str:
    """Name the call's arguments that a remedy cannot go with, as in ' without delta='."""
    names = " and ".join(f"{name}=" for name in arguments)
    return f" {link} {names}" if names else ""


def counted(count: int | np.integer[Any], noun: str) -> str:
    """Write a count with its noun: '1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: Any, choices: Iterable[str]) -> Any:
    """Return the choice that ``value`` spells, in any letter case."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise BalancingError(f"{name}= must be one of {listing(choices, 20)}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < least:
        raise BalancingError(
            f"{name}= must be a whole number of at least {least}, not {value!r}."
        )
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is True or False: the text 'False' would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise BalancingError(f"{name}= must be True or False, not {value!r}.")
    return bool(value)


def check_alpha(alpha: Any) -> float:
    """Return a significance level strictly between 0 and 1."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise BalancingError(
            f"alpha= must lie between 0 and 1 (0.05 for 95% intervals), not {alpha!r}."
        )
    return float(alpha)


def check_keywords(given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse keyword arguments that mean nothing here, as Python would."""
    known = list(known)
    for name in given:
        if name not in known:
            similar = difflib.get_close_matches(name, known, 1)
            hint = (
                f"Did you mean {similar[0]}=?" if similar else f"Known: {listing(known, 30)}."
            )
            raise TypeError(f"Unexpected argument {name}=. {hint}")
