"""The degrees of freedom of any combination of a model's estimates, by the rule of a fit.

A fit expects a row's term to be as large as its weight. In a model, the row's outcome also
moves each estimate by a factor of its own, which is 0 outside a subgroup. So the weight is
multiplied by that factor, and Satterthwaite's formula is otherwise the same. The factors
depend on the combination, so its df are worked out when it is asked for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mbpandas.inference.variance.covariance import ArmNoise, Statistic, second_moments
from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom, expected_shares
from mbpandas.inference.variance.means import inverse_df_with_target
from mbpandas.utils.sample import Array, Rows, Sample
from mbpandas.weighting.strata import Weighting


@dataclass(frozen=True, eq=False)
class Scales:
    """How large the rows' slopes are expected to be, relative to each other."""

    # (P, n) each value's change, for each unit of weight, if the row's outcome rose by one SD.
    rows: Array
    # (P, m) the target's rows that each value averages over, if the estimator knows them.
    target: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelDf(DegreesOfFreedom):
    """`parts` are the arms', the target's, the bias and another study's, in that order."""

    sample: Sample
    weighting: Weighting
    arms: tuple[int, ...]  # those that have a part
    scales: Scales | None  # None if all rows are alike
    matrix: Array  # from the statistic's values to these estimates
    row_parts: Array  # the arms' and the target's parts, summed over rows instead of clusters
    spread: Array  # (n,) the SD expected of each row's term, at a scale of 1
    borrowed: Array  # (arms, strata) as in `RowInfluence`

    def mapped(self, matrix: Array) -> ModelDf:
        return replace(
            self,
            parts=matrix @ self.parts @ matrix.T,
            row_parts=matrix @ self.row_parts @ matrix.T,
            matrix=matrix @ self.matrix,
        )

    def _inverse_df(self, row: Array) -> Array:
        inverse = self.inverse_df.copy()
        if np.isfinite(row @ self.matrix).all():
            count = len(self.row_parts)
            inverse[:count, :count] = self._of_arms_and_target(row)
        return inverse

    def _of_arms_and_target(self, row: Array) -> Array:
        sample = self.sample
        sizes = self._sizes(row @ self.matrix)
        by_cluster, by_row = row @ self.parts @ row, row @ self.row_parts @ row
        shares, mean_counts, borrowed = [], [], []
        for j, arm in enumerate(self.arms):
            rows = sample.arms[arm]
            spread = np.zeros(len(sizes))
            spread[rows] = self.spread[rows] * sizes[rows]
            shares.append(expected_shares(spread, sample.cluster, by_cluster[j], by_row[j]))
            masses = self._stratum_shares(sizes, arm)
            strata = int(np.count_nonzero(masses))
            mean_counts.append(1 if sample.cluster is not None else strata)
            borrowed.append(masses**2 @ self.borrowed[j])
        last = len(self.arms)
        spread = self.weighting.plain.target_weight * self._target_sizes(row, sizes)
        clusters = sample.cluster_in_target()
        in_target = expected_shares(spread, clusters, by_cluster[last], by_row[last])
        return inverse_df_with_target(shares, mean_counts, borrowed, in_target, sample)

    def _sizes(self, combination: Array) -> Array:
        """Return each row's scale in a combination of the values, with the largest as 1."""
        if self.scales is None:
            return np.ones(len(self.spread))
        sizes = np.abs(combination @ self.scales.rows)
        sizes /= sizes.max() or 1.0
        sizes[sizes < 1e-7] = 0  # Outside a subgroup, only rounding error is left.
        return sizes

    def _stratum_shares(self, sizes: Array, arm: int) -> Array:
        """Return how much of an arm's part in a combination each stratum has."""
        if not self.weighting.strata:
            return np.ones(1)
        weights = self.weighting.weights
        masses = np.array([weights[rows] @ sizes[rows] for rows in _cells(self.weighting, arm)])
        return masses / (masses.sum() or 1.0)

    def _target_sizes(self, row: Array, sizes: Array) -> Array | float:
        """Return the scale of each of the target's rows."""
        if self.scales is not None and self.scales.target is not None:
            return np.sqrt((row @ self.matrix) ** 2 @ self.scales.target**2)
        if self.sample.external is not None:
            return 1.0
        # As part of the target, an arm counts even where its outcomes do not. So each arm's
        # scales are topped up evenly, until all arms have the same mean square.
        squares = sizes**2
        arms = self.sample.arms
        means = [self.weighting.weights[rows] @ squares[rows] for rows in arms]
        for rows, mean in zip(arms, means, strict=True):
            if not np.isclose(mean, max(means), rtol=1e-6, atol=0):
                squares[rows] += max(means) - mean
        return np.sqrt(squares)


def model_df(
    statistic: Statistic,
    noises: list[dict[int, ArmNoise]],
    scales: Scales | None,
    weighting: Weighting,
    sample: Sample,
) -> ModelDf:
    """Split a statistic's covariance into parts. ``noises`` has each value's arms."""
    arms = tuple(noises[0])
    bias = cast(Array, statistic.bias)
    parts, row_parts = [], []
    on_target = statistic.influence.copy() if sample.external is None else statistic.external
    for arm in arms:
        direct = np.array([noise[arm].direct for noise in noises])
        parts.append(second_moments(direct, sample.cluster))
        row_parts.append(direct @ direct.T)
        if sample.external is None:
            on_target -= direct
    parts.append(second_moments(on_target, sample.cluster_in_target()))
    row_parts.append(on_target @ on_target.T)
    parts.append(np.outer(bias, bias))

    # The bias is taken as known, and so is another study's variance if it is one figure.
    outside = on_target[:, :0] if statistic.outside is None else statistic.outside
    parts.append(outside @ outside.T)
    inverse = np.zeros((len(parts), len(parts)))
    inverse[-1, -1] = 1 / (outside.shape[1] - 1) if outside.shape[1] > 1 else 0

    # The values differ in their units, so each counts by its share of its own variance.
    variances = np.sum(row_parts, axis=0).diagonal()
    precisions = np.divide(1, variances, np.zeros(len(variances)), where=variances > 1e-300)
    spread = np.zeros(len(sample.sample_weight))
    borrowed = []
    for arm in arms:
        by_value = [noise[arm] for noise in noises]
        borrowed.append(_fill_spread(spread, by_value, precisions, scales, weighting, arm))
    return ModelDf(
        np.array(parts),
        inverse,
        sample=sample,
        weighting=weighting,
        arms=arms,
        scales=scales,
        matrix=np.eye(len(noises)),
        row_parts=np.array(row_parts),
        spread=spread,
        borrowed=np.array(borrowed),
    )


def _fill_spread(
    spread: Array,
    noises: list[ArmNoise],
    precisions: Array,
    scales: Scales | None,
    weighting: Weighting,
    arm: int,
) -> list[float]:
    """Write an arm's spread at a scale of 1, and return what each of its strata borrows."""
    borrowed = []
    for stratum, rows in enumerate(_cells(weighting, arm)):
        squares = np.array([noise.spread[rows] ** 2 for noise in noises])
        scale = 1.0 if scales is None else precisions @ np.mean(scales.rows[:, rows] ** 2, 1)
        spread[rows] = np.sqrt(precisions @ squares / (scale or 1.0))
        masses = precisions * squares.sum(axis=1)
        by_value = [noise.borrowed[stratum] for noise in noises]
        borrowed.append(masses @ by_value / (masses.sum() or 1.0))
    return borrowed


def _cells(weighting: Weighting, arm: int) -> list[Rows]:
    """Return the rows that an arm has in each stratum."""
    if not weighting.strata:
        return [weighting.plain.arms[arm]]
    return [cast(Array, part.rows)[part.weighting.plain.arms[arm]] for part in weighting.strata]
