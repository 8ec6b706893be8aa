"""The periods that a column of times holds: their order, their labels and their spacing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.times import columns, rounding
from mbpandas.design.times.columns import Kind, Times
from mbpandas.design.times.steps import NEAR, Steps, date_steps, duration_steps, number_steps
from mbpandas.design.times.text import unordered_error
from mbpandas.errors import BalancingError
from mbpandas.utils.number_format import whole_numbers
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods that occur in the data, in order."""

    name: str
    kind: Kind
    labels: pd.Index
    # The periods on one scale: numbers keep their own unit, and the rest count their steps.
    times: Array
    steps: Steps | None = None  # None for categories, and for numbers that no step fits
    tolerance: float = 0.0  # the rounding error of numbers
    categories: tuple[Any, ...] = ()

    @property
    def numeric(self) -> bool:
        return self.kind == "numbers"

    @property
    def time_unit(self) -> str:
        """The name of the scale's unit, if the periods are not numbers."""
        if self.numeric:
            return ""
        return self.steps.name if self.steps and self.steps.unit else "periods"

    @property
    def shortest_gap(self) -> float:
        return float(np.diff(self.times).min())

    def position(self, times: Array) -> Array:
        """Return the position of the first period at or after each time on the scale.

        After the data end, periods are taken to continue at the spacing of the last two.
        """
        last = self.times[-1]
        spacings = np.round((times - last) / (last - self.times[-2]), 6)
        extrapolated = len(self.times) - 1 + np.maximum(np.ceil(spacings), 1)
        return np.where(times > last, extrapolated, self.times.searchsorted(times))

    def elapsed(self, start: Any, end: Any) -> Array:
        """Return the time between points of the scale, such that equal spans are equal."""
        gap = self.shortest_gap
        decimals = 6 if gap >= 0.001 else 6 - math.floor(math.log10(gap))
        spans = np.subtract(end, start)
        if self.numeric and self.steps:
            # Far from the origin, a difference has lost digits that its count of steps keeps.
            counts = spans / self.steps.size
            is_whole = np.abs(counts - np.rint(counts)) < 1e-5
            spans = np.where(is_whole, np.rint(counts) * self.steps.size, spans)
        return np.asarray(np.round(spans, decimals))

    def label_at(self, time: float) -> Any:
        """Return the label of a point of the scale, though the data may skip that period."""
        before = max(int(self.times.searchsorted(time, "right")) - 1, 0)
        label = self.labels[before]
        if self.times[before] == time:
            return label.item() if isinstance(label, np.generic) else label
        if self.numeric:
            return whole_numbers(np.array([float(f"{time:.15g}")])).item()
        if self.steps is None:
            return self.categories[int(time)]
        distance = (time - self.times[before]) * self.steps.size
        if self.kind == "periods":
            return pd.Period(ordinal=label.ordinal + int(distance), freq=label.freq)
        return _later(label, distance, self.steps)


def _later(label: Any, distance: float, steps: Steps) -> Any:
    """Add some of the steps' units to a date or a duration."""
    if steps.size >= 1:  # Nanoseconds would overflow in distant years.
        label = label.as_unit("us")
    if not steps.by_clock:
        return label + np.timedelta64(round(distance * 1e6), "us")
    offset = pd.DateOffset(**{f"{steps.unit}s": int(distance)})
    later = label.tz_localize(None) + offset
    if steps.unit == "month" and label.is_month_end:
        later += pd.offsets.MonthEnd(0)
    return later.tz_localize(label.tz, ambiguous=True, nonexistent="shift_forward")


def read_periods(times: Times) -> tuple[Periods, Array]:
    """Return the periods, and each row's position among them, or -1 if it has none."""
    if times.order and not _is_in_natural_order(times):
        periods, positions = _from_categories(times)
    elif times.kind == "labels":
        raise unordered_error(times)
    elif times.kind == "numbers":
        periods, positions = _from_numbers(times)
    else:
        periods, positions = _from_calendar(times)
    return periods, times.by_row(positions, -1)


def _is_in_natural_order(times: Times) -> bool:
    return times.kind != "labels" and bool((times.values[1:] > times.values[:-1]).all())


def _require_two(name: str, values: Array) -> None:
    if len(values) < 2 or not np.isfinite(values).all():
        raise BalancingError(f"The time {name!r} needs at least two periods, all finite.")


def _from_categories(times: Times) -> tuple[Periods, Array]:
    places = pd.Index(times.order, tupleize_cols=False).get_indexer(times.values)
    _require_two(times.name, places)
    labels = pd.Index([times.order[place] for place in places], name=times.name)
    periods = Periods(times.name, "labels", labels, 1.0 * places, categories=times.order)
    return periods, np.arange(len(places))


def _from_numbers(times: Times) -> tuple[Periods, Array]:
    values, positions = np.unique(times.values, return_inverse=True)
    _require_two(times.name, values)
    is_first = np.append(True, ~_is_noise(values.astype(float)))
    spread = _longest_run(np.diff(values.astype(float)), ~is_first[1:])
    values = values[is_first]
    _require_two(times.name, values)
    numbers = rounding.as_written(values)
    tolerance = spread + number_tolerance(values, np.diff(numbers).min())
    steps = number_steps(numbers, tolerance)
    scale = numbers if steps is None else numbers[0] + steps.size * steps.counts
    labels = pd.Index(whole_numbers(numbers), name=times.name)
    periods = Periods(times.name, "numbers", labels, scale, steps, tolerance)
    return periods, (np.cumsum(is_first) - 1)[positions]


def _is_noise(values: Array) -> Array:
    """Mark the gaps between sorted numbers that lie between two spellings of one number."""
    gaps = np.diff(values)
    if rounding.is_whole(values):
        return np.zeros(len(gaps), bool)
    size = np.abs(values).max()
    is_noise = gaps <= max(rounding.TIED * (values[-1] - values[0]), 1e-15 * size)
    # Rows from two files may differ in precision. Such gaps are a class apart from the rest.
    is_small = (gaps <= rounding.SINGLE * size) | _are_roundings(values)
    if not is_small.all() and _longest_run(gaps, is_small) < gaps[~is_small].min() / 50:
        return np.asarray(is_noise | is_small)
    return np.asarray(is_noise)


def _are_roundings(values: Array) -> Array:
    """Mark the gaps between a number and its own first decimals, if there are several."""
    for decimals in range(6, 2, -1):
        rounded = np.round(values, decimals)
        is_rounded = (values == rounded) & (values != np.rint(values))
        is_pair = (np.diff(rounded) == 0) & (is_rounded[1:] | is_rounded[:-1])
        if is_pair.sum() > 2:
            return np.asarray(is_pair)
    return np.zeros(len(values) - 1, bool)


def _longest_run(gaps: Array, marked: Array) -> float:
    """Return the greatest total length of marked gaps that follow each other."""
    return float(np.bincount(np.cumsum(~marked), gaps * marked).max())


def number_tolerance(values: Array, gap: float) -> float:
    """Return how far rounding may have moved some times, whose periods are ``gap`` apart."""
    if rounding.is_whole(values):
        return 0.0
    stored = rounding.storage_error(values) * float(np.abs(values).max())
    # The margin keeps a number that was rounded by exactly half a digit.
    written = 1.01 * rounding.decimal_error(values, gap)
    return min(max(stored + written, NEAR * gap), gap / 8)


def _from_calendar(times: Times) -> tuple[Periods, Array]:
    """Read dates, durations or pandas periods."""
    values = times.values
    _require_two(times.name, values.asi8)
    if times.kind != "periods" and np.ptp(columns.seconds(values)) > columns.MINUTE:
        values = columns.to_the_second(values)
    _, firsts, positions = np.unique(values.asi8, return_index=True, return_inverse=True)
    _require_two(times.name, firsts)
    labels = values[firsts].rename(times.name)
    if times.kind == "periods":
        elapsed = labels.asi8 - labels.asi8[0]
        size = np.gcd.reduce(elapsed, initial=labels.freq.n)
        steps = Steps(elapsed / size, size)
    elif times.kind == "dates":
        steps = date_steps(labels)
    else:
        steps = duration_steps(columns.seconds(labels))
    return Periods(times.name, times.kind, labels, steps.counts, steps), positions
