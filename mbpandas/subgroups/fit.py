"""Effects by subgroup, and the balance within each, which overall balance does not assure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.fit import Fit
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.variance.delta_method import Linearization, statistic_of
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Fact
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import arm_gaps

MOST_SUBGROUPS = 50


@dataclass(frozen=True)
class SubgroupGap:
    """How far the weighted arms are apart in one subgroup."""

    column: str  # the basis column whose gap adds the most bias
    smd: float  # its gap, in standard deviations
    bias: float  # the bias from all columns, in standard errors of the subgroup's effect
    z: float  # that bias over the SD that chance gaps would give it


@dataclass(frozen=True, eq=False)
class SubgroupBalance:
    """The gaps in what a model has not adjusted for, in each level of ``by``."""

    fit: Fit
    by: str
    members: dict[str, Array]  # masks on the sample's rows, under titles such as 'g = 1'
    residuals: Callable[[], Array]  # returns the outcome model's residuals

    @cached_property
    def gaps(self) -> dict[str, SubgroupGap]:
        residuals = self.residuals()
        return {title: self._gap(mask, residuals) for title, mask in self.members.items()}

    def _gap(self, mask: Array, residuals: Array) -> SubgroupGap:
        """Predict the model's residuals from the basis, and compare the arms' predictions."""
        fit = self.fit
        plain = fit.weighting.plain
        points = plain.all_points()
        contrasts = fit.parameters.matrix[: fit.parameters.contrasts]
        # The weights are rescaled to sum to 1 in each arm of the subgroup.
        masses = fit.weighting.weights * mask
        scale = np.concatenate([mask[rows] / masses[rows].sum() for rows in plain.arms])
        weights = fit.weighting.weights * scale
        members = np.flatnonzero(mask)
        shares = weights[members] / len(plain.arms)
        ridge = regress(points.take(members), shares, residuals[members])
        penalty = len(plain.scale) * float(shares @ shares) * (ridge.unit or 1.0)
        slope = ridge.slope(penalty)

        def arm_contrasts(values: Array) -> Estimates:
            means = np.array([weights[rows] @ values[rows] for rows in plain.arms])
            centred = values - np.repeat(means, [size.rows for size in fit.sizes])
            linear = Linearization(means, scale * centred)
            statistic = partial(statistic_of, linear, fit.weighting, "HC0")
            return estimates_of(statistic, fit.design.sample).mapped((), contrasts)

        bias = arm_contrasts(points.scores(slope))
        errors = arm_contrasts(residuals).errors
        bias_in_se = np.abs(bias.values) / np.where(errors > 0, errors, np.inf)
        worst = int(bias_in_se.argmax())
        gaps = contrasts[worst] @ arm_gaps(plain, weights)
        worst_column = int(np.abs(gaps * slope).argmax())
        return SubgroupGap(
            column=fit.design.names[worst_column],
            smd=float(abs(gaps[worst_column])),
            bias=float(bias_in_se[worst]),
            z=float(abs(bias.values[worst]) / (bias.errors[worst] or np.inf)),
        )


@dataclass(frozen=True, eq=False)
class Subgroups:
    """Each level's estimates, and their differences from the first level's."""

    by_level: dict[Any, Analysis]
    differences: Analysis
    independent: list[int]  # the differences that do not follow from earlier ones
    balance: SubgroupBalance

    @property
    def contrasts(self) -> int:
        return self.differences.parameters.contrasts

    @property
    def effects_and_differences(self) -> Analysis:
        """Every level's effects, and then the differences."""
        names, matrices = [], []
        for title, level in zip(self.balance.members, self.by_level.values(), strict=True):
            names += [f"{name}: {title}" for name in level.names[: self.contrasts]]
            matrices.append(level.matrix[: self.contrasts])
        return replace(
            self.differences,
            title="Effects by subgroup",
            names=(*names, *self.differences.names),
            matrix=np.vstack([*matrices, self.differences.matrix]),
        )


def by_subgroup(
    analysis: Analysis,
    balance: SubgroupBalance,
    matrices: dict[Any, Array],
    names: tuple[str, ...],
) -> Subgroups:
    """Split an analysis by level.

    Each level's matrix maps the analysis's values to that level's estimates, contrasts first.
    """
    analysis = replace(analysis, known=analysis.unmapped)  # All levels share the one estimate.
    contrasts = analysis.parameters.contrasts
    by_level = {}
    for level, matrix in matrices.items():
        facts = (*analysis.facts, Fact("Subgroup", f"{balance.by} = {level}"))
        by_level[level] = replace(analysis, names=names, matrix=matrix, facts=facts)

    first, *others = matrices
    difference_names, difference_rows = [], []
    for level in others:
        comparison = f"{balance.by} = {level} vs {first}"
        difference_names += [f"{name}: {comparison}" for name in names[:contrasts]]
        difference_rows.append((matrices[level] - matrices[first])[:contrasts])
    differences = replace(
        analysis,
        title="Differences between subgroups",
        names=tuple(difference_names),
        matrix=np.vstack(difference_rows),
    )
    return Subgroups(by_level, differences, list(range(len(difference_names))), balance)
