"""The episodes of follow-up that curves and Cox models are fitted to, and their weights.

An episode is usually a whole row. Weights for dropout split each row into several. An indirect
comparison puts another study's rows first, as one more arm with equal weights.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Estimator, Linearization
from mbpandas.studies.survival.estimator.dropout import Dropout, DropoutWeights
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, arm_slices


@dataclass(frozen=True, eq=False)
class Episodes:
    """How the sample's rows become episodes."""

    row_arms: tuple[slice, ...]
    dropouts: tuple[Dropout, ...] = ()  # one for each arm, or none
    published_rows: int = 0  # the number of another study's rows

    @property
    def arms(self) -> tuple[slice, ...]:
        """The episodes of each arm."""
        if self.dropouts:
            sizes = [len(dropout.row) for dropout in self.dropouts]
        else:
            sizes = [rows.stop - rows.start for rows in self.row_arms]
        if self.published_rows:
            sizes.insert(0, self.published_rows)
        return arm_slices(sizes)

    def expand(self, values: Array) -> Array:
        """Give the sample's episodes their rows' values, which lie along the last axis."""
        if not self.dropouts:
            return values
        pairs = zip(self.dropouts, self.row_arms, strict=True)
        episode_rows = np.concatenate([dropout.row + rows.start for dropout, rows in pairs])
        return values.take(episode_rows, -1)

    def weighted(self, weights: Array) -> EpisodeWeights:
        """Fit any models of dropout under the rows' weights."""
        pairs = zip(self.dropouts, self.row_arms, strict=False)
        dropout_weights = [dropout.fitted(weights[rows]) for dropout, rows in pairs]
        return EpisodeWeights(self, weights, dropout_weights)


@dataclass(frozen=True, eq=False)
class EpisodeWeights:
    """The episodes under some weights on the sample's rows."""

    episodes: Episodes
    row_weights: Array
    dropouts: list[DropoutWeights]

    @cached_property
    def values(self) -> Array:
        weights = self.episodes.expand(self.row_weights)
        if self.dropouts:
            weights = weights * np.concatenate([dropout.factors for dropout in self.dropouts])
        published_rows = self.episodes.published_rows
        if published_rows:
            weights = np.append(np.full(published_rows, 1 / published_rows), weights)
        return weights

    def by_row(self, values: Array, with_model: bool = False) -> Array:
        """Sum the episodes' values into the sample's rows, under the weights for dropout.

        For derivatives, ``with_model`` adds what a row does through the model of dropout.
        """
        if not self.dropouts:
            return values[self.episodes.published_rows :]
        collect = DropoutWeights.row_slopes if with_model else DropoutWeights.by_row
        sample_arms = self.episodes.arms[-len(self.dropouts) :]
        pairs = zip(self.dropouts, sample_arms, strict=True)
        return np.concatenate([collect(dropout, values[span]) for dropout, span in pairs])

    def on_rows(self, linear: Linearization) -> Linearization:
        """Turn derivatives in the episodes' weights into those in the rows'."""
        published_rows = self.episodes.published_rows
        if not (published_rows or self.dropouts):
            return linear
        slopes = linear.slopes
        if slopes.ndim == 1:  # Each value depends on one arm alone.
            if not published_rows:
                return Linearization(linear.values, self.by_row(slopes, with_model=True))
            is_published = np.arange(len(slopes)) < published_rows
            slopes = slopes * np.array([is_published, ~is_published])
        row_slopes = np.array([self.by_row(row, with_model=True) for row in slopes])
        scales = linear.scales and self._row_scales(linear.scales)
        if not published_rows:
            return Linearization(linear.values, row_slopes, scales=scales)
        published_slopes = slopes[:, :published_rows]
        centred = published_slopes - published_slopes.mean(axis=1, keepdims=True)
        outside = centred / published_rows
        return Linearization(linear.values, row_slopes, outside=outside, scales=scales)

    def _row_scales(self, scales: Scales) -> Scales:
        """Add up the variances of each row's episodes, and keep their sign."""
        squares = np.array([self.by_row(row * np.abs(row)) for row in scales.rows])
        return Scales(np.sign(squares) * np.sqrt(np.abs(squares)))


@dataclass(frozen=True, eq=False)
class OnEpisodes:
    """Makes an estimator that takes the episodes' weights take the rows' weights."""

    episodes: Episodes
    estimator: Estimator

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.estimator.values(self.episodes.weighted(weights).values, target_share)

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        weighted = self.episodes.weighted(weights)
        return weighted.on_rows(self.estimator.linear(weighted.values, target_share))
