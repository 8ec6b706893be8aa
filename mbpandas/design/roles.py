"""Match the user's arguments to the frame's columns, without evaluating them yet."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.likeness import same_values
from mbpandas.design.columns.lookup import Frame, Given, spelling
from mbpandas.design.formulas.factors import Factor, parse_factor, parse_formula_factor
from mbpandas.design.formulas.terms import RightSide, Term, read_right, split, split_covariates
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.pointers import calls_for

NO_COVARIATES = "There are no covariates to balance. Name at least one."


@dataclass(frozen=True)
class Roles:
    """The part that each column plays."""

    treatment: Factor | None
    terms: list[Term]
    outcome: Factor | None
    weight: Hashable | None = None
    # The columns of cluster=, by= and the like.
    groups: dict[str, tuple[Hashable, ...]] = field(default_factory=dict)
    dotted: tuple[Hashable, ...] = ()  # the columns that a '.' in the formula expands to
    notes: tuple[str, ...] = ()
    reserved: tuple[Hashable, ...] = ()  # columns with another role, which '.' leaves out

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def with_factors(self, change: Callable[[Factor], Factor]) -> Roles:
        """Return the roles with each factor replaced, the treatment and the outcome too."""
        return replace(
            self,
            treatment=self.treatment and change(self.treatment),
            outcome=self.outcome and change(self.outcome),
            terms=[tuple(map(change, term)) for term in self.terms],
        )

    @property
    def covariate_columns(self) -> list[Hashable]:
        return _columns(self.factors)

    @property
    def response_columns(self) -> list[Hashable]:
        """The columns of the treatment and the outcome."""
        return _columns([self.treatment, self.outcome])

    @property
    def expressions(self) -> dict[str, str]:
        """How to write the treatment and the outcome, by name, if they are expressions."""
        factors = self.treatment, self.outcome
        return {factor.name: factor.written for factor in factors if factor and factor.code}


def _columns(factors: Iterable[Factor | None]) -> list[Hashable]:
    """Return the columns that the factors use, each once."""
    columns = (factor.columns for factor in factors if factor)
    return list(dict.fromkeys(chain.from_iterable(columns)))


def resolve(
    frame: Frame,
    caller: Mapping[str, Any],
    *,
    formula: Any = None,
    treatment: Any = None,
    covariates: Any = None,
    outcome: Any = None,
    sample_weight: Any = None,
    groups: Mapping[str, Any] | None = None,
    reserved: Iterable[Hashable] = (),
    one_sample: bool,
    needs_covariates: bool = True,
) -> Roles:
    """Find the columns that each argument uses. A formula's '.' leaves out ``reserved``."""

    def factor_of(role: str, value: Any) -> Factor | None:
        if isinstance(value, str):
            return parse_factor(value, frame, caller)
        return None if value is None else Factor.of(frame.source(role, value))

    left_side, right_side = _sides(formula, covariates)
    _check_treatment_named_once(left_side, treatment, one_sample)
    if left_side is None:
        treatment = factor_of("treatment", treatment)
    else:
        treatment = parse_formula_factor(left_side, frame, caller)
    outcome = factor_of("outcome", outcome)
    weight = one_column(frame, "sample_weight", sample_weight)
    group_columns = _group_columns(frame, groups or {}, outcome)
    taken = [
        *_columns([treatment, outcome]),
        weight,
        *reserved,
        *chain(*group_columns.values()),
    ]
    side = read_right(right_side, frame, caller, taken)
    refuse_offsets(side)
    if needs_covariates and not side.terms:
        raise BalancingError(NO_COVARIATES)
    check_apart(side, treatment, outcome)
    notes = row_number_notes(frame, list(side.dotted))
    terms = sorted(side.terms, key=len)  # Main effects come first.
    return Roles(
        treatment, terms, outcome, weight, group_columns, side.dotted, notes, tuple(taken)
    )


def _check_treatment_named_once(
    left_side: str | None, treatment: Any, one_sample: bool
) -> None:
    """Require exactly one treatment, or none if one sample is reweighted."""
    if left_side is not None and one_sample:
        raise BalancingError(
            f"The formula names a treatment, {left_side!r}, but reweighting one sample does "
            "not use a treatment."
        )
    if left_side is not None and treatment is not None:
        raise BalancingError(
            f"The formula names a treatment, {left_side!r}, and so does treatment=. "
            "Give only one."
        )
    if left_side is None and treatment is None and not one_sample:
        raise BalancingError(
            "Name the treatment: write the formula as 'treat ~ age + educ', or give treatment=."
        )


def _group_columns(
    frame: Frame, groups: Mapping[str, Any], outcome: Factor | None
) -> dict[str, tuple[Hashable, ...]]:
    """Return the checked columns of ``cluster=``, ``by=`` and the like, where given."""
    columns = {
        role: _labels(frame, role, value) for role, value in groups.items() if value is not None
    }
    for label in columns.get("by", ()):
        if outcome is not None and _is_same_column(frame, outcome, label):
            raise BalancingError(f"by={str(label)!r} is the outcome. Stratify on a covariate.")
    if len(columns.get("cluster", ())) > 2:
        raise BalancingError(
            "cluster= takes one column, or two for two-way clusters, not "
            f"{listing(map(str, columns['cluster']))}."
        )
    return columns


def _is_same_column(frame: Frame, factor: Factor, label: Hashable) -> bool:
    """Tell whether a factor uses just one column, under that label or as a Series."""
    if factor.columns == (label,):
        return True
    first = factor.columns[0]
    has_series = isinstance(first, Given) or isinstance(label, Given)
    return (
        has_series
        and factor.code is None
        and same_values(frame.series(first), frame.series(label))
    )


def _sides(formula: Any, covariates: Any) -> tuple[str | None, Any]:
    """Return the formula's treatment, and the covariates as a parse tree or a list."""
    if (formula is None) == (covariates is None):
        raise BalancingError(
            "Give either a formula such as 'treat ~ age + educ', or treatment= and covariates=."
        )
    return split_covariates(covariates) if formula is None else split(formula)


def _labels(frame: Frame, role: str, value: Any) -> tuple[Hashable, ...]:
    """Return the labels for one column, or for a list of them."""
    # A list as long as the frame holds a column's values, and a tuple can be a column's name.
    is_name_list = isinstance(value, list) and len(value) != len(frame.data)
    if isinstance(value, tuple) and frame.find(value) is None:
        is_name_list = True
    if is_name_list and not value:
        raise BalancingError(f"{role}= is an empty list. Name a column, or leave it out.")
    columns = value if is_name_list else [value]
    return tuple(dict.fromkeys(frame.source(role, column) for column in columns))


def one_column(frame: Frame, role: str, value: Any) -> Hashable | None:
    """Return the label for an argument that takes one column, if it was given."""
    if value is None:
        return None
    labels = _labels(frame, role, value)
    if len(labels) > 1:
        raise BalancingError(f"{role}= takes one column, not {listing(map(str, labels))}.")
    return labels[0]


def refuse_offsets(side: RightSide) -> None:
    """Refuse an offset among covariates that are to be balanced."""
    if side.offsets:
        raise BalancingError(
            f"{side.offsets[0].name} belongs in the formula of {calls_for('offset')}. To "
            "balance it, write it without offset()."
        )


def check_apart(side: RightSide, treatment: Factor | None, outcome: Factor | None) -> None:
    """Refuse a treatment or an outcome that is among the covariates."""
    used = set(_columns(side.factors))
    for role, factor in ("treatment", treatment), ("outcome", outcome):
        # A gain score such as I(after - before) may share a column with the covariates.
        if factor and used.issuperset(factor.columns):
            raise BalancingError(
                f"The {role}, {factor.name!r}, is among the covariates, so it is on both sides "
                f"of the formula. Remove {listing(map(str, factor.columns))} from the "
                f"covariates. {side.bar_advice}".rstrip()
            )
    if treatment and treatment == outcome:
        raise BalancingError(f"{treatment.name!r} is both the treatment and the outcome.")


def outcome_series_notes(
    outcome: Factor | None, covariates: Iterable[Hashable], dotted: Iterable[Hashable]
) -> list[str]:
    """Point out a covariate that an outcome, given as a Series, is or may be made from."""
    label = outcome.columns[0] if outcome else None
    if not isinstance(label, Given):
        return []
    if label.column is not None and label.column in covariates:
        return [
            f"The outcome is a Series whose values follow from {str(label.column)!r}, which "
            "is among the covariates. Balancing the outcome hides the effect, so remove "
            f"{str(label.column)!r} from the covariates."
        ]
    if label.name in map(str, dotted):
        return [
            f"'.' takes in the column {label.name!r}, since the outcome is a Series that has "
            "its name but other values. If the outcome was computed from that column, write "
            f"{'. - ' + spelling(label.name)!r}. If not, rename the Series."
        ]
    return []


def row_number_notes(frame: Frame, dotted: list[Hashable]) -> tuple[str, ...]:
    """Flag row numbers that '.' includes: an error for a saved index, otherwise a note."""
    notes = []
    for label in dotted:
        if re.fullmatch(r"Unnamed: \d+", str(label)):
            raise BalancingError(
                f"'.' takes in {label!r}, a column without a header, such as a saved index. "
                f"Read the file with index_col=0, or write '. - `{label}`'."
            )
        if _counts_up(frame.series(label)):
            notes.append(
                f"'.' takes in {label!r}, which only numbers the rows. To leave it out, "
                f"write {'. - ' + spelling(label)!r}."
            )
    return tuple(notes)


def _counts_up(series: pd.Series) -> bool:
    """Tell whether a column of more than 20 integers rises by 1 from each row to the next."""
    is_integer = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu"
    if not is_integer or len(series) <= 20:
        return False
    values = series.to_numpy()
    # The first rows rule out most columns, which saves a pass over all rows.
    return bool((np.diff(values[:20]) == 1).all() and (np.diff(values) == 1).all())
