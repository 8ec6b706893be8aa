"""Effects by subgroup, and the balance within each, which overall balance does not assure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.fit import Fit
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.inference.intervals.estimates import Estimates, estimates_of
from mbpandas.inference.variance.delta_method import Linearization, statistic_of
from mbpandas.subgroups.data import Grouping
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Fact
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import arm_gaps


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
    grouping: Grouping
    estimable: Array  # (levels, contrasts) marks the effects that have an estimate
    residuals: Callable[[], Array]  # returns the outcome model's residuals

    @cached_property
    def gaps(self) -> dict[str, SubgroupGap]:
        """The gap of each level that has an effect, under a title such as 'g = 1'."""
        residuals = self.residuals()
        contrasts = self.fit.parameters.matrix[: self.fit.parameters.contrasts]
        levels = zip(self.grouping.masks.items(), self.estimable, strict=True)
        return {
            self.grouping.title(level): self._gap(mask, contrasts[estimable], residuals)
            for (level, mask), estimable in levels
            if estimable.any()
        }

    def _gap(self, mask: Array, contrasts: Array, residuals: Array) -> SubgroupGap:
        """Predict the model's residuals from the basis, and compare the arms' predictions."""
        fit = self.fit
        plain = fit.weighting.plain
        points = plain.all_points()
        # The weights are rescaled to sum to 1 in each arm of the subgroup.
        masses = fit.weighting.weights * mask
        scale = np.concatenate([mask[rows] / (masses[rows].sum() or 1) for rows in plain.arms])
        weights = fit.weighting.weights * scale
        members = np.flatnonzero(mask)
        shares = weights[members] / weights.sum()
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
    """An analysis that is split by level: each one's estimates, and their differences.

    Results leave out what is not estimable. Those that would then be empty hold NaN.
    """

    analysis: Analysis  # all levels share its one estimate
    balance: SubgroupBalance
    names: tuple[str, ...]  # of one level's estimates, contrasts first
    matrices: Array  # (levels, names, values) maps the analysis's values to those
    estimable: Array  # (levels, contrasts)
    # If some differences may follow from others, this rewrites those and finds the rest.
    reduce: Callable[[Array], tuple[Array, list[int]]] | None = None

    @property
    def grouping(self) -> Grouping:
        return self.balance.grouping

    @property
    def contrasts(self) -> int:
        return self.analysis.parameters.contrasts

    @cached_property
    def _marked_matrices(self) -> Array:
        """`matrices`, with NaN in the rows that are not estimable."""
        matrices = self.matrices.copy()
        matrices[:, : self.contrasts][~self.estimable] = np.nan
        matrices[~self.estimable.any(axis=1)] = np.nan
        return matrices

    @cached_property
    def by_level(self) -> dict[Any, Analysis]:
        by_level = {}
        for level, matrix in zip(self.grouping.masks, self._marked_matrices, strict=True):
            facts = (*self.analysis.facts, Fact("Subgroup", self.grouping.title(level)))
            analysis = replace(self.analysis, names=self.names, matrix=matrix, facts=facts)
            by_level[level] = _estimable_part(analysis)
        return by_level

    @cached_property
    def _all_differences(self) -> tuple[Analysis, list[int]]:
        """Each effect less that of the first level to have it, and the independent ones."""
        levels = list(self.grouping.masks)
        matrices = self._marked_matrices
        references = self.estimable.argmax(axis=0)
        names, rows = [], []
        for position, level in enumerate(levels):
            for contrast, reference in enumerate(references):
                if position != reference:
                    comparison = self.grouping.comparison(level, levels[reference])
                    names.append(f"{self.names[contrast]}: {comparison}")
                    rows.append(matrices[position, contrast] - matrices[reference, contrast])
        matrix = np.array(rows)
        estimable = estimable_rows(matrix)
        independent = list(range(estimable.sum()))
        if self.reduce and estimable.any():
            matrix[estimable], independent = self.reduce(matrix[estimable])
        title = "Differences between subgroups"
        differences = replace(self.analysis, title=title, names=tuple(names), matrix=matrix)
        return differences, independent

    @cached_property
    def differences(self) -> Analysis:
        return _estimable_part(self._all_differences[0])

    @property
    def independent(self) -> list[int]:
        """The `differences` that do not follow from earlier ones."""
        return self._all_differences[1]

    @property
    def has_differences(self) -> bool:
        return bool((self.estimable.sum(axis=0) > 1).any())

    @cached_property
    def all_rows(self) -> Analysis:
        """Every level's effects, and then the differences, whether estimable or not."""
        differences = self._all_differences[0]
        pairs = product(self.grouping.titles, self.names[: self.contrasts])
        return replace(
            differences,
            title="Effects by subgroup",
            names=(*(f"{name}: {title}" for title, name in pairs), *differences.names),
            matrix=np.vstack([*self._marked_matrices[:, : self.contrasts], differences.matrix]),
        )

    @cached_property
    def effects_and_differences(self) -> Analysis:
        return _estimable_part(self.all_rows)


def estimable_rows(matrix: Array) -> Array:
    """Mark the combinations that have an estimate."""
    return ~np.isnan(matrix[:, 0])


def _estimable_part(analysis: Analysis) -> Analysis:
    """Leave out the rows of NaN, which would spoil any test, unless no row would be left."""
    kept = estimable_rows(analysis.matrix)
    if kept.all() or not kept.any():
        return analysis
    names = tuple(compress(analysis.names, kept))
    return replace(analysis, names=names, matrix=analysis.matrix[kept])


def estimable_in_all(imputations: list[Subgroups]) -> list[Subgroups]:
    """Return the imputations' subgroups, with only the effects that every one of them has."""
    first = imputations[0]
    for position, other in enumerate(imputations):
        if other.grouping.titles != first.grouping.titles or other.names != first.names:
            raise BalancingError(
                "These results do not belong together: they differ in their subgroups or "
                f"parameters. The first has {listing(first.all_rows.names)}, and the one at "
                f"position {position} has {listing(other.all_rows.names)}. Run the same "
                "analysis on each imputed frame, and merge any subgroup that some of them lack."
            )
    estimable = np.all([subgroups.estimable for subgroups in imputations], axis=0)
    if not estimable.any():
        raise BalancingError(
            "No subgroup's effect is estimable in every imputation. Merge small subgroups."
        )
    return [replace(subgroups, estimable=estimable) for subgroups in imputations]
