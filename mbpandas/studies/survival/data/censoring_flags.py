"""Columns given as the event whose name says that they mark censoring, such as CNSR."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from mbpandas.design.columns.dtypes import as_labels
from mbpandas.design.columns.text import yes_or_no

CENSORING_WORD = re.compile(r"[a-z]{0,4}cnsr|(is|right)?censor(ed|ing)?")
# This one marks censoring in some well-known data sets, and the event in others, such as GBSG2.
DOUBTFUL_WORD = "cens"
NEGATIONS = {"not", "non", "no", "un"}


def reversal_advice(series: pd.Series) -> str | None:
    """Say how to reverse a column that seems to mark censoring. Otherwise return None."""
    name = str(series.name)
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    is_clear = any(map(CENSORING_WORD.fullmatch, words))
    if NEGATIONS.intersection(words) or not (is_clear or DOUBTFUL_WORD in words):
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
    reversal = f"give (df[{name!r}] == {uncensored!r}).rename('event')."
    if is_clear:
        return (
            f"The name {name!r} suggests that it marks censoring, and is {uncensored!r} for "
            f"an event. If so, {reversal}"
        )
    if len(labels.levels) > 2:  # Several codes under this name are causes.
        return None
    return (
        f"Does {name!r} mark the events or the censored rows? Data sets use that name both "
        f"ways. If it marks censoring, {reversal}"
    )
