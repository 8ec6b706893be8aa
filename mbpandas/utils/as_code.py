"""Write an argument as the code that gives it, without the data that it may hold."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

# A longer list could be a column of the data, so its values are not written out.
MAX_LIST_LENGTH = 5
# These arguments never hold data, so their lists are written out at any length.
LIST_ARGUMENTS = ("covariates", "delta", "methods")


class Described(str):
    """An argument in words, where it holds data or cannot be written as code."""

    @classmethod
    def of(cls, words: str) -> Described:
        return cls(f"<{words}>")


def written(name: str, value: Any, lists: Sequence[str] = LIST_ARGUMENTS) -> str:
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
        entries = (f"{key!r}: {written(name, item)}" for key, item in value.items())
        return "{" + ", ".join(entries) + "}"
    is_collection = isinstance(value, list | tuple | set | range | np.ndarray | pd.Index)
    if is_collection and getattr(value, "ndim", 1) == 1:
        if name in lists or len(value) <= MAX_LIST_LENGTH:
            return "[" + ", ".join(written(name, item, lists) for item in value) + "]"
        return Described.of(f"{len(value):,} values")
    if name == "augment":  # A learner's repr is its code, but may run over several lines.
        return " ".join(repr(value).split())
    return Described.of(f"a {type(value).__name__}")
