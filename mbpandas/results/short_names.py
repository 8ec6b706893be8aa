"""Let a Cox coefficient be looked up without patsy's ``T.``, as in ``params["grade[2]"]``."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from mbpandas.design.columns.text import YES_NO


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Map each short name to the full one. A yes/no column's short name has no level."""
    names, yes = list(names), "|".join(re.escape(word) for _, word in YES_NO)
    short = {name.replace("[T.", "["): name for name in names}
    short |= {re.sub(rf"\[T\.(?i:{yes})]", "", name): name for name in names}
    return {alias: name for alias, name in short.items() if alias not in names}


def in_full(hypothesis: Any, names: Iterable[str]) -> Any:
    """Write out the short names in a hypothesis, or in a list of them."""
    if isinstance(hypothesis, list | tuple):
        return [in_full(each, names) for each in hypothesis]
    for alias, name in short_names(names).items() if isinstance(hypothesis, str) else ():
        pieces = hypothesis.split(name)
        hypothesis = name.join(
            name.join(re.split(rf"(?<![\w:]){re.escape(alias)}(?![\w\[:])", p)) for p in pieces
        )
    return hypothesis


class _Names(pd.Index):
    def _full(self, key: Any) -> Any:
        return short_names(self).get(key, key) if isinstance(key, str) else key

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._full(key))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._full(key))

    def get_indexer(self, target: Any, *args: Any, **options: Any) -> Any:
        return super().get_indexer([*map(self._full, target)], *args, **options)


def index_with_short_names(names: Iterable[str]) -> pd.Index:
    """Return an index of the names that also finds their short forms."""
    if not short_names(names := list(names)):
        return pd.Index(names)
    index = pd.Index(names, dtype=object)
    index.__class__ = _Names  # pandas' constructor returns only its own classes.
    return index
