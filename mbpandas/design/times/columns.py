"""A column of times in any dtype, as its distinct values and a code for each row."""

from __future__ import annotations

import datetime
import numbers
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, plain
from mbpandas.design.columns.lookup import first_rows
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.sample import Array

Kind = Literal["numbers", "dates", "durations", "periods", "labels"]
MINUTE = 60
HOUR = 3600
DAY = 86_400
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
TYPES: dict[Kind, Any] = {
    "dates": datetime.date | np.datetime64,
    "durations": datetime.timedelta | np.timedelta64,
    "periods": pd.Period,
    "numbers": numbers.Number,
}


@dataclass(frozen=True, eq=False)
class Times:
    """A column of times."""

    name: str
    kind: Kind
    values: Any  # distinct and unsorted: an array of numbers, or else an Index
    codes: Array  # (rows,) positions in the values, or -1 for missing
    order: tuple[Any, ...] = ()  # the levels of an ordered category, used or not

    def by_row(self, of_values: Array, missing: float = np.nan) -> Array:
        """Give each row the number that belongs to its value."""
        return np.append(of_values, missing)[self.codes]


def read_times(name: str, column: Column) -> Times:
    """Read a plain column. A category is read as the numbers or dates that it holds."""
    if isinstance(column, np.ndarray):
        codes, values = pd.factorize(column)
        # pandas widens float16, whose precision still matters here.
        return Times(name, "numbers", values.astype(column.dtype), codes)
    if isinstance(column, Labels):
        used = column.used()
        order = column.levels if column.ordered else ()
        return Times(name, *_typed(name, list(used.levels)), used.codes, order)
    codes, values = pd.factorize(column)
    kinds: dict[type, Kind] = {
        pd.DatetimeIndex: "dates",
        pd.TimedeltaIndex: "durations",
        pd.PeriodIndex: "periods",
    }
    if type(values) in kinds:
        return Times(name, kinds[type(values)], values, codes)
    return Times(name, *_typed(name, values.tolist()), codes)


def _kind_of(value: Any) -> Kind:
    return next((kind for kind in TYPES if isinstance(value, TYPES[kind])), "labels")


def _typed(name: str, values: list[Any]) -> tuple[Kind, Any]:
    """Return what kind of times some objects are, and an Index or an array of that kind."""
    kinds = set(map(_kind_of, values))
    if kinds <= {"numbers"}:
        return "numbers", np.array(values, float)
    if kinds == {"dates"}:
        return "dates", _dates(name, [pd.Timestamp(value) for value in values])
    if kinds == {"durations"}:
        return "durations", pd.TimedeltaIndex(values)
    if kinds == {"periods"} and len({value.freq for value in values}) == 1:
        return "periods", pd.PeriodIndex(values)
    return "labels", pd.Index(values, dtype=object, tupleize_cols=False)


def _dates(name: str, stamps: list[pd.Timestamp]) -> pd.DatetimeIndex:
    zones = {str(stamp.tz) for stamp in stamps}
    if len(zones) > 1 and any(stamp.tz is None for stamp in stamps):
        raise BalancingError(
            f"Some dates of {name!r} have a time zone, and some have none. Give all of them "
            "one, with tz_localize."
        )
    # Nanoseconds would not reach the years 1600 or 9999.
    unit = "ns" if all(stamp.unit == "ns" for stamp in stamps) else "us"
    dates = pd.DatetimeIndex(np.array([stamp.asm8 for stamp in stamps], f"M8[{unit}]"))
    if stamps[0].tz is None:
        return dates
    return dates.tz_localize("UTC").tz_convert(stamps[0].tz if len(zones) == 1 else "UTC")


def plain_times(name: str, series: pd.Series, remedy: str = "") -> Column:
    """Return a plain column, but refuse a few stray labels among dates or numbers."""
    column = plain(name, series)
    if not isinstance(column, Labels) or column.ordered:
        return column
    codes, values = pd.factorize(series)
    kinds = np.array([*map(_kind_of, values), ""])[codes]
    kinds[column.codes < 0] = ""
    found = [kind for kind in TYPES if (kinds == kind).any()]
    if not found:
        return column
    stray = (kinds != found[0]) & (kinds != "")
    if stray.any():
        raise BalancingError(
            f"{name!r} holds {found[0]}, but also {listing(series[stray].unique().tolist())} "
            f"in {first_rows(series.index, np.flatnonzero(stray))}. Drop any row of totals or "
            f"of notes.{remedy}"
        )
    return column


def seconds(times: pd.Index, origin: int = 0) -> Array:
    """Return durations, or instants since 1970, in seconds after a whole second ``origin``."""
    whole, ticks = np.divmod(times.asi8, TICKS_PER_SECOND[times.unit])
    return np.asarray(whole - origin + ticks / TICKS_PER_SECOND[times.unit])


def on_the_clock(dates: pd.Index) -> pd.Index:
    """Return dates as their local clock shows them."""
    return dates if getattr(dates, "tz", None) is None else dates.tz_localize(None)


def to_the_second(times: pd.Index) -> pd.Index:
    """Round away the microseconds that dates pick up by passing through floats."""
    per_second = TICKS_PER_SECOND[times.unit]
    ticks = times.asi8 % per_second
    shifts = np.where(2 * ticks > per_second, per_second - ticks, -ticks)
    # The last instant of a day, 23:59:59.999999, is meant to stay in that day.
    is_last_instant = np.isin(shifts * (10**9 // per_second), (1, 10**3, 10**6)).all()
    if is_last_instant or (np.abs(shifts) > per_second / 1000).any():
        return times
    return times + shifts.astype(f"m8[{times.unit}]")
