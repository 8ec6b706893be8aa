"""Somewhere for an object to keep the results of its own costly work."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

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
