"""The checked data of one analysis, with the names that reports need."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis.variables import Variable
from mbpandas.design.columns.lookup import spelling
from mbpandas.design.missing.attrition import Attrition, Dropouts
from mbpandas.design.recipe import Recipe
from mbpandas.design.treatment import Arms
from mbpandas.errors import BalancingError
from mbpandas.utils.memo import Memo
from mbpandas.utils.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class FoundTerms:
    """The terms that ``search=True`` added, and which basis columns predict the outcome."""

    terms: tuple[str, ...]
    picked: Array  # (K,) marks the columns that predict the outcome
    # The terms left to the outcome model, on the sample's rows and then a target frame's.
    unbalanced: Array
    unbalanced_terms: tuple[str, ...]
    capped: bool  # the search stopped at its limit on the number of terms
    noise: float  # the share of the outcome's SD within the arms that is left unexplained
    optimism: float  # how many times too small the selection makes the residuals' variance


@dataclass(frozen=True)
class Wording:
    """What messages and reports call the parts of a design. A study may have its own words."""

    treatment_role: str = "treatment"  # its key in `Design.roles`
    arms: tuple[str, ...] | None = None
    target: str | None = None
    terms: str = "terms"  # what the basis is made of
    aim: str | None = None  # completes "We weighted ..."
    arm_of_stratum: str = "an arm of a stratum"
    unused_rows: str | None = None  # one title for all of the frame's rows that are not used
    more_rows: str | None = None  # the remedy for few effective rows
    # This maps a column to what its gap measures, if that is not a difference in means.
    gaps: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Design:
    """A sample with its names. It shares no memory with the frame's columns."""

    sample: Sample
    names: tuple[str, ...]  # of the basis columns
    origin: Array  # add to the basis for the columns' true values
    arms: Arms
    index: pd.Index  # the frame's index
    rows: Array  # the frame position of each sample row
    zero_weight: Array  # frame positions of rows with a weight or count of 0, or unobserved
    dropped: int  # the number of rows dropped for missing values, in all strata
    roles: dict[str, str]  # column names by argument, such as {"outcome": "re78"}
    strata: tuple[Any, ...]
    notes: tuple[str, ...]
    variables: tuple[Variable, ...] = ()
    has_covariates: bool = True  # if not, the basis is a column of zeros that is never shown
    found: FoundTerms | None = None
    treatment_columns: tuple[str, ...] = ()
    arms_in_frame: bool = False  # the frame's own columns show each row's arm
    reserved: tuple[str, ...] = ()  # the columns that have a role other than covariate
    missing: str = "drop"
    bounded: tuple[str, ...] = ()  # columns whose target mean is only an upper bound
    # If the treatment or the outcome is an expression, its name maps to its code in a formula.
    expressions: dict[str, str] = field(default_factory=dict)
    outcome_as_values: bool = False  # it came as a Series or an array, so code cannot name it
    unbound: tuple[str, ...] = ()  # columns whose upper bound turned out not to bind
    recipe: Recipe | None = None  # None for a stratum, or on Dask
    attrition: Attrition | None = None  # with attrition=True, if any row lacks the outcome
    dropouts: Dropouts | None = None  # without attrition=True, if any row lacks the outcome
    treatment_values: Array | None = None  # (n,) a treatment that is a number, and not arms
    wording: Wording = field(default_factory=Wording)
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @property
    def has_target(self) -> bool:
        """Whether ``target=`` was given, or ``attrition=`` has added rows to the target."""
        return self.sample.external is not None or self.sample.subgroup is not None

    def require_covariates(self, use: str) -> None:
        """Refuse something that a fit of '~ 1' does not have."""
        if not self.has_covariates:
            raise BalancingError(
                f"The fit has no covariates, so there is no {use}. Name some in its formula."
            )

    @property
    def estimand_picks_target(self) -> bool:
        """Whether the target has unobserved rows, and the estimand says of which arms."""
        return self.attrition is not None and self.attrition.arm is not None

    def with_target_arm(self, focal: int | None) -> Design:
        """Return the design whose target is one arm's rows, observed or not, or all rows."""
        sample, attrition = self.sample, self.attrition
        if attrition is None or sample.external is None or attrition.focal == focal:
            return self
        attrition = replace(attrition, focal=focal)
        external = replace(
            sample.external, sample_weight=attrition.sample_weight * attrition.members
        )
        return replace(self, sample=replace(sample, external=external), attrition=attrition)

    @property
    def plain_pair(self) -> bool:
        """Whether there are two arms and no ``target=``, as a propensity score needs."""
        return len(self.arms.labels) == 2 and not self.has_target

    def written(self, role: str) -> str:
        """Return the treatment or the outcome as a formula must write it."""
        return self.expressions.get(self.roles[role]) or spelling(self.roles[role])

    def with_columns(self, kept: Array) -> Design:
        """Return the design with only some basis columns. `variables` is kept whole."""
        sample = self.sample.with_basis(lambda basis: basis[:, kept])
        emphasis = None if sample.emphasis is None else sample.emphasis[kept]
        return replace(
            self,
            sample=replace(sample, emphasis=emphasis),
            names=tuple(self.names[j] for j in kept),
            origin=self.origin[kept],
            variables=tuple(
                replace(variable, source=variable.values(self.sample, True))
                for variable in self.variables
            ),
            found=self.found and replace(self.found, picked=self.found.picked[kept]),
        )

    def within(self, code: int) -> Design:
        """Return one stratum as a design of its own."""
        rows, target_rows = self.sample.stratum_rows(code)
        with_target = rows
        if not isinstance(target_rows, slice):
            with_target = np.append(rows, len(self.rows) + target_rows)
        roles = {role: name for role, name in self.roles.items() if role != "by"}
        roles["stratum"] = self.sample.stratum_names[code]
        found = self.found
        if found:
            found = replace(found, unbalanced=found.unbalanced[with_target])
        return replace(
            self,
            sample=self.sample.within(code),
            rows=self.rows[rows],
            variables=tuple(variable.take(with_target) for variable in self.variables),
            found=found,
            zero_weight=self.zero_weight[:0],
            roles=roles,
            strata=(),
            notes=(),
            recipe=None,
            attrition=self.attrition and self.attrition.take(target_rows),
            dropouts=self.dropouts and self.dropouts.within(code, rows),
        )


def arm_titles(design: Design) -> list[str]:
    """Return 'treat = 0' and so on."""
    if design.wording.arms is not None:
        return list(design.wording.arms)
    treatment = design.roles.get("treatment")
    return [f"{treatment} = {label}" if treatment else "sample" for label in design.arms.labels]
