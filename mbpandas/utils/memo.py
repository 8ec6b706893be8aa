"""Caches in which an object keeps the results of costly work."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, TypeVar

T = TypeVar("T")


class Memo(dict[Hashable, Any]):
    """A cache that is left out of pickles and deep copies."""

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value under ``key``, computing it on first use."""
        if key not in self:
            self[key] = compute()
        return self[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()


class _CachedProperty:
    """Like `functools.cached_property`, which in Python 3.11 has one lock for all objects."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.compute.__name__, self.compute(instance))


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:
    cached_property = _CachedProperty
