"""Let a coefficient be looked up without patsy's ``T.``, as in ``params["grade[2]"]``.

Only a lookup by key knows the short names. The index is an ordinary one, so alignment, as in
``pd.concat`` and arithmetic, goes by the full names alone.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from mbpandas.design.columns.text import YES_NO


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Map each short name to the full one. A yes/no column's short name has no level."""
    names = list(names)
    yes_words = "|".join(re.escape(word) for _, word in YES_NO)
    aliases = {name.replace("[T.", "["): name for name in names}
    aliases |= {re.sub(rf"\[T\.(?i:{yes_words})]", "", name): name for name in names}
    return {alias: name for alias, name in aliases.items() if alias not in names}


def in_full(hypothesis: Any, names: Iterable[str]) -> Any:
    """Write out the short names in a hypothesis, or in a list of them."""
    if isinstance(hypothesis, list | tuple):
        return [in_full(part, names) for part in hypothesis]
    if not isinstance(hypothesis, str):
        return hypothesis
    for alias, name in short_names(names).items():
        whole_alias = rf"(?<![\w:]){re.escape(alias)}(?![\w\[:])"
        # Only the text between full names is searched, since a name can contain its alias.
        pieces = [name.join(re.split(whole_alias, piece)) for piece in hypothesis.split(name)]
        hypothesis = name.join(pieces)
    return hypothesis


def _full_key(key: Any, labels: pd.Index) -> Any:
    """Write out the short names in a label, or in a list or a slice of labels."""
    if isinstance(key, str):
        names = (label for label in labels if isinstance(label, str))
        return short_names(names).get(key, key)
    if isinstance(key, slice):
        return slice(_full_key(key.start, labels), _full_key(key.stop, labels), key.step)
    if isinstance(key, list):
        return [_full_key(label, labels) for label in key]
    return key


class _ShortNameIndexer:
    """Wraps ``loc`` or ``at``, and passes it the full names."""

    def __init__(self, indexer: Any, axes: list[pd.Index]) -> None:
        self._indexer = indexer
        self._axes = axes

    def _full(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == len(self._axes):
            return tuple(map(_full_key, key, self._axes))
        return _full_key(key, self._axes[0])

    def __getitem__(self, key: Any) -> Any:
        return self._indexer[self._full(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._indexer[self._full(key)] = value

    def __call__(self, axis: Any = None) -> Any:
        return self._indexer(axis)

    def __getattr__(self, name: str) -> Any:  # pandas calls the indexer's own methods too.
        return getattr(self._indexer, name)


class _ShortNameLookups:
    """The lookups that a Series and a DataFrame share. List it first among the bases."""

    axes: list[pd.Index]

    @property
    def _pandas(self) -> Any:
        return super()

    def __getitem__(self, key: Any) -> Any:
        return self._pandas.__getitem__(_full_key(key, self.axes[-1]))

    def __contains__(self, key: Any) -> bool:
        return self._pandas.__contains__(_full_key(key, self.axes[-1]))

    @property
    def loc(self) -> _ShortNameIndexer:
        return _ShortNameIndexer(self._pandas.loc, self.axes)

    @property
    def at(self) -> _ShortNameIndexer:
        return _ShortNameIndexer(self._pandas.at, self.axes)

    def drop(self, labels: Any = None, **options: Any) -> Any:
        on_rows = options.get("axis", 0) in (0, "index")
        labels = _full_key(labels, self.axes[0 if on_rows else -1])
        return self._pandas.drop(labels, **options)

    def reindex(self, labels: Any = None, **options: Any) -> Any:
        """Keep the labels that were asked for, and fill the short ones from the full."""
        if not isinstance(labels, list) or options.get("axis", 0) not in (0, "index"):
            return self._pandas.reindex(labels, **options)
        rows = self._pandas.reindex(_full_key(labels, self.axes[0]), **options)
        return rows.set_axis(labels)


class ShortNameSeries(_ShortNameLookups, pd.Series):
    """A Series in which a short name finds its coefficient."""

    @property
    def _constructor(self) -> type[ShortNameSeries]:
        return ShortNameSeries

    @property
    def _constructor_expanddim(self) -> type[ShortNameFrame]:
        return ShortNameFrame


class ShortNameFrame(_ShortNameLookups, pd.DataFrame):
    """A DataFrame in which a short name finds its coefficient."""

    _constructor_sliced = ShortNameSeries

    @property
    def _constructor(self) -> type[ShortNameFrame]:
        return ShortNameFrame
