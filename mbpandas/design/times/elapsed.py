"""Times since each row's own origin: numbers, or durations, which are counted in days."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Labels, is_narrow, plain
from mbpandas.design.design import Design
from mbpandas.design.outcome import aligned_numbers
from mbpandas.design.times.columns import DAY, HOUR, read_times, seconds
from mbpandas.design.times.rounding import FIRST_ROWS
from mbpandas.errors import BalancingError, DataWarning, counted, warn
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Elapsed:
    """A column of elapsed times, on a design's rows."""

    name: str
    values: Array  # finite, and still with their rounding error: see `rounding.tied`
    in_days: bool  # they were durations


def read_elapsed(design: Design, series: pd.Series, remedy: str) -> Elapsed:
    """Read a Series that is in the frame's order. ``remedy`` is for missing values."""
    name = str(series.name)
    _refuse_offsets(name, series)
    column = plain(name, series)
    days = None if isinstance(column, np.ndarray) else _as_days(name, column)
    if days is not None:
        series = pd.Series(days, series.index, name=name)
    values = aligned_numbers(design, series, "time", remedy)[0]
    if isinstance(column, np.ndarray) and is_narrow(column.dtype):
        values = values.astype(column.dtype)
    if days is not None:
        _warn_of_clock_changes(name, values)
    return Elapsed(name, values, days is not None)


def _refuse_offsets(name: str, series: pd.Series) -> None:
    """Refuse the offsets that pandas gives for one period less another."""
    if series.dtype != object:
        return
    first = next(iter(series.dropna()), None)
    if not isinstance(first, pd.offsets.BaseOffset):
        return
    remedy = "Count the periods with (end - start).map(lambda gap: gap.n, na_action='ignore')."
    if type(first) is pd.DateOffset:  # Its n is not its length.
        remedy = "Give numbers, or subtract one column of dates from another."
    raise BalancingError(f"{name!r} holds calendar offsets, such as {first!r}. {remedy}")


def _as_days(name: str, column: Labels | pd.Series) -> Array | None:
    """Return durations in days, or None if the column holds no times."""
    if isinstance(column, pd.Series) and column.dtype.kind == "m":  # This is the quick way.
        return np.asarray(column.dt.total_seconds().to_numpy(float, na_value=np.nan) / DAY)
    times = read_times(name, column)
    if times.kind in ("dates", "periods"):
        raise BalancingError(
            f"{name!r} holds dates. Give the time since each row's origin, such as end - start."
        )
    return times.by_row(seconds(times.values) / DAY) if times.kind == "durations" else None


def _warn_of_clock_changes(name: str, days: Array) -> None:
    """Warn of whole days that are an hour off, as are those between local midnights."""
    for some in days[:FIRST_ROWS], days:
        hours = np.round((some - np.rint(some)) * DAY / HOUR, 6)
        if not np.isin(hours, (-1, 0, 1)).all():
            return
    if hours.any() and not hours.all() and np.ptp(days) > 1:
        warn(
            f"{name!r} is in whole days, except that it is an hour more or less in "
            f"{counted(np.count_nonzero(hours), 'row')}, as when the clocks change between two "
            "dates. Those times do not tie with the others. If whole days are meant, round "
            "them with .dt.round('D').",
            DataWarning,
        )


def duration_in_days(time: Any) -> float | None:
    """Return one duration in days, or None for anything else."""
    if not isinstance(time, datetime.timedelta | np.timedelta64):
        return None
    return float(pd.Timedelta(time) / pd.Timedelta(days=1))
