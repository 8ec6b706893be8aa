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
        if self.reference is not None:
            return self.reference
        return 1 if self.treated == 0 else 0


def arm_names(treatment: Factor | None, arms: Arms) -> tuple[str, ...]:
    """Return the arms' names for use in messages."""
    if treatment is None:
        return ("the sample",)
    return tuple(f"the arm {treatment.name} = {label}" for label in arms.labels)


def lone_sample(rows: int) -> Arms:
    """Return the single arm used when a sample without a treatment is reweighted."""
    if rows < 2:
        raise BalancingError("The sample has 1 row, and reweighting needs at least 2.")
    return Arms(("sample",))


def read_arms(
    factor: Factor, column: Column, treated: Any, reference: Any
) -> tuple[Arms, Array]:
    """Return the arms and each row's arm number, from the treatment column."""
    labels = treatment_labels(factor.name, column)
    numeric = not isinstance(column, Labels)
    return arms_of(factor, labels, numeric, treated, reference)


def arms_of(
    factor: Factor, labels: Labels, numeric: bool, treated: Any, reference: Any
) -> tuple[Arms, Array]:
    """Return the arms and each row's arm number. ``numeric`` says the column held numbers."""
    _check_levels(factor, labels, numeric)
    name, levels = factor.name, labels.levels
    treated_arm = _find_level("treated", treated, name, levels)
    reference_arm = _find_level("reference", reference, name, levels)
    if treated_arm is not None and treated_arm == reference_arm:
        raise BalancingError(f"treated= and reference= both name {levels[treated_arm]!r}.")
    if len(levels) > 2:
        return Arms(levels, treated_arm, reference_arm), labels.codes
    if treated_arm is None and reference_arm is not None:
        treated_arm = 1 - reference_arm
    elif treated_arm is None:
        treated_arm = text.positive_level(levels, text.TREATED)
    if treated_arm is None:
        raise BalancingError(
            f"It is not evident which value of {name!r} is the treated one: "
            f"{_level_counts(labels)}. Say so with treated={levels[1]!r} or "
            f"treated={levels[0]!r}."
        )
    if treated_arm == 0:
        labels = labels.recoded(levels[::-1])
    return Arms(labels.levels, 1, 0), labels.codes


def treatment_labels(name: str, column: Column) -> Labels:
    """Return the treatment as labels, with no unused level."""
    if isinstance(column, np.ndarray):
        if column.ndim != 1:
            raise BalancingError(f"The treatment {name!r} must be one column.")
        # A column of zeros and ones is the usual case, and needs no search for its levels.
        is_one = column == 1
        ones = np.count_nonzero(is_one)
        if 0 < ones < len(column) and ones == np.count_nonzero(column):
            levels = (False, True) if column.dtype == bool else (0, 1)
            return Labels(is_one.view(np.int8), levels)
        if not np.isfinite(column).all():
            count = np.count_nonzero(~np.isfinite(column))
            raise BalancingError(
                f"The treatment {name!r} is infinite or undefined in {counted(count, 'row')}."
            )
    return as_labels(name, column).used()


def nested(columns: list[pd.Series], arm: Array) -> bool:
    """Tell whether the columns' values decide each row's arm, or the arm decides them."""
    cell = np.zeros(len(arm), int)  # Rows with the same values share a cell.
    complete = np.ones(len(arm), bool)
    for column in columns:
        codes, values = pd.factorize(column)
        cell = pd.factorize(cell * len(values) + codes)[0]
        complete &= codes >= 0
    cell, arm = cell[complete], arm[complete]
    pairs = len(pd.unique(arm * len(complete) + cell))
    return pairs in (len(pd.unique(cell)), len(pd.unique(arm)))


def _level_counts(labels: Labels) -> str:
    """List the levels with their numbers of rows, the most common first."""
    counts = labels.counts()
    order = np.argsort(-counts, kind="stable")
    levels = (f"{labels.levels[j]!r} ({counted(counts[j], 'row')})" for j in order)
    return listing(levels, 8, quote=False)


def _check_levels(factor: Factor, labels: Labels, numeric: bool) -> None:
    """Refuse levels that cannot be arms, or that were probably not meant as arms."""
    name, levels = factor.name, labels.levels
    if twins := text.near_twins(levels):
        difference, remedy = twins
        raise BalancingError(
            f"Labels of the treatment {name!r} {difference}. Make them agree, as with {remedy}."
        )
    if len(levels) == 1:
        raise BalancingError(
            f"The treatment {name!r} has one arm only, {_level_counts(labels)}. It needs two."
        )
    if len(levels) > 2 and not labels.declared:
        _check_several_arms(factor, labels, numeric)
    counts = labels.counts()
    if counts.min() < 2:
        raise BalancingError(
            f"The arm {levels[counts.argmin()]!r} of {name!r} has 1 row, and each arm needs at "
            f"least 2. The counts are {_level_counts(labels)}."
        )


def _check_several_arms(factor: Factor, labels: Labels, numeric: bool) -> None:
    """Refuse more than two levels if they look like amounts, or include a stray value."""
    levels = labels.levels
    words = {str(level).lower() for level in levels}
    stray = any(words > set(pair) for pair in text.YES_NO) or words & text.PLACEHOLDERS
    if not (numeric or stray or text.number_like(levels)):
        return
    condition = f"== {levels[-1]!r}" if isinstance(levels[-1], str) else "> 0"
    pointer = ""
    if numeric and len(levels) > 4 and (calls := calls_for("numeric treatment")):
        pointer = f" For the effect of an amount, use {calls}."
    raise BalancingError(
        f"The treatment {factor.name!r} has {len(levels):,} values: {_level_counts(labels)}. "
        "Fix a stray value, form two arms with an expression such as "
        f"I({factor.written} {condition}), or write C({factor.written}) for several arms."
        f"{pointer}"
    )


def _find_level(role: str, label: Any, name: str, levels: tuple[Any, ...]) -> int | None:
    """Return the position of the level that the argument ``role`` names, if it was given."""
    if label is None:
        return None
    label = decoded(label)
    for position, level in enumerate(levels):
        if np.ndim(label) == 0 and (label == level or str(label).strip() == str(level)):
            return position
    raise BalancingError(
        f"{role}={label!r} is not a value of {name!r}, which has {listing(levels, 10)}."
    )
