"""Match the user's arguments to the frame's columns, without evaluating them yet."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from mbpandas.design.columns.lookup import Frame, spelling
from mbpandas.design.formulas.factors import Factor, parse_factor
from mbpandas.design.formulas.terms import RightSide, Term, read_right, split, split_covariates
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.pointers import calls_for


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
        return {f.name: f.written for f in (self.treatment, self.outcome) if f and f.code}


def _columns(factors: Iterable[Factor | None]) -> list[Hashable]:
    return list(dict.fromkeys(label for f in factors if f for label in f.columns))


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
) -> Roles:
    """Find the columns that each argument uses. A formula's '.' leaves out ``reserved``."""

    def variable(role: str, value: Any) -> Factor | None:
        if isinstance(value, str):
            return parse_factor(value, frame, caller)
        return None if value is None else Factor.of(frame.source(role, value))

    left, right = _sides(formula, covariates)
    if left is not None and (one_sample or treatment is not None):
        raise BalancingError(
            f"The formula names a treatment, {left!r}, "
            + (
                "but reweighting one sample takes none."
                if one_sample
                else "and so does treatment=."
            )
        )
    if left is None and treatment is None and not one_sample:
        raise BalancingError(
            "Name the treatment: write the formula as 'treat ~ age + educ', or give treatment=."
        )
    treated_by = variable("treatment", treatment if left is None else left)
    response = variable("outcome", outcome)
    weight = one_column(frame, "sample_weight", sample_weight)
    grouped = {r: _several(frame, r, v) for r, v in (groups or {}).items() if v is not None}
    for label in grouped.get("by", ()):
        if response is not None and response.columns == (label,):
            raise BalancingError(f"by={str(label)!r} is the outcome. Stratify on a covariate.")
    if len(grouped.get("cluster", ())) > 2:
        raise BalancingError(
            "cluster= takes one column, or two for two-way clusters, not "
            f"{listing(map(str, grouped['cluster']))}."
        )
    taken = [*_columns([treated_by, response]), weight, *reserved, *chain(*grouped.values())]
    side = read_right(right, frame, caller, taken)
    refuse_offsets(side)
    if not side.terms:
        raise BalancingError("There are no covariates to balance. Name at least one.")
    check_apart(side, treated_by, response)
    notes = row_number_notes(frame, list(side.dotted))
    terms = sorted(side.terms, key=len)  # Main effects come first.
    return Roles(treated_by, terms, response, weight, grouped, side.dotted, notes, tuple(taken))


def _sides(formula: Any, covariates: Any) -> tuple[str | None, Any]:
    """Return the formula's treatment, and the covariates as a parse tree or a list."""
    if (formula is None) == (covariates is None):
        raise BalancingError(
            "Give either a formula such as 'treat ~ age + educ', or treatment= and covariates=."
        )
    return split_covariates(covariates) if formula is None else split(formula)


def _several(frame: Frame, role: str, value: Any) -> tuple[Hashable, ...]:
    """Return the labels for one column, or for a list of them."""
    names = isinstance(value, list) and len(value) != len(frame.data)
    if isinstance(value, tuple) and frame.find(value) is None:
        names = True
    if names and not value:
        raise BalancingError(f"{role}= is an empty list. Name a column, or leave it out.")
    return tuple(dict.fromkeys(frame.source(role, v) for v in (value if names else [value])))


def one_column(frame: Frame, role: str, value: Any) -> Hashable | None:
    """Return the label for an argument that takes one column, if it was given."""
    if value is None:
        return None
    if len(labels := _several(frame, role, value)) > 1:
        raise BalancingError(f"{role}= takes one column, not {listing(map(str, labels))}.")
    return labels[0]


def refuse_offsets(side: RightSide) -> None:
    """Refuse an offset among covariates that are to be balanced."""
    for factor in side.offsets:
        raise BalancingError(
            f"{factor.name} belongs in the formula of {calls_for('offset')}. To balance it, "
            "write it without offset()."
        )


def check_apart(side: RightSide, treatment: Factor | None, outcome: Factor | None) -> None:
    """Refuse a treatment or an outcome that is among the covariates."""
    used = set(_columns(side.factors))
    for role, factor in ("treatment", treatment), ("outcome", outcome):
        # A gain score such as I(after - before) may share a column with the covariates.
        if factor and used.issuperset(factor.columns):
            raise BalancingError(
                f"The {role}, {factor.name!r}, is among the covariates, so on both sides of "
                "the formula. Remove "
                f"{listing(map(str, factor.columns))} from them."
            )
    if treatment and treatment == outcome:
        raise BalancingError(f"{treatment.name!r} is both the treatment and the outcome.")


def row_number_notes(frame: Frame, dotted: list[Hashable]) -> tuple[str, ...]:
    """Flag row numbers that '.' includes: an error for a saved index, otherwise a note."""
    notes = []
    for label in dotted:
        if re.fullmatch(r"Unnamed: \d+", str(label)):
            raise BalancingError(
                f"'.' takes in {label!r}, a column without a header, such as a saved index. "
                f"Read the file with index_col=0, or write '. - `{label}`'."
            )
        series = frame.series(label)
        if (
            isinstance(series.dtype, np.dtype)
            and series.dtype.kind in "iu"
            and len(series) > 20
        ):
            values = series.to_numpy()
            if (np.diff(values[:20]) == 1).all() and (np.diff(values) == 1).all():
                notes.append(
                    f"'.' takes in {label!r}, which only numbers the rows. To leave it out, "
                    f"write {'. - ' + spelling(label)!r}."
                )
    return tuple(notes)
