"""Entry and exit times, and how each row's follow-up ended."""

from __future__ import annotations

import datetime
import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Labels, as_labels, decoded, plain, take
from mbpandas.design.columns.lookup import Frame, align_rows, aligned, first_rows
from mbpandas.design.columns.text import doubtful_labels
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import require_complete, require_same_rows
from mbpandas.design.outcome import aligned_numbers
from mbpandas.errors import BalancingError, DataWarning, listing, warn
from mbpandas.utils.sample import Array

REMEDY = "Leave those rows out, and fit again."
# Only 0 and labels that begin with "censor" are censoring. These get a warning, as a guess
# could be wrong.
LIKE_CENSORING = re.compile(
    r"(?i)censor|\b(alive|living|lost|ltfu|withdr|drop|unknown|admin|none|no.event|ongoing|end.of)"
)
DAY = 86_400  # seconds


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk on (entry, time]."""

    time: Array
    event: Array  # True for the cause of interest
    time_name: str
    event_name: str
    in_days: bool = False  # the times were timedeltas
    entry: Array | None = None  # minus infinity for a row at risk from the start
    entry_name: str | None = None
    cause: Any = None
    competing: Array | None = None  # True for any other cause, if there is one
    other_causes: tuple[Any, ...] = ()

    @property
    def ended(self) -> Array:
        """Marks the rows that were not censored."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def names(self) -> list[str]:
        """The names of the time, the event and any entry."""
        return [self.time_name, self.event_name, *filter(None, [self.entry_name])]

    @property
    def event_title(self) -> str:
        return self.event_name + ("" if self.cause is None else f" = {self.cause}")

    @property
    def time_title(self) -> str:
        return self.time_name + " (days)" * self.in_days

    def horizon(self, given: Any) -> float:
        """Return a time that the user names, on the scale of `time`."""
        if isinstance(given, datetime.timedelta | np.timedelta64):
            if not self.in_days:
                raise BalancingError(
                    f"{self.time_name!r} holds numbers, so the time must be a number in the "
                    f"same unit, not {given!r}."
                )
            given = pd.Timedelta(given).total_seconds() / DAY
        if not (isinstance(given, numbers.Real) and 0 <= float(given) < np.inf):
            raise BalancingError(f"The time must be one number of at least 0, not {given!r}.")
        return float(given)


def named_values(design: Design, data: Any, *given: Any) -> list[Any]:
    """Return the columns of ``data`` in place of their names, and other values as they are."""
    if data is None or not any(isinstance(own, str) for own in given):
        return list(given)
    frame = Frame(align_rows("data", Frame(data).data, design.index))
    require_same_rows(design, frame)
    return [frame.series(own) if isinstance(own, str) else own for own in given]


def read_follow_up(
    design: Design, time: Any, event: Any, cause: Any = None, entry: Any = None
) -> FollowUp:
    """Read follow-up on the design's rows."""
    times, time_name, in_days = _times(design, time, "time")
    series = read_series(design, event, "event")
    found = FollowUp(times, np.empty(0), time_name, str(series.name), in_days)
    if cause is None:
        found = replace(found, event=_flags(design, series))
    else:
        remedy = "If those rows had no event, fill it with 'censored', or 0."
        found = _with_causes(found, read_labels(design, series, remedy), decoded(cause))
    if entry is None:
        return found
    entries, name, same_unit = _times(design, entry, "entry")
    if same_unit != in_days:
        raise BalancingError(
            f"{time_name!r} and {name!r} must both be numbers, or both be timedeltas."
        )
    _refuse(
        design,
        entries >= times,
        f"The entry {name!r} is at or after the time {time_name!r}",
        f" A row is at risk only between the two. {REMEDY}",
    )
    return replace(found, entry=np.where(entries > 0, entries, -np.inf), entry_name=name)


def read_published(design: Design, own: FollowUp, time: Any, event: Any) -> FollowUp:
    """Read another study's times and events, which are coded as ``own`` is."""
    if np.ndim(time) != 1 or len(time) < 2:
        raise BalancingError("Give the other study's times and events, one for each patient.")
    index = time.index if isinstance(time, pd.Series) else pd.RangeIndex(len(time))
    rows = replace(design, index=index, rows=np.arange(len(index)))
    theirs = read_follow_up(rows, time, event, own.cause)
    if theirs.in_days != own.in_days:
        raise BalancingError(
            "The two studies' times must both be numbers in one unit, or both be timedeltas."
        )
    if (theirs.competing is None) != (own.competing is None):
        raise BalancingError(
            "Only one of the two studies has competing events, so their risks do not compare. "
            "Code the other causes in both, or compare an event that includes them."
        )
    return theirs


def read_series(design: Design, values: Any, role: str) -> pd.Series:
    """Return values in the order of the frame, with a name."""
    if isinstance(values, str):
        raise BalancingError(
            f"Results do not keep the frame. Pass the column itself, as in df[{values!r}], or "
            "the frame as data=."
        )
    series = aligned(f"the {role}", values, design.index)
    return series.rename(role) if series.name is None else series


def _refuse(design: Design, bad: Array, fault: str, remedy: str = "") -> None:
    if bad.any():
        rows = first_rows(design.index, np.sort(design.rows[bad]))
        raise BalancingError(f"{fault} in {rows}.{remedy}")


def _times(design: Design, values: Any, role: str) -> tuple[Array, str, bool]:
    """Return times with their name, and whether they were timedeltas and so are in days."""
    series = read_series(design, values, role)
    column = plain(name := str(series.name), series)
    if spans := isinstance(column, pd.Series):
        if column.dtype.kind != "m":
            raise BalancingError(
                f"{name!r} holds dates. Give the time since each row's origin, such as "
                "end - start."
            )
        days = column.dt.total_seconds().to_numpy(float, na_value=np.nan) / DAY
        series = pd.Series(days, series.index, name=name)
    times = aligned_numbers(design, series, "time", REMEDY)[0]
    _refuse(design, times < 0, f"The {role} {name!r} is negative")
    return times, name, spans


def read_labels(design: Design, series: pd.Series, remedy: str = REMEDY) -> Labels:
    """Return such values as categories, on the design's rows."""
    labels = take(as_labels(str(series.name), series), design.rows)
    require_complete(design, str(series.name), labels, remedy)
    return as_labels("", labels)


def _flags(design: Design, series: pd.Series) -> Array:
    """Return the flags of an event that has one cause."""
    name = str(series.name)
    try:
        events = aligned_numbers(design, series, "event", REMEDY)[0]
    except BalancingError:
        if len(levels := read_labels(design, series).used().levels) <= 2:
            raise
        raise _several_causes(name, levels, "") from None
    if (bad := (events != 0) & (events != 1)).any():
        where = f", but is neither in {first_rows(design.index, np.sort(design.rows[bad]))}"
        raise _several_causes(name, read_labels(design, series).used().levels, where)
    if not events.any():
        raise BalancingError(f"There are no events: {name!r} is 0 in every row.")
    return events > 0


def _several_causes(name: str, levels: tuple[Any, ...], where: str) -> BalancingError:
    causes = [level for level in levels if not _is_censoring(level)]
    advice = f"If those are causes, name the one of interest, as in cause={causes[0]!r}."
    if any(isinstance(level, float) for level in levels):
        advice = "The time comes first, and then the event."
    elif len(levels) == 2:
        advice = f"For one kind of event, write df[{name!r}] == {levels[-1]!r}."
    return BalancingError(
        f"The event {name!r} must be 1 for an event and 0 for censoring{where}. It holds "
        f"{listing(levels, 8)}. {advice}"
    )


def _is_censoring(level: Any) -> bool:
    return level == 0 or level == "0" or str(level).lower().startswith("censor")


def _with_causes(found: FollowUp, labels: Labels, cause: Any) -> FollowUp:
    name, declared, labels = found.event_name, labels.levels, labels.used()
    causes = [level for level in labels.levels if not _is_censoring(level)]
    if odd := [
        c for c in causes if isinstance(c, numbers.Real) and not (float(c) > 0 and c % 1 == 0)
    ]:
        raise BalancingError(
            f"The event {name!r} must be 0 for censoring and 1, 2, ... for the causes, but "
            f"holds {listing(odd)}."
        )
    if not any(map(_is_censoring, declared)):
        if any(isinstance(level, str) for level in causes):
            raise BalancingError(
                f"No label of {name!r} stands for censoring: it holds {listing(causes, 8)}. "
                "Rename to 'censored' each one that does. If none does, number the causes "
                "from 1."
            )
        warn(
            f"{name!r} is never 0, so no row is censored, and {listing(causes, 8)} are all "
            "taken as causes.",
            DataWarning,
        )
    matches = [
        c for c in causes if np.ndim(cause) == 0 and (c == cause or str(c) == str(cause))
    ]
    if not matches:
        raise BalancingError(
            f"cause={cause!r} is not a cause in the rows in use. Those of {name!r} are "
            f"{listing(causes, 8) or 'none'}."
        )
    others = tuple(c for c in causes if c != matches[0])
    if doubtful := [c for c in others if LIKE_CENSORING.search(str(c))]:
        warn(
            f"In {name!r}, {listing(doubtful)} is taken as a competing cause. If those rows "
            "could still have the event, rename it to 'censored'.",
            DataWarning,
        )
    for note in doubtful_labels(name, causes):
        warn(note, DataWarning)
    event, competing = (labels.recoded(own).codes >= 0 for own in (matches[:1], others))
    return replace(
        found,
        event=event,
        cause=matches[0],
        competing=competing if others else None,
        other_causes=others,
    )
