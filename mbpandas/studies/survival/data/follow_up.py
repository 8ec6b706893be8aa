"""Entry and exit times, and how each row's follow-up ended."""

from __future__ import annotations

import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Labels, as_labels, decoded, take
from mbpandas.design.columns.lookup import Frame, align_rows, aligned, first_rows
from mbpandas.design.columns.text import doubtful_labels
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import require_complete, require_same_rows
from mbpandas.design.outcome import aligned_numbers
from mbpandas.design.times.elapsed import Elapsed, duration_in_days, read_elapsed
from mbpandas.design.times.rounding import snapped, tied
from mbpandas.errors import BalancingError, DataWarning, listing, warn
from mbpandas.studies.survival.data.censoring_flags import reversal_advice
from mbpandas.utils.sample import Array

REMEDY = "Leave those rows out, and fit again."
# A value is often missing just because nothing happened, and dropping such rows inflates risks.
MISSING_TIME = (
    "If those rows had no event, they are censored and must stay in: fill in the end of their "
    "follow-up, as in event_date.fillna(last_seen) - start. Leave out only rows whose "
    "follow-up is unknown, and fit again."
)
MISSING_EVENT = (
    "If those rows had no event, they are censored and must stay in: fill in the value for no "
    "event, such as 0. Leave out only rows whose outcome is unknown, and fit again."
)
MISSING_ENTRY = (
    "If those rows were followed from the start, fill in a time of 0. Leave out only rows "
    "whose entry is unknown, and fit again."
)
# Only 0 and labels that begin with "censor" count as censoring. Labels that merely look like
# it get a warning, because a guess could be wrong.
LIKE_CENSORING = re.compile(
    r"(?i)censor|\b(alive|living|lost|ltfu|withdr|drop|unknown|admin|none|no.event|ongoing|end.of)"
)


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
    def event_title(self) -> str:
        return self.event_name if self.cause is None else f"{self.event_name} = {self.cause}"

    @property
    def time_title(self) -> str:
        return f"{self.time_name} (days)" if self.in_days else self.time_name

    @property
    def known_times(self) -> Array:
        """Every time at which a row enters or leaves."""
        if self.entry is None:
            return self.time
        return np.append(self.time, self.entry[self.entry > 0])

    def horizon(self, time: Any) -> float:
        """Return a time that the user names, on the scale of `time`."""
        if (days := duration_in_days(time)) is not None:
            if not self.in_days:
                raise BalancingError(
                    f"{self.time_name!r} holds numbers, so the time must be a number in the "
                    f"same unit, not {time!r}."
                )
            time = days
        if not (isinstance(time, numbers.Real) and 0 <= float(time) < np.inf):
            raise BalancingError(f"The time must be one number of at least 0, not {time!r}.")
        return float(time)


def named_values(design: Design, data: Any, *arguments: Any) -> list[Any]:
    """Return the columns of ``data`` in place of their names, and other values as they are."""
    if data is None or not any(isinstance(value, str) for value in arguments):
        return list(arguments)
    frame = Frame(align_rows("data", Frame(data).data, design.index))
    require_same_rows(design, frame)
    return [frame.series(value) if isinstance(value, str) else value for value in arguments]


def read_follow_up(
    design: Design, time: Any, event: Any, cause: Any = None, entry: Any = None
) -> FollowUp:
    """Read follow-up on the design's rows."""
    exits = read_elapsed(design, read_series(design, time, "time"), MISSING_TIME)
    if entry is None:
        (times,) = tied([exits.values])
        _refuse_rows(design, times < 0, f"The time {exits.name!r} is negative")
        follow_up = FollowUp(times, np.empty(0), exits.name, "", exits.in_days)
    else:
        entries = read_elapsed(design, read_series(design, entry, "entry"), MISSING_ENTRY)
        follow_up = _with_entries(design, exits, entries)
    series = read_series(design, event, "event")
    return _with_events(design, replace(follow_up, event_name=str(series.name)), series, cause)


def _with_entries(design: Design, exits: Elapsed, entries: Elapsed) -> FollowUp:
    """Return follow-up that has its times and entries, tied with each other."""
    if entries.in_days != exits.in_days:
        raise BalancingError(
            f"{exits.name!r} and {entries.name!r} must both be numbers, or both be timedeltas."
        )
    times, starts = tied([exits.values, entries.values])
    _refuse_rows(design, times < 0, f"The time {exits.name!r} is negative")
    _refuse_rows(design, starts < 0, f"The entry {entries.name!r} is negative")
    _refuse_rows(
        design,
        entries.values >= exits.values,
        f"The entry {entries.name!r} is at or after the time {exits.name!r}",
        f" A row is at risk only between the two. {REMEDY}",
    )
    if (is_instant := starts >= times).any():
        warn(
            f"The entry {entries.name!r} equals the time {exits.name!r}, but for rounding "
            f"error, in {first_rows(design.index, np.sort(design.rows[is_instant]))}. Each was "
            f"taken to be at risk at that one time. If it was never at risk: {REMEDY.lower()}",
            DataWarning,
        )
        starts = np.where(is_instant, np.nextafter(times, 0), starts)
    starts = np.where(starts > 0, starts, -np.inf)
    return FollowUp(times, np.empty(0), exits.name, "", exits.in_days, starts, entries.name)


def _with_events(
    design: Design, follow_up: FollowUp, series: pd.Series, cause: Any
) -> FollowUp:
    """Add how each row's follow-up ended."""
    if pd.api.types.infer_dtype(series) in ("datetime64", "datetime", "date", "period"):
        raise BalancingError(
            f"The event {series.name!r} holds dates. If it is missing for the rows that had no "
            f"event, give df[{series.name!r}].notna()."
        )
    advice = reversal_advice(series)
    if cause is None:
        follow_up = replace(follow_up, event=_event_flags(design, series, advice))
    else:
        remedy = "If those rows had no event, fill it with 'censored', or 0."
        follow_up = _with_causes(follow_up, read_labels(design, series, remedy), decoded(cause))
    if advice:
        code = "1, True or yes" if cause is None else repr(cause)
        warn(
            f"{advice} As it stands, {code} was read as the event. If that is right, add "
            ".rename('event') to the column.",
            DataWarning,
        )
    return follow_up


def read_published(design: Design, follow_up: FollowUp, time: Any, event: Any) -> FollowUp:
    """Read another study's times and events, which are coded as ``follow_up`` is."""
    if np.ndim(time) != 1 or len(time) < 2:
        raise BalancingError("Give the other study's times and events, one for each patient.")
    index = time.index if isinstance(time, pd.Series) else pd.RangeIndex(len(time))
    published_design = replace(design, index=index, rows=np.arange(len(index)))
    published = read_follow_up(published_design, time, event, follow_up.cause)
    if published.in_days != follow_up.in_days:
        raise BalancingError(
            "The two studies' times must both be numbers in one unit, or both be timedeltas."
        )
    if (published.competing is None) != (follow_up.competing is None):
        raise BalancingError(
            "Only one of the two studies has competing events, so their risks are not "
            "comparable. Code the other causes in both, or compare an event that includes them."
        )
    return replace(published, time=snapped(published.time, follow_up.known_times))


def read_series(design: Design, values: Any, role: str) -> pd.Series:
    """Return values in the order of the frame, with a name."""
    if isinstance(values, str):
        raise BalancingError(
            f"Results do not keep the frame. Pass the column itself, as in df[{values!r}], or "
            "the frame as data=."
        )
    series = aligned(f"the {role}", values, design.index)
    return series.rename(role) if series.name is None else series


def _refuse_rows(design: Design, bad: Array, fault: str, remedy: str = "") -> None:
    if bad.any():
        rows = first_rows(design.index, np.sort(design.rows[bad]))
        raise BalancingError(f"{fault} in {rows}.{remedy}")


def read_labels(design: Design, series: pd.Series, remedy: str = REMEDY) -> Labels:
    """Return a column as categories, on the design's rows."""
    labels = take(as_labels(str(series.name), series), design.rows)
    require_complete(design, str(series.name), labels, remedy)
    return as_labels("", labels)


def _event_flags(design: Design, series: pd.Series, advice: str | None) -> Array:
    """Return the flags of an event that has one cause. Any ``advice`` goes in the errors."""
    name = str(series.name)
    try:
        events = aligned_numbers(design, series, "event", MISSING_EVENT)[0]
    except BalancingError:
        levels = read_labels(design, series, MISSING_EVENT).used().levels
        if len(levels) <= 2:
            raise
        raise _not_binary_error(name, levels, "", advice) from None
    bad = (events != 0) & (events != 1)
    if bad.any():
        where = f", but is neither in {first_rows(design.index, np.sort(design.rows[bad]))}"
        raise _not_binary_error(name, read_labels(design, series).used().levels, where, advice)
    if not events.any():
        finding = f"There are no events: {name!r} is 0 in every row."
        raise BalancingError(f"{finding} {advice}" if advice else finding)
    return events > 0


def _not_binary_error(
    name: str, levels: tuple[Any, ...], where: str, reversal: str | None
) -> BalancingError:
    causes = [level for level in levels if not _is_censoring(level)]
    advice = f"If those are causes, name the one of interest, as in cause={causes[0]!r}."
    if any(isinstance(level, float) for level in levels):
        advice = "The time comes first, and then the event."
    elif len(levels) == 2:
        advice = f"For one kind of event, write df[{name!r}] == {levels[-1]!r}."
    return BalancingError(
        f"The event {name!r} must be 1 for an event and 0 for censoring{where}. It holds "
        f"{listing(levels, 8)}. {reversal or advice}"
    )


def _is_censoring(level: Any) -> bool:
    return level == 0 or level == "0" or str(level).lower().startswith("censor")


def _with_causes(follow_up: FollowUp, labels: Labels, cause: Any) -> FollowUp:
    """Mark the rows that end in the cause of interest, and those that end in another."""
    name = follow_up.event_name
    has_censoring_label = any(_is_censoring(level) for level in labels.levels)
    labels = labels.used()
    causes = [level for level in labels.levels if not _is_censoring(level)]
    _check_cause_codes(name, causes)
    if not has_censoring_label:
        _report_no_censoring(name, causes)
    cause = _matching_cause(name, causes, cause)
    other_causes = tuple(level for level in causes if level != cause)
    if doubtful := [level for level in other_causes if LIKE_CENSORING.search(str(level))]:
        warn(
            f"In {name!r}, {listing(doubtful)} is taken as a competing cause. If those rows "
            "could still have the event, rename it to 'censored'.",
            DataWarning,
        )
    for note in doubtful_labels(name, causes):
        warn(note, DataWarning)
    return replace(
        follow_up,
        event=labels.recoded([cause]).codes >= 0,
        cause=cause,
        competing=labels.recoded(other_causes).codes >= 0 if other_causes else None,
        other_causes=other_causes,
    )


def _check_cause_codes(name: str, causes: list[Any]) -> None:
    codes = [level for level in causes if isinstance(level, numbers.Real)]
    if invalid := [code for code in codes if not (float(code) > 0 and code % 1 == 0)]:
        raise BalancingError(
            f"The event {name!r} must be 0 for censoring and 1, 2, ... for the causes, but "
            f"holds {listing(invalid)}."
        )


def _report_no_censoring(name: str, causes: list[Any]) -> None:
    """Refuse text labels, since one of them may mean censoring. Only warn of numbers."""
    if any(isinstance(level, str) for level in causes):
        raise BalancingError(
            f"No label of {name!r} stands for censoring: it holds {listing(causes, 8)}. "
            "Rename to 'censored' each one that does. If none does, number the causes from 1."
        )
    warn(
        f"{name!r} is never 0, so no row is censored, and {listing(causes, 8)} are all taken "
        "as causes.",
        DataWarning,
    )


def _matching_cause(name: str, causes: list[Any], cause: Any) -> Any:
    """Return the level that ``cause=`` names, by its value or its text."""
    if np.ndim(cause) == 0:
        for level in causes:
            if level == cause or str(level) == str(cause):
                return level
    raise BalancingError(
        f"cause={cause!r} is not a cause in the rows in use. Those of {name!r} are "
        f"{listing(causes, 8) or 'none'}."
    )
