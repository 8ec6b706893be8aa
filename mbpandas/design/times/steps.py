"""The longest step that fits some times, and how many such steps lie between them."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np
import pandas as pd

from mbpandas.design.times.columns import DAY, HOUR, MINUTE, on_the_clock, seconds
from mbpandas.design.times.rounding import is_whole
from mbpandas.utils.sample import Array

# A number that misses a time by less than this share of the shortest gap is that time. It is
# less than a day in a year.
NEAR = 0.002
DAYS_PER_MONTH = 365.25 / 12
# Dates that are all more than this many days apart may stand for their months.
LEAST_MONTH = 20
LARGER_UNITS = {
    "month": [("year", 12)],
    "second": [("day", DAY), ("hour", HOUR), ("minute", MINUTE)],
}


@dataclass(frozen=True, eq=False)
class Steps:
    """Some sorted times, as whole numbers of one step after the first of them."""

    counts: Array
    size: float
    unit: Literal["", "month", "day", "second"] = ""
    by_clock: bool = False  # the step is on the local clock, whose days may last 23 hours

    @property
    def name(self) -> str:
        """What the steps are called, such as 'months' or 'steps of 7 days'."""
        larger = [pair for pair in LARGER_UNITS.get(self.unit, []) if self.size % pair[1] == 0]
        unit, length = larger[0] if larger else (self.unit, 1)
        size = self.size / length
        return f"{unit}s" if size == 1 else f"steps of {size:.10g} {unit}s"

    @property
    def is_regular(self) -> bool:
        """Whether the times follow a calendar, as against being waves at any dates."""
        return bool(np.diff(self.counts).min() == 1)


def whole_steps(times: Array) -> tuple[Array, float]:
    """Return the counts and the size of the longest step that divides some whole numbers."""
    elapsed = times - times[0]
    size = float(np.gcd.reduce(elapsed.astype(np.int64)))
    return elapsed / size, size


def number_steps(times: Array, tolerance: float) -> Steps | None:
    """Find a step that fits sorted numbers to within their rounding error, if one does."""
    if is_whole(times) and times[-1] - times[0] < 2**62:
        return Steps(*whole_steps(times))
    gaps = np.diff(times)
    elapsed = times - times[0]
    shortest = gaps[gaps <= gaps.min() + 4 * tolerance].mean()
    for parts in range(1, 13):
        if (
            parts > 1 and shortest / parts < 40 * tolerance
        ):  # So fine a step would fit anything.
            break
        counts = np.append(0, np.cumsum(np.rint(gaps * parts / shortest)))
        size = elapsed[-1] / counts[-1]
        if np.diff(counts).all() and np.abs(elapsed - counts * size).max() <= 2 * tolerance:
            is_exact = np.allclose(elapsed, counts * size, rtol=1e-9, atol=0)
            error = 1e-9 * size if is_exact and len(times) > 4 else 2 * tolerance / counts[-1]
            return Steps(counts, _simplest(size, error))
    return None


def _simplest(size: float, error: float) -> float:
    """Return a plain fraction near a step, such as 1/12 for 0.0833, or else the step."""
    for denominator in 1, 12, 52, 100, 366:
        fraction = float(Fraction(size).limit_denominator(denominator))
        if fraction and abs(fraction - size) <= error:
            return fraction
    return size


def duration_steps(elapsed: Array) -> Steps:
    """Find the step of some sorted seconds."""
    elapsed = elapsed - elapsed[0]
    per_second = 1 if is_whole(elapsed) or elapsed[-1] > 1e9 else 1e9
    counts, size = whole_steps(np.rint(elapsed * per_second))
    exact = Steps(counts, size / per_second, "second")
    if exact.is_regular:
        return exact
    # A clock that is read a moment late does not make the step any shorter.
    gaps = np.diff(elapsed)
    counts = np.append(0, np.cumsum(np.rint(gaps / gaps.min())))
    size = elapsed[-1] / counts[-1]
    if np.abs(elapsed - counts * size).max() <= NEAR * size:
        return Steps(counts, round(size) if size > MINUTE else size, "second")
    return exact


def date_steps(dates: pd.DatetimeIndex) -> Steps:
    """Find the step of some sorted dates, in months, days or seconds."""
    origin = int(seconds(dates[:1])[0])
    clock = on_the_clock(dates)
    shown = seconds(clock, origin)
    days = np.rint((shown - shown[0]) / DAY)
    drift = shown - shown[0] - days * DAY
    # Local midnights move by an hour in summer, if they are stored in another zone.
    is_daily = bool(np.diff(days).min() >= 1 and np.ptp(drift) <= HOUR)
    if is_daily or np.diff(days).min() > LEAST_MONTH:
        return _calendar_steps(clock[:1].to_numpy().astype("M8[D]") + days.astype(int))
    by_instant = duration_steps(seconds(dates, origin))
    if dates.tz is not None and np.diff(shown).min() > 0:
        by_clock = duration_steps(shown)
        if by_clock.size > by_instant.size:
            return Steps(by_clock.counts, by_clock.size, "second", by_clock=True)
    if dates.tz is not None and not by_instant.is_regular:
        return _across_a_clock_change(seconds(dates, origin)) or by_instant
    return by_instant


def _across_a_clock_change(instants: Array) -> Steps | None:
    """Find a step of several hours that holds but for one change of another zone's clocks."""
    gaps = np.diff(instants)
    size = float(np.median(gaps))
    misses = np.abs(gaps - size)
    if size < 3 * HOUR or not np.isin(misses, (0, HOUR)).all():
        return None
    # Clocks change twice a year.
    if np.count_nonzero(misses) > 1 + gaps.sum() // (4 * DAYS_PER_MONTH * DAY):
        return None
    return Steps(np.arange(len(instants), dtype=float), size, "second")


def _calendar_steps(days: Array) -> Steps:
    """Count days in months if they keep their place in the month, and otherwise in days."""
    months = days.astype("M8[M]")
    day_of_month = (days - months).astype(int)
    is_month_end = (days + 1).astype("M8[M]") != months
    keeps_its_day = ((day_of_month == day_of_month.max()) | is_month_end).all()
    day_numbers = days.astype(float)
    in_days = Steps(*whole_steps(day_numbers), "day", by_clock=True)
    is_even = in_days.is_regular or in_days.size > LEAST_MONTH
    if not keeps_its_day and (is_even or np.diff(day_numbers).min() <= LEAST_MONTH):
        return in_days
    # The last working days of the months, say, are still monthly.
    in_calendar = months.astype(float)
    rounded = np.rint((day_numbers - day_numbers[0]) / DAYS_PER_MONTH)
    is_rounded_even = np.ptp(np.diff(rounded)) == 0 and not keeps_its_day
    month_numbers = rounded if is_rounded_even else in_calendar
    if not np.diff(month_numbers).all():
        return in_days
    return Steps(*whole_steps(month_numbers), "month", by_clock=True)
