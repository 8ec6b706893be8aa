"""A panel's periods, whether numbers, dates, pandas periods or ordered categories."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels
from mbpandas.design.columns.lookup import spelling
from mbpandas.design.missing.rows import require_numbers
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.number_format import whole_numbers
from mbpandas.utils.sample import Array

SECONDS_PER_DAY = 86_400


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods that occur in the data, in order."""

    name: str
    labels: pd.Index
    times: Array  # the periods as floats, with dates in seconds
    scaled_times: Array  # the same, in the unit that event time is counted in
    time_unit: str = ""  # the name of that unit, if the periods are not numbers
    categories: tuple[object, ...] = ()

    @property
    def numeric(self) -> bool:
        return not self.time_unit

    def read_times(self, name: str, column: Column) -> Array:
        """Convert another column of times to the scale of `times`. A missing value is NaN."""
        if self.categories and isinstance(column, Labels):
            unknown = [level for level in column.used().levels if level not in self.categories]
            if unknown:
                raise BalancingError(
                    f"{name!r} holds {listing(unknown)}, which is not a category of "
                    f"{self.name!r}. Leave it missing for the units that are never treated."
                )
            return _as_floats(column.recoded(self.categories))
        if self.numeric and not isinstance(column, pd.Series):
            if isinstance(column, Labels) and column.numbers() is None:
                levels = column.used().levels
                raise BalancingError(
                    f"{name!r} holds text, such as {listing(levels[:2])}. Give the period of "
                    "first treatment as a number, or say which label means treated, as in "
                    f"I({spelling(name)} == {levels[0]!r})."
                )
            return require_numbers("The period of first treatment", name, column)
        if isinstance(column, pd.Series):
            dtype = self.labels.dtype
            if isinstance(dtype, pd.PeriodDtype) and column.dtype.kind == "M":
                column = column.dt.tz_localize(None).dt.to_period(dtype.freq)
            # Dates and durations may differ in their resolution or time zone.
            same_kind = column.dtype.kind == dtype.kind and dtype.kind in "mM"
            if column.dtype == dtype or same_kind:
                return _as_floats(column)
        raise BalancingError(
            f"{name!r} must hold times of the same kind as {self.name!r}, such as "
            f"{self.labels[-1]}, and be missing for the units that are never treated."
        )

    def position(self, times: Array) -> Array:
        """Return the position of the first period at or after each time.

        After the data end, periods are taken to continue at the spacing of the last two.
        """
        last = self.times[-1]
        spacing = last - self.times[-2]
        extrapolated = len(self.times) - 1 + np.ceil((times - last) / spacing)
        return np.where(times > last, extrapolated, self.times.searchsorted(times))


def read_periods(name: str, column: Column) -> tuple[Periods, Array]:
    """Return the periods, and each row's position among them, or -1 if it has none."""
    if isinstance(column, Labels):
        numbers = column.numbers()
        if numbers is not None:
            column = np.asarray(numbers)
        elif not column.ordered:
            raise BalancingError(
                f"The time {name!r} is text, such as {column.levels[0]!r}, which has no "
                "order. Convert it with pd.to_numeric or pd.to_datetime, or make it an "
                "ordered category."
            )
    codes, times = pd.factorize(_as_floats(column), sort=True)
    if len(times) < 2 or not np.isfinite(times).all():
        raise BalancingError(f"The time {name!r} needs at least two periods, all finite.")
    if isinstance(column, np.ndarray):
        labels = pd.Index(whole_numbers(times), name=name)
        return Periods(name, labels, times, times), codes
    if isinstance(column, Labels):
        labels = pd.Index([column.levels[int(code)] for code in times], name=name)
        return Periods(name, labels, times, times, "periods", column.levels), codes
    # The extra entry at the end takes the rows without a time, whose code is -1.
    row_of_period = np.zeros(len(times) + 1, int)
    row_of_period[codes] = np.arange(len(codes))
    labels = pd.Index(column.iloc[row_of_period[:-1]], name=name)
    scaled_times, time_unit = _event_time_scale(labels, times)
    return Periods(name, labels, times, scaled_times, time_unit), codes


def _as_floats(column: Column) -> Array:
    """Return times as floats, with dates and durations in seconds."""
    if isinstance(column, Labels):
        return np.where(column.codes < 0, np.nan, column.codes)
    if isinstance(column, np.ndarray):
        return column.astype(float, copy=False)
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, column.array.asi8)
    if column.dtype.kind == "M":
        column = pd.to_datetime(column).dt.tz_localize(None) - pd.Timestamp(0)
    return column.dt.total_seconds().to_numpy(float, na_value=np.nan)


def _event_time_scale(labels: pd.Index, times: Array) -> tuple[Array, str]:
    """Count the times in the longest step that divides them all, and name that step."""
    if isinstance(labels.dtype, pd.PeriodDtype):
        return times, "periods"
    elapsed, unit = _elapsed(labels, times)
    step = int(np.gcd.reduce(elapsed.astype(np.int64))) or 1
    if unit == "month" and step % 12 == 0:
        elapsed = elapsed / 12
        step //= 12
        unit = "year"
    step_name = f"{unit}s" if step == 1 else f"steps of {step} {unit}s"
    return elapsed / step, step_name


def _elapsed(labels: pd.Index, times: Array) -> tuple[Array, str]:
    """Return the time since the first period, and its unit: a month, a day or a second."""
    if labels.dtype.kind == "M":
        dates = pd.DatetimeIndex(labels)
        months = np.asarray(12 * dates.year + dates.month)
        if np.diff(times).min() > 20 * SECONDS_PER_DAY and np.diff(months).all():
            return months - months[0], "month"
    seconds = times - times[0]
    if (seconds % SECONDS_PER_DAY).any():
        return seconds, "second"
    return seconds / SECONDS_PER_DAY, "day"
