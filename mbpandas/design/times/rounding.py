"""Numbers that differ only by rounding error, and so are the same number."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import is_narrow
from mbpandas.utils.sample import Array

# Times closer than this share of their usual size are tied, as by aeqSurv in R.
TIED = math.sqrt(np.finfo(float).eps)
SINGLE = float(np.finfo(np.float32).eps)
# The difference of two ages or calendar years in float32 is wrong by up to this much.
SINGLE_DIFFERENCE = 2048 * SINGLE
# Times are often recorded in these parts of their unit: tenths, months, hundredths, ...
PARTS = (1, 10, 12, 100, 1000, 10_000)
# With this many values, it is no accident that all lie near multiples of one such part.
CONVINCING_COUNT = 8
FIRST_ROWS = 1000


def is_whole(values: Array) -> bool:
    """Tell whether all values are whole numbers."""
    return all((part == np.rint(part)).all() for part in (values[:FIRST_ROWS], values))


def as_written(values: Array) -> Array:
    """Return a few numbers as float64, so that a float32 0.3 is 0.3 and not 0.30000001."""
    if is_narrow(values.dtype) and not is_whole(values):
        return values.astype(str).astype(float)
    return values.astype(float)


def storage_error(values: Array) -> float:
    """Return the relative error of numbers that are float32, or once were. Otherwise 0."""
    if is_whole(values):
        return 0.0
    if is_narrow(values.dtype):
        return float(np.finfo(values.dtype).eps)
    parts = values[:FIRST_ROWS], values
    return SINGLE if all(_fits_single(part).all() for part in parts) else 0.0


def _fits_single(values: Array) -> Array:
    with np.errstate(over="ignore", under="ignore"):
        return np.asarray(values == values.astype(np.float32))


def _was_single(values: Array) -> Array:
    """Mark the numbers that may have been rounded to float32."""
    return np.asarray(_fits_single(values) & (values != np.rint(values)))


def nearest(values: Array, known: Array) -> Array:
    """Return the position of the nearest of some sorted numbers to each value."""
    return np.asarray(np.searchsorted((known[1:] + known[:-1]) / 2, values))


def snapped(values: Array, known: Array) -> Array:
    """Replace each value by a known one, if only rounding error tells them apart."""
    values = np.asarray(values)
    if is_whole(values) and is_whole(known):
        return values.astype(float)
    known = np.unique(known.astype(float))
    values = values.astype(float)
    # A time that is known exactly stays, however near another one lies.
    closest = known[known.searchsorted(values).clip(max=len(known) - 1)]
    closest = np.where(closest == values, closest, known[nearest(values, known)])
    error = SINGLE * (_was_single(values) | _was_single(closest))
    tolerance = np.maximum(_tie_tolerance(known), error * np.abs(closest))
    return np.where(np.abs(values - closest) <= tolerance, closest, values)


def tied(columns: Sequence[Array]) -> list[Array]:
    """Return finite columns as float64, with one value for those that differ by rounding."""
    columns = [_without_noise(column) for column in columns]
    if all(map(is_whole, columns)):
        return columns
    precise = [column for column in columns if not storage_error(column)]
    if 0 < len(precise) < len(columns):
        known = np.concatenate(precise)
        columns = [snapped(c, known) if storage_error(c) else c for c in columns]
    distinct = np.unique(np.concatenate([*columns, [0.0]]))
    is_first = np.append(True, np.diff(distinct) > _tie_tolerance(distinct[distinct != 0]))
    if is_first.all():
        return columns
    runs = np.cumsum(is_first) - 1
    # A run takes its first value, as in R, unless it holds the origin.
    shared = np.where(runs == runs[distinct.searchsorted(0)], 0, distinct[is_first][runs])
    moves = shared != distinct
    return [_replaced(column, distinct[moves], shared[moves]) for column in columns]


def _tie_tolerance(distinct: Array) -> float:
    """Return the gap up to which some sorted times are tied.

    R also ties all times within 1.5e-8, but then the answer would depend on their unit.
    """
    sizes = np.abs(distinct)
    # Neither a few huge times nor a distant origin may tie times that really differ.
    span = distinct[-1] - distinct[0] if len(distinct) >= CONVINCING_COUNT else np.inf
    return TIED * float(min(sizes.mean(), 1000 * sizes[len(sizes) // 2], span))


def _replaced(column: Array, old: Array, new: Array) -> Array:
    positions = pd.Index(old).get_indexer(column)
    return np.where(positions < 0, column, new[positions])


def _without_noise(column: Array) -> Array:
    """Return a column as float64, in exact tenths or such if it is so but for rounding."""
    error = storage_error(column)
    values = column.astype(float, copy=False)
    if is_whole(values):
        return values
    for parts in PARTS:
        # The first rows usually settle it.
        if all(_near_multiples(some, parts, error) for some in (values[:FIRST_ROWS], values)):
            return np.rint(values * parts) / parts + 0.0  # Adding 0 turns -0.0 into 0.0.
    return values


def _near_multiples(values: Array, parts: int, error: float) -> bool:
    multiples = np.rint(values * parts)
    misses = np.abs(values - multiples / parts)
    sizes = np.abs(values)
    if (misses <= np.maximum(TIED * min(sizes.mean(), 1 / parts), error * sizes)).all():
        return True
    # A difference keeps the error of the larger numbers that it came from.
    is_close = misses.max() <= min(SINGLE_DIFFERENCE, 0.02 / parts)
    return bool(
        error and parts > 1 and is_close and len(pd.unique(multiples)) >= CONVINCING_COUNT
    )


def decimal_error(values: Array, gap: float) -> float:
    """Return how far numbers about ``gap`` apart may have moved when written as decimals.

    Decimals that are as coarse as the gap, as in 0.1, 0.2, 0.3, are taken to be exact.
    """
    coarsest = min(math.floor(math.log10(gap / 7.5)), -2)
    noise = max(storage_error(values), 1e-14) * np.abs(values).max(initial=0)
    for exponent in range(coarsest + 1, coarsest - 4, -1):
        unit = 10.0**exponent
        if (np.abs(values - np.rint(values / unit) * unit) <= noise).all():
            return unit / 2 if exponent <= coarsest else 0.0
    return 0.0
