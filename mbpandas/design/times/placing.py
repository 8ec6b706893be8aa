"""Place a second column of times, such as when something began, among the periods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from mbpandas.design.times import rounding
from mbpandas.design.times.codes import YEARS
from mbpandas.design.times.columns import (
    DAY,
    HOUR,
    MINUTE,
    Times,
    on_the_clock,
    seconds,
    to_the_second,
)
from mbpandas.design.times.periods import Periods, number_tolerance
from mbpandas.design.times.steps import Steps
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.sample import Array

# A date this far beyond the periods, such as 9999-12-31, is taken to be infinitely far.
CENTURY = 36_525 * DAY
# Durations that differ by this share of the shortest gap have only been rounded.
NEAR_DURATION = 1e-5
TO_DATES = {"labels": "pd.to_datetime", "periods": ".dt.to_timestamp()"}


@dataclass(frozen=True, eq=False)
class Placed:
    """Each distinct time, on the scale of `Periods.times`.

    A time inside a period can count from that period or from the next. For any other time
    the three arrays agree.
    """

    usual: Array
    own_period: Array
    next_period: Array
    notes: tuple[str, ...] = ()

    @classmethod
    def exactly(cls, times: Array) -> Placed:
        return cls(times, times, times)


def place(periods: Periods, times: Times, remedy: str = "") -> Placed:
    """Place the distinct ``times``. ``remedy`` ends the error for times of another kind."""
    if not len(times.values):
        return Placed.exactly(np.empty(0))
    if periods.kind == "labels":
        return _among_categories(periods, times, remedy)
    if periods.kind == "periods" and times.kind in ("periods", "dates"):
        return _among_pandas_periods(periods, times)
    if times.kind != periods.kind:
        held = "text" if times.kind == "labels" else times.kind
        if periods.kind == "dates" and times.kind in TO_DATES:
            remedy = f" Convert it with {TO_DATES[times.kind]}.{remedy}"
        remedy = _to_years(periods, times) + remedy
        raise BalancingError(
            f"{times.name!r} must hold times of the same kind as {periods.name!r}, such as "
            f"{periods.labels[-1]}, but holds {held}, such as "
            f"{listing(times.values[-1:].tolist())}.{remedy}"
        )
    if periods.numeric:
        return _among_numbers(periods, times.values)
    return _among_dates(periods, times)


def _to_years(periods: Periods, times: Times) -> str:
    """Say how to convert the column of dates, if the other column holds years."""
    if periods.numeric and times.kind in ("dates", "periods"):
        name, kind, years = times.name, times.kind, periods.labels.to_numpy(float)
    elif times.kind == "numbers" and periods.kind in ("dates", "periods"):
        if not periods.labels.year.is_unique:  # Years would merge these periods.
            return ""
        name, kind, years = periods.name, periods.kind, times.values
    else:
        return ""
    is_year = (years >= YEARS[0]) & (years <= YEARS[1])
    if not is_year.any() or not rounding.is_whole(years[is_year]):
        return ""
    column = f"df[{name!r}]"
    dates = f"pd.to_datetime({column})" if kind == "dates" else column
    return f" To count each date from the start of its year, write {column} = {dates}.dt.year."


def _among_categories(periods: Periods, times: Times, remedy: str) -> Placed:
    # Text and numbers that print alike are one category.
    places = {str(level): place for place, level in enumerate(periods.categories)}
    places |= {level: place for place, level in enumerate(periods.categories)}
    values = times.values.tolist()
    if times.kind == "numbers":
        numbers = [level for level in periods.categories if isinstance(level, int | float)]
        known = rounding.snapped(times.values, np.array(numbers)) if numbers else times.values
        values = [int(value) if value % 1 == 0 else value for value in known.tolist()]
    found = [places.get(value, places.get(str(value))) for value in values]
    if unknown := [value for value, place in zip(values, found, strict=True) if place is None]:
        raise BalancingError(
            f"{times.name!r} holds {listing(unknown)}, which is not a category of "
            f"{periods.name!r}.{remedy}"
        )
    return Placed.exactly(_at_waves(periods, np.array(found, float)))


def _at_waves(periods: Periods, counts: Array) -> Array:
    """Move each count on to a period of the data, if those are waves that never adjoin."""
    if periods.shortest_gap == 1:
        return counts
    following = periods.times.searchsorted(counts).clip(max=len(periods.times) - 1)
    return np.maximum(counts, periods.times[following])


def _among_numbers(periods: Periods, values: Array) -> Placed:
    """A number between two periods keeps its own value."""
    labels = periods.labels.to_numpy(float)
    times = rounding.as_written(values)
    gap = periods.shortest_gap
    is_near = np.abs(times - np.clip(times, labels[0], labels[-1])) <= labels[-1] - labels[0]
    tolerance = max(periods.tolerance, number_tolerance(values[is_near], gap))
    closest = rounding.nearest(times, labels)
    is_period = np.abs(times - labels[closest]) <= tolerance
    is_other = is_near & ~is_period
    if is_other.any():
        times[is_other] = rounding.tied([times[is_other]])[0]
    if periods.steps is None:
        return Placed.exactly(np.where(is_period, periods.times[closest], times))
    origin = periods.times[0]
    size = periods.steps.size
    counts = np.where(is_near, (times - origin) / size, 0)
    counts[is_period] = periods.steps.counts[closest[is_period]]
    on_step = is_near & (np.abs(counts - np.rint(counts)) * size <= 2 * tolerance)
    # Near a period of the data, only the tighter tolerance counts.
    on_step &= is_period | ~np.isin(np.rint(counts), periods.steps.counts)
    times = np.where(on_step, origin + size * np.rint(counts), times)
    own = np.floor(counts)
    inside = is_near & ~on_step & np.isin(own, periods.steps.counts)
    own_period, next_period = (
        np.where(inside, origin + size * count, times) for count in (own, own + 1)
    )
    return Placed(times, own_period, next_period)


def _among_pandas_periods(periods: Periods, times: Times) -> Placed:
    """A date belongs to the period that holds it."""
    labels = periods.labels
    values = times.values
    inside = np.zeros(len(values), bool)
    counts = np.zeros(len(values))
    if values.dtype != labels.dtype:
        dates = values.to_timestamp() if times.kind == "periods" else values
        ends = seconds(labels[[0, -1]].to_timestamp())
        counts = _far_away(seconds(dates), ends)
        dates = to_the_second(on_the_clock(dates[counts == 0]))
        values = dates.to_period(labels.freq)
        inside[counts == 0] = seconds(dates) != seconds(values.to_timestamp())
    counts[counts == 0] = (values.asi8 - labels.asi8[0]) / cast(Steps, periods.steps).size
    own = np.floor(counts)
    inside = (inside | (own != counts)) & np.isin(own, periods.times)
    own_period = _at_waves(periods, own)
    return Placed(own_period, own_period, _at_waves(periods, own + inside))


def _far_away(instants: Array, known: Array) -> Array:
    """Return infinity, with its sign, for instants far from the known ones. Otherwise 0."""
    reach = max(CENTURY, known[-1] - known[0])
    is_far = [instants > known[-1] + reach, instants < known[0] - reach]
    return np.select(is_far, [np.inf, -np.inf], 0.0)


def _among_dates(periods: Periods, times: Times) -> Placed:
    """A date or a duration belongs to the first period at or after it."""
    labels = periods.labels
    counts = _far_away(seconds(times.values), seconds(labels))
    is_near = counts == 0
    values = times.values[is_near]
    if np.ptp(seconds(labels)) > MINUTE:
        values = to_the_second(values)
    counts[is_near], notes = _in_one_zone(periods, times.name, values)
    usual = np.ceil(counts)
    is_between = usual != counts
    if _are_month_ends(periods):  # Such a date names the period that ends with it.
        return Placed(usual, usual, usual + (is_between & np.isin(usual, periods.times)), notes)
    return Placed(usual, usual - (is_between & np.isin(usual - 1, periods.times)), usual, notes)


def _in_one_zone(
    periods: Periods, name: str, values: pd.Index
) -> tuple[Array, tuple[str, ...]]:
    """Count the steps to some dates: by instant, or by the clock if one column has no zone."""
    labels = periods.labels
    zone = getattr(labels, "tz", None)
    own_zone = getattr(values, "tz", None)
    if (zone is None) == (own_zone is None):
        return _counts(periods, values if zone is None else values.tz_convert(zone)), ()
    if zone is None:
        local = on_the_clock(values)
        universal = values.tz_convert(None)
    else:
        first_time = np.ones(len(values), bool)
        local = values.tz_localize(zone, ambiguous=first_time, nonexistent="shift_forward")
        universal = values.tz_localize("UTC").tz_convert(zone)
    counts = _counts(periods, local)
    other_counts = _counts(periods, universal)
    if not rounding.is_whole(other_counts) or (other_counts == np.ceil(counts)).all():
        return counts, ()
    bare = periods.name if zone is None else name
    note = (
        f"{bare!r} has no time zone, so it was read as local time in {zone or own_zone}. In "
        f"UTC it would fall in other periods. Say which it is, as in df[{bare!r}] = "
        f"df[{bare!r}].dt.tz_localize('UTC')."
    )
    return counts, (note,)


def _counts(periods: Periods, values: pd.Index) -> Array:
    """Return the steps from the first period to some dates, with a fraction if between two."""
    steps = cast(Steps, periods.steps)
    origin = int(seconds(periods.labels[:1])[0])
    known = seconds(periods.labels, origin)
    instants = seconds(values, origin)
    tolerance = NEAR_DURATION * np.diff(known).min() if periods.kind == "durations" else 0
    beyond = instants - instants.clip(known[0], known[-1])
    length = (known[-1] - known[0]) / steps.counts[-1]
    counts = np.rint(np.interp(instants, known, steps.counts) + beyond / length)
    if not steps.is_regular:  # Nothing says how long such periods last, so none has an inside.
        following = known.searchsorted(instants - tolerance).clip(max=len(known) - 1)
        is_later = instants - tolerance > known[-1]
        return np.where(
            is_later, np.maximum(counts, steps.counts[-1] + 1), steps.counts[following]
        )
    distinct, which = np.unique(counts, return_inverse=True)
    closest = pd.Index(map(periods.label_at, distinct), dtype=periods.labels.dtype)[which]
    misses = instants - seconds(closest, origin)
    # Where the data skip a period, its clock may have changed for the summer.
    is_skipped = steps.unit != "second" and ~np.isin(counts, steps.counts)
    is_on_step = np.abs(misses) <= np.where(is_skipped, HOUR, tolerance)
    counts += np.where(is_on_step, 0, np.sign(misses) / 4)
    return np.where(_opens_a_month(periods, values, np.ceil(counts)), np.ceil(counts), counts)


def _are_plain_months(periods: Periods) -> bool:
    """Tell whether the periods are months apart, and are dates without a time of day."""
    if cast(Steps, periods.steps).unit != "month":
        return False
    time_of_day = seconds(on_the_clock(periods.labels)) % DAY
    return bool(((time_of_day == 0) | (time_of_day >= DAY - 1)).all())


def _are_month_ends(periods: Periods) -> bool:
    return _are_plain_months(periods) and bool(periods.labels.is_month_end.all())


def _opens_a_month(periods: Periods, values: pd.Index, counts: Array) -> Array:
    """Mark the dates that open the month, or the quarter, which a later date stands for."""
    if not _are_plain_months(periods):
        return np.zeros(len(values), bool)
    size = cast(Steps, periods.steps).size
    dates = on_the_clock(values).to_numpy()
    months = dates.astype("M8[M]")
    first_month = on_the_clock(periods.labels).to_numpy()[0].astype("M8[M]")
    opening = counts * size - (size - 1 if _are_month_ends(periods) else 0)
    return np.asarray((dates == months) & ((months - first_month).astype(float) == opening))
