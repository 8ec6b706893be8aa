"""Split the rows into treatment arms, and decide which arm is the treated one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Column, Labels, as_labels, decoded
from mbpandas.design.formulas.factors import Factor
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.utils.pointers import calls_for
from mbpandas.utils.sample import Array


@dataclass(frozen=True)
class Arms:
    """The arms' labels. With two, the control arm comes first and the treated second."""

    labels: tuple[Any, ...]
    treated: int | None = None  # None if the user did not say and it cannot be inferred
    reference: int | None = None

    @property
    def baseline(self) -> int:
        """The arm that contrasts are against."""
        return int(self.treated == 0) if self.reference is None else self.reference


def lone_sample(rows: int) -> Arms:
    """Return the single arm used when a sample without a treatment is reweighted."""
    if rows < 2:
        raise BalancingError("The sample has 1 row, and reweighting needs at least 2.")
    return Arms(("sample",))


def read_arms(
    factor: Factor, column: Column, treated: Any, reference: Any
) -> tuple[Arms, Array]:
    """Return the arms and each row's arm number, from the treatment column."""
    return arms_of(
        factor,
        treatment_labels(factor.name, column),
        not isinstance(column, Labels),
        treated,
        reference,
    )


def arms_of(
    factor: Factor, labels: Labels, numeric: bool, treated: Any, reference: Any
) -> tuple[Arms, Array]:
    """Return the arms and each row's arm number. ``numeric`` says the column held numbers."""
    _check(factor, labels, numeric)
    name, levels = factor.name, labels.levels
    focal = _position("treated", treated, name, levels)
    against = _position("reference", reference, name, levels)
    if focal is not None and focal == against:
        raise BalancingError(f"treated= and reference= both name {levels[focal]!r}.")
    if len(levels) > 2:
        return Arms(levels, focal, against), labels.codes
    if focal is None:
        focal = text.positive_level(levels, text.TREATED) if against is None else 1 - against
    if focal is None:
        raise BalancingError(
            f"It is not evident which value of {name!r} is the treated one: {_counts(labels)}. "
            f"Say so with treated={levels[1]!r} or treated={levels[0]!r}."
        )
    if focal == 0:
        labels = labels.recoded(levels[::-1])
    return Arms(labels.levels, 1, 0), labels.codes


def treatment_labels(name: str, column: Column) -> Labels:
    """Return the treatment as labels, with no unused level."""
    if isinstance(column, np.ndarray):
        if column.ndim != 1:
            raise BalancingError(f"The treatment {name!r} must be one column.")
        ones = column == 1
        if 0 < (count := np.count_nonzero(ones)) == np.count_nonzero(column) < len(column):
            return Labels(ones.view(np.int8), (False, True) if column.dtype == bool else (0, 1))
        if not np.isfinite(column).all():
            count = np.count_nonzero(~np.isfinite(column))
            raise BalancingError(
                f"The treatment {name!r} is infinite or undefined in {counted(count, 'row')}."
            )
    return as_labels(name, column).used()


def nested(columns: list[pd.Series], arm: Array) -> bool:
    """Tell whether the columns' values decide each row's arm, or the arm decides them."""
    cell, known = np.zeros(len(arm), int), np.ones(len(arm), bool)
    for column in columns:
        codes, values = pd.factorize(column)
        cell, known = pd.factorize(cell * len(values) + codes)[0], known & (codes >= 0)
    cell, arm = cell[known], arm[known]
    pairs = len(pd.unique(arm * len(known) + cell))
    return pairs in (len(pd.unique(cell)), len(pd.unique(arm)))


def _counts(labels: Labels) -> str:
    counts = labels.counts()
    common = np.argsort(-counts, kind="stable")
    return listing(
        (f"{labels.levels[j]!r} ({counted(counts[j], 'row')})" for j in common), 8, False
    )


def _check(factor: Factor, labels: Labels, numeric: bool) -> None:
    name, levels = factor.name, labels.levels
    if twins := text.near_twins(levels):
        raise BalancingError(
            f"Labels of the treatment {name!r} {twins[0]}. Make them agree, as with {twins[1]}."
        )
    if len(levels) == 1:
        raise BalancingError(
            f"The treatment {name!r} has one arm only, {_counts(labels)}. It needs two."
        )
    words = {str(level).lower() for level in levels}
    stray = any(words > set(pair) for pair in text.YES_NO) or words & text.PLACEHOLDERS
    if (
        len(levels) > 2
        and not labels.declared
        and (numeric or stray or text.number_like(levels))
    ):
        cut = f"== {levels[-1]!r}" if isinstance(levels[-1], str) else "> 0"
        pointer = ""
        if numeric and len(levels) > 4 and (calls := calls_for("numeric treatment")):
            pointer = f" For the effect of an amount, use {calls}."
        raise BalancingError(
            f"The treatment {name!r} has {len(levels):,} values: {_counts(labels)}. Fix a "
            "stray value, cut the values with an expression such as "
            f"I({factor.written} {cut}), or write C({factor.written}) for several arms."
            f"{pointer}"
        )
    if (counts := labels.counts()).min() < 2:
        raise BalancingError(
            f"The arm {levels[counts.argmin()]!r} of {name!r} has 1 row, and each arm needs at "
            f"least 2. The counts are {_counts(labels)}."
        )


def _position(role: str, label: Any, name: str, levels: tuple[Any, ...]) -> int | None:
    if label is None:
        return None
    label = decoded(label)
    for position, level in enumerate(levels):
        if np.ndim(label) == 0 and (label == level or str(label).strip() == str(level)):
            return position
    raise BalancingError(
        f"{role}={label!r} is not a value of {name!r}, which has {listing(levels, 10)}."
    )
