"""Basis functions of one variable, and their text in a formula.

They are powers, steps, hinge functions, Gaussian bumps and indicators of a factor's levels. A
term of the search is a product of them. Knots are observed values, so the functions do not
depend on a variable's units.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpandas.design.basis.variables import Variable
from mbpandas.utils.sample import Array

# An indicator needs at least this many rows where it is 1, and as many where it is 0.
LEAST_ROWS = 5
# Only this many of a factor's commonest levels become candidates.
MOST_LEVELS = 40
# Outliers would dominate squares and cubes. These are clipped at the CLIP_RANK-th value from
# each end if some value is over OUTLIER_RATIO times as far from the median as that one.
CLIP_RANK, OUTLIER_RATIO = 3, 1.4
# Knots are rounded to this many digits, relative to their variable's range.
KNOT_DIGITS = 7
# A Gaussian bump's width is this multiple of the spacing between knots.
BUMP_WIDTH = 1.5


@dataclass(frozen=True)
class BasisFunction:
    """One function of the variable at position ``variable``."""

    variable: int
    kind: str  # "power", "step", "above", "below", "bump" or "level"
    knots: tuple[float, ...]
    flipped: bool = False  # the complement of a step or a level

    @property
    def two_valued(self) -> bool:
        return self.kind in ("step", "level")

    @property
    def plain(self) -> bool:
        """Whether it has no knot to pick: a level, a formula column, or a power up to 2."""
        return self.kind in ("level", "column") or (self.kind == "power" and self.knots[1] < 3)

    def of(self, x: Array) -> Array:
        knot = self.knots[0]
        match self.kind:
            case "power":
                _, power, low, high = self.knots
                centred = np.clip(x, low, high) - knot
                return centred if power == 1 else centred * centred ** (int(power) - 1)
            case "above":
                return np.maximum(x - knot, 0)
            case "below":
                return np.maximum(knot - x, 0)
            case "bump":
                return np.exp(-np.minimum(((x - knot) / self.knots[1]) ** 2, 700))
        indicator = x > knot if self.kind == "step" else x == knot
        return indicator != self.flipped

    def shortened(self, x: Array) -> BasisFunction:
        """Return this function with knots rounded for a formula. ``x`` is all the values."""
        knot = self.knots[0]
        if self.kind == "level":
            return self
        if self.kind == "step":
            return replace(self, knots=(_short_cut_point(x, knot),))
        places = KNOT_DIGITS - math.ceil(math.log10(np.ptp(x)))
        knots = [round(float(value), places) for value in self.knots]
        if self.kind == "power":
            _, power, low, high = self.knots
            knots[1] = power
            if low <= x.min() and high >= x.max():  # Nothing is clipped.
                knots[2:] = [-math.inf, math.inf]
        return replace(self, knots=tuple(knots))

    def text(self, variable: Variable) -> str:
        x = variable.code
        knot = self.knots[0]
        if variable.flag:
            return x
        if variable.levels is not None:
            return _level_text(x, variable.levels[int(knot)], "!=" if self.flipped else "==")
        match self.kind:
            case "step":
                return f"I({x} {'<=' if self.flipped else '>'} {_number(knot)})"
            case "above":
                return f"np.maximum({_minus(x, knot)}, 0)"
            case "below":
                return f"np.maximum({_number(knot)} - {x}, 0)"
            case "bump":
                return f"exp(-(({_minus(x, knot)}) / {_number(self.knots[1])}) ** 2)"
        _, power, low, high = self.knots
        clipped = x if math.isinf(low) else f"{x}.clip({_number(low)}, {_number(high)})"
        centred = _minus(clipped, knot)
        if power == 1:
            return f"I({centred})"
        if knot:
            centred = f"({centred})"
        return f"I({centred} ** {power:.0f})"


def _short_cut_point(x: Array, knot: float) -> float:
    """Return a number with few digits that splits ``x`` just as ``knot`` does."""
    next_value = x[x > knot].min()
    if len(repr(knot)) > 7:
        midpoint = knot + (next_value - knot) / 2
        for digits in range(17):
            rounded = round(midpoint, digits)
            if knot <= rounded < next_value:
                return float(rounded)
    return float(knot)


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def _minus(x: str, knot: float) -> str:
    if not knot:
        return x
    sign = "-" if knot > 0 else "+"
    return f"{x} {sign} {_number(abs(knot))}"


def _level_text(x: str, level: Any, sign: str) -> str:
    if isinstance(level, str | int | float):
        return f"I({x} {sign} {level!r})"
    return f"I({x}.astype('object').astype('str') {sign} {str(level)!r})"


def level_functions(position: int, codes: Array) -> list[BasisFunction]:
    """Return indicators of a factor's commonest levels, in an order that ignores the labels."""
    levels, firsts, counts = np.unique(codes, return_index=True, return_counts=True)
    most = 1 if len(levels) == 2 else MOST_LEVELS
    order = np.lexsort((firsts, -counts))[:most]
    usable = (counts >= LEAST_ROWS) & (counts <= len(codes) - LEAST_ROWS)
    return [BasisFunction(position, "level", (float(levels[j]),)) for j in order if usable[j]]


def numeric_functions(
    position: int, x: Array, knots: int, jumps: list[float]
) -> list[BasisFunction]:
    """Return a numeric variable's powers, steps, hinges and bumps, the simplest first."""
    ranked = np.sort(x).astype(float)
    size = len(x)
    distinct = ranked[np.append(True, ranked[1:] > ranked[:-1])]

    def quantiles(count: int) -> list[float]:
        places = np.arange(1, count + 1) * size // (count + 1)
        return np.unique(ranked[places]).tolist()

    def usable(knot: float) -> bool:
        return bool(LEAST_ROWS <= ranked.searchsorted(knot, "right") <= size - LEAST_ROWS)

    cuts = distinct[:-1].tolist()
    if len(cuts) > knots:  # The tails, and a point mass at either end, get steps too.
        tail = size // (3 * knots)
        cuts = sorted(
            {*quantiles(knots), ranked[tail], ranked[-tail - 1], distinct[-2], *jumps}
        )
    steps = [BasisFunction(position, "step", (float(knot),)) for knot in cuts if usable(knot)]
    clip_rank = min(CLIP_RANK, size)
    low, middle, high = ranked[[clip_rank - 1, size // 2, -clip_rank]]
    if len(distinct) <= 2 or low >= high:
        return steps
    functions = [BasisFunction(position, "power", (middle, 1, -math.inf, math.inf)), *steps]
    if len(distinct) == 3:
        return functions
    ends = middle + OUTLIER_RATIO * (low - middle), middle + OUTLIER_RATIO * (high - middle)
    if ranked[0] < ends[0] or ranked[-1] > ends[1]:
        ends = low, high
    functions += [BasisFunction(position, "power", (middle, power, *ends)) for power in (2, 3)]
    inner_knots = [k for k in quantiles(knots // 2 + 1) if distinct[1] < k < distinct[-2]]
    functions += [
        BasisFunction(position, kind, (knot,))
        for kind in ("above", "below")
        for knot in inner_knots
    ]
    if len(distinct) > 4 * knots and len(inner_knots) > 2:
        widths = BUMP_WIDTH * np.gradient(inner_knots)
        functions += [
            BasisFunction(position, "bump", pair)
            for pair in zip(inner_knots, widths.tolist(), strict=True)
        ]
    return functions
