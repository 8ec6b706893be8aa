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


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods that some row has, in order."""

    name: str
    labels: pd.Index
    line: Array  # where each lies on a line of numbers
    clock: Array  # the same in the unit of event time
    unit: str = ""  # that unit, if the periods are not numbers
    categories: tuple[object, ...] = ()

    @property
    def numeric(self) -> bool:
        return not self.unit

    def on_line(self, name: str, column: Column) -> Array:
        """Place another column of times on the line. A missing value is NaN."""
        dtype = self.labels.dtype
        if self.categories and isinstance(column, Labels):
            if unknown := [v for v in column.used().levels if v not in self.categories]:
                raise BalancingError(
                    f"{name!r} holds {listing(unknown)}, which is no category of "
                    f"{self.name!r}. Leave it missing for the units that are never treated."
                )
            return _line(column.recoded(self.categories))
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
            if isinstance(dtype, pd.PeriodDtype) and column.dtype.kind == "M":
                column = column.dt.tz_localize(None).dt.to_period(dtype.freq)
            if column.dtype == dtype or column.dtype.kind == dtype.kind in "mM":
                return _line(column)
        raise BalancingError(
            f"{name!r} must hold times of the same kind as {self.name!r}, such as "
            f"{self.labels[-1]}, and be missing for the units that are never treated."
        )

    def position(self, line: Array) -> Array:
        """Return the first period at or after each time. Past the last, its step goes on."""
        last, step = self.line[-1], self.line[-1] - self.line[-2]
        beyond = len(self.line) - 1 + np.ceil((line - last) / step)
        return np.where(line > last, beyond, self.line.searchsorted(line))


def read_periods(name: str, column: Column) -> tuple[Periods, Array]:
    """Return the periods, and each row's position among them, or -1 if it has none."""
    if isinstance(column, Labels) and not (column.ordered and column.numbers() is None):
        if column.numbers() is None:
            raise BalancingError(
                f"The time {name!r} is text, such as {column.levels[0]!r}, which has no "
                "order. Convert it with pd.to_numeric or pd.to_datetime, or make it an "
                "ordered category."
            )
        column = np.asarray(column.numbers())
    codes, line = pd.factorize(_line(column), sort=True)
    if len(line) < 2 or not np.isfinite(line).all():
        raise BalancingError(f"The time {name!r} needs at least two periods, all finite.")
    if isinstance(column, np.ndarray):
        return Periods(name, pd.Index(whole_numbers(line), name=name), line, line), codes
    if isinstance(column, Labels):
        labels = pd.Index([column.levels[int(code)] for code in line], name=name)
        return Periods(name, labels, line, line, "periods", column.levels), codes
    rows = np.zeros(len(line) + 1, int)
    rows[codes] = np.arange(len(codes))
    labels = pd.Index(column.iloc[rows[:-1]], name=name)
    return Periods(name, labels, line, *_clock(labels, line)), codes


def _line(column: Column) -> Array:
    """Return times as floats: dates and durations in seconds."""
    if isinstance(column, Labels):
        return np.where(column.codes < 0, np.nan, column.codes)
    if isinstance(column, np.ndarray):
        return column.astype(float, copy=False)
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, column.array.asi8)
    if column.dtype.kind == "M":
        column = pd.to_datetime(column).dt.tz_localize(None) - pd.Timestamp(0)
    return column.dt.total_seconds().to_numpy(float, na_value=np.nan)


def _clock(labels: pd.Index, line: Array) -> tuple[Array, str]:
    """Count in the longest step that all periods are multiples of: months, or else days."""
    if isinstance(labels.dtype, pd.PeriodDtype):
        return line, "periods"
    steps, unit = line - line[0], "second"
    if labels.dtype.kind == "M":
        dates = pd.DatetimeIndex(labels)
        months = np.asarray(12 * dates.year + dates.month)
        if np.diff(line).min() > 20 * 86_400 and np.diff(months).all():
            steps, unit = months - months[0], "month"
    if unit == "second" and not (steps % 86_400).any():
        steps, unit = steps / 86_400, "day"
    step = int(np.gcd.reduce(steps.astype(np.int64))) or 1
    if unit == "month" and step % 12 == 0:
        steps, step, unit = steps / 12, step // 12, "year"
    return steps / step, f"{unit}s" if step == 1 else f"steps of {step} {unit}s"
