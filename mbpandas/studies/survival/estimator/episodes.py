"""The stretches of follow-up that curves and Cox models are fitted to, and their weights.

An episode is usually a whole row. Weights for dropout split each row into several. An indirect
comparison puts another study's rows first, as one more arm with equal weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.delta_method import Estimator, Linearization
from mbpandas.studies.survival.estimator.dropout import Dropout, DropoutWeights
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, arm_slices


@dataclass(frozen=True, eq=False)
class Episodes:
    """How the sample's rows become episodes."""

    row_arms: tuple[slice, ...]
    dropouts: tuple[Dropout, ...] = ()  # one for each arm, or none
    published: int = 0  # the number of another study's rows

    @property
    def arms(self) -> tuple[slice, ...]:
        """The episodes of each arm."""
        sizes = [len(own.row) for own in self.dropouts]
        sizes = sizes or [rows.stop - rows.start for rows in self.row_arms]
        return arm_slices([self.published] * bool(self.published) + sizes)

    def spread(self, values: Array) -> Array:
        """Give the sample's episodes their rows' values, which lie along the last axis."""
        if not self.dropouts:
            return values
        pairs = zip(self.dropouts, self.row_arms, strict=True)
        return values.take(np.concatenate([own.row + rows.start for own, rows in pairs]), -1)

    def weighted(self, weights: Array) -> EpisodeWeights:
        pairs = zip(self.dropouts, self.row_arms, strict=False)
        return EpisodeWeights(self, weights, [own.fitted(weights[rows]) for own, rows in pairs])


@dataclass(frozen=True, eq=False)
class EpisodeWeights:
    """The episodes under some weights on the sample's rows."""

    episodes: Episodes
    row_weights: Array
    dropouts: list[DropoutWeights]

    @cached_property
    def values(self) -> Array:
        weights = self.episodes.spread(self.row_weights)
        if self.dropouts:
            weights = weights * np.concatenate([own.factors for own in self.dropouts])
        count = self.episodes.published
        return np.append(np.full(count, 1 / count), weights) if count else weights

    def by_row(self, values: Array, with_model: bool = False) -> Array:
        """Sum the episodes' values into the sample's rows, under the weights for dropout.

        For derivatives, ``with_model`` adds what a row does through the model of dropout.
        """
        if not self.dropouts:
            return values[self.episodes.published :]
        collect = DropoutWeights.row_slopes if with_model else DropoutWeights.by_row
        pairs = zip(self.dropouts, self.episodes.arms[-len(self.dropouts) :], strict=True)
        return np.concatenate([collect(own, values[span]) for own, span in pairs])

    def on_rows(self, linear: Linearization) -> Linearization:
        """Turn derivatives in the episodes' weights into those in the rows'."""
        slopes, count = linear.slopes, self.episodes.published
        if not (count or self.dropouts):
            return linear
        if slopes.ndim == 1 and not count:
            return Linearization(linear.values, self.by_row(slopes, True))
        if slopes.ndim == 1:
            theirs = np.arange(len(slopes)) < count
            slopes = slopes * np.array([theirs, ~theirs])
        outside = slopes[:, :count]
        return Linearization(
            linear.values,
            np.array([self.by_row(row, True) for row in slopes]),
            outside=(outside - outside.mean(axis=1, keepdims=True)) / count if count else None,
        )


@dataclass(frozen=True, eq=False)
class OnEpisodes:
    """An estimator of the episodes' weights, as one of the rows'."""

    episodes: Episodes
    estimator: Estimator

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.estimator.values(self.episodes.weighted(weights).values, target_share)

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        weighted = self.episodes.weighted(weights)
        return weighted.on_rows(self.estimator.linear(weighted.values, target_share))
