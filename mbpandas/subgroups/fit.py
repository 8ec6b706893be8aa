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
from mbpandas.inference.variance.delta_method import (
    Linearization,
    statistic_of,
)
from mbpandas.utils.memo import cached_property
from mbpandas.utils.notes import Fact
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import arm_gaps


@dataclass(frozen=True)
class SubgroupGap:
    """How far the weighted arms are apart in one subgroup."""

    column: str  # the basis column whose gap adds the most bias
    smd: float  # its gap, in standard deviations
    bias: float  # that of all columns together, in standard errors of the subgroup's effect
    z: float  # that bias over the SD that chance gaps would give it


@dataclass(frozen=True, eq=False)
class SubgroupBalance:
    """The gaps in what a model has not adjusted for, in each level of ``by``."""

    fit: Fit
    by: str
    members: dict[str, Array]  # masks on the sample's rows, under titles such as 'g = 1'
    residuals: Callable[[], Array]  # the model's

    @cached_property
    def gaps(self) -> dict[str, SubgroupGap]:
        residuals = self.residuals()
        return {title: self._gap(mask, residuals) for title, mask in self.members.items()}

    def _gap(self, mask: Array, residuals: Array) -> SubgroupGap:
        """Predict the model's residuals from the basis, and compare the arms' predictions."""
        fit, plain = self.fit, self.fit.weighting.plain
        points, contrasts = (
            plain.all_points(),
            fit.parameters.matrix[: fit.parameters.contrasts],
        )
        masses = fit.weighting.weights * mask
        scale = np.concatenate([mask[rows] / masses[rows].sum() for rows in plain.arms])
        weights, rows = fit.weighting.weights * scale, np.flatnonzero(mask)
        shares = weights[rows] / len(plain.arms)
        fitted = regress(points.take(rows), shares, residuals[rows])
        slope = fitted.slope(len(plain.scale) * float(shares @ shares) * (fitted.unit or 1.0))

        def compared(values: Array) -> Estimates:
            means = np.array([weights[arm] @ values[arm] for arm in plain.arms])
            centred = values - np.repeat(means, [size.rows for size in fit.sizes])
            statistic = partial(
                statistic_of, Linearization(means, scale * centred), fit.weighting, "HC0"
            )
            return estimates_of(statistic, fit.design.sample).mapped((), contrasts)

        bias, errors = compared(points.scores(slope)), compared(residuals).errors
        sizes = np.abs(bias.values) / np.where(errors > 0, errors, np.inf)
        worst = int(sizes.argmax())
        gaps = contrasts[worst] @ arm_gaps(plain, weights)
        j = int(np.abs(gaps * slope).argmax())
        z = abs(bias.values[worst]) / (bias.errors[worst] or np.inf)
        return SubgroupGap(
            fit.design.names[j], float(abs(gaps[j])), float(sizes[worst]), float(z)
        )


@dataclass(frozen=True, eq=False)
class Subgroups:
    """Each level's estimates, and their differences from the first level's."""

    each: dict[Any, Analysis]
    differences: Analysis
    free: list[int]  # the differences that do not follow from earlier ones
    balance: SubgroupBalance

    @property
    def contrasts(self) -> int:
        return self.differences.parameters.contrasts

    @property
    def together(self) -> Analysis:
        """Every level's effects, and then the differences."""
        each, count, differences = self.each.values(), self.contrasts, self.differences
        titles = [
            f"{name}: {title}"
            for title, own in zip(self.balance.members, each, strict=True)
            for name in own.names[:count]
        ]
        return replace(
            differences,
            title="Effects by subgroup",
            names=(*titles, *differences.names),
            matrix=np.vstack([*(own.matrix[:count] for own in each), differences.matrix]),
        )


def by_subgroup(
    whole: Analysis, balance: SubgroupBalance, rows: dict[Any, Array], names: tuple[str, ...]
) -> Subgroups:
    """Split an analysis by level. ``rows`` maps its values to each level's, contrasts first."""
    whole, by, count = (
        replace(whole, known=whole.unmapped),
        balance.by,
        whole.parameters.contrasts,
    )
    each = {
        level: replace(
            whole,
            names=names,
            matrix=own,
            facts=(*whole.facts, Fact("Subgroup", f"{by} = {level}")),
        )
        for level, own in rows.items()
    }
    first, *others = rows
    differences = replace(
        whole,
        title="Differences between subgroups",
        names=tuple(
            f"{n}: {by} = {level} vs {first}" for level in others for n in names[:count]
        ),
        matrix=np.vstack([(rows[level] - rows[first])[:count] for level in others]),
    )
    return Subgroups(each, differences, list(range(len(differences.names))), balance)


MOST_SUBGROUPS = 50
