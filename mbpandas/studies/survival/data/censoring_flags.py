"""Columns given as the event whose name says that they mark censoring, such as CNSR."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from mbpandas.design.columns.dtypes import as_labels
from mbpandas.design.columns.text import yes_or_no

# "cens" is not among them: in well-known data sets it is 1 for the event.
CENSORING_WORD = re.compile(r"[a-z]{0,4}cnsr|(is|right)?censor(ed|ing)?")
NEGATIONS = {"not", "non", "no", "un"}


def reversal_advice(series: pd.Series) -> str | None:
    """Say how to reverse a column that seems to mark censoring. Otherwise return None."""
    name = str(series.name)
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if NEGATIONS.intersection(words) or not any(map(CENSORING_WORD.fullmatch, words)):
        return None
    # CNSR is stored as numbers, so True and False come from a comparison such as CNSR == 0.
    if series.dtype.kind == "b" and "cnsr" in name.lower():
        return None
    labels = as_labels(name, series).used()
    uncensored: Any = 0
    if labels.numbers() is None:
        answers = yes_or_no(labels)
        if answers is None:  # Labels such as "died" speak for themselves.
            return None
        uncensored = next((level for level in labels.levels if level != answers[1]), "no")
    elif 0 not in labels.levels and len(labels.levels) > 1:
        return None
    return (
        f"The name {name!r} suggests that it marks censoring, and is {uncensored!r} for "
        f"an event. If so, give (df[{name!r}] == {uncensored!r}).rename('event')."
    )
