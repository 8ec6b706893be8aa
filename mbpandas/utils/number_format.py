"""Numbers as text, for tables and messages."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mbpandas.utils.sample import Array


@dataclass(frozen=True)
class Number:
    """A number with its printed form. CSV gets every digit of it."""

    value: float
    text: str

    def __str__(self) -> str:
        return self.text


def fixed(value: float, decimals: int = 3) -> Number:
    """Write a number with the given decimals, a blank for NaN, and no minus on a zero."""
    if math.isnan(value):
        return Number(value, "")
    return Number(value, f"{value:z.{decimals}f}" if abs(value) < 1e12 else f"{value:.3e}")


def whole(value: float) -> Number:
    """Write a count."""
    return Number(value, "" if math.isnan(value) else f"{value:,.0f}")


def general(value: float, digits: int = 3) -> Number:
    """Write a number to some significant digits, with an exponent only if it is extreme."""
    if math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e9:
        return fixed(value, 0)
    return Number(value, "" if math.isnan(value) else f"{value:z.{digits}g}")


def p_statement(pvalue: float) -> str:
    """Write a p-value for a sentence, as "p = 0.032" or "p < 0.001"."""
    if math.isnan(pvalue):
        return "no p-value"
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"


def least_unit(values: Array) -> float:
    """Return the least positive value, whose decimals then suit a whole column."""
    return float(values[values > 0].min(initial=math.inf))


def scaled(value: float, unit: float, digits: int = 4) -> Number:
    """Write a number with as many decimals as give ``unit`` some significant digits."""
    if not 1e-5 <= unit < 1e10:
        return general(value, digits + 1)
    exponent = math.floor(math.log10(unit))
    return fixed(value, max(digits - 1 - exponent, 0))


def as_text(label: object) -> str:
    """Write a label. A timestamp at midnight is written as its date alone."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def whole_numbers(values: Array) -> Array:
    """Return floats as integers, if they all are."""
    return values.astype(np.int64) if (values == np.round(values)).all() else values
