"""The outcome and the settings of its outcome model, as passed to the inference code."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mbpandas.utils.sample import Array, Rows


@dataclass(frozen=True, eq=False)
class Predictions:
    """Predictions for each row, computed once and held fixed in the bootstrap.

    If ``groups`` is set, they are the extra columns of the joint ridge regression that follows
    a search. Otherwise they are a learner's cross-fitted predictions of the outcome under
    each arm.
    """

    own: Array  # (n, S) on the sample's rows
    target: Array  # (m, S) on the target's
    groups: Array | None = None  # (K + S,) the `Group` of each of that model's columns
    optimism: float = 1.0  # multiplies the variance of that model's residuals
    unweighted: bool = False  # the learner could not be given the sampling weights

    def take(self, rows: Rows, target_rows: Rows) -> Predictions:
        return replace(self, own=self.own[rows], target=self.target[target_rows])


@dataclass(frozen=True, eq=False)
class Response:
    """An outcome on the sample's rows, and how to estimate its means."""

    values: Array
    augment: bool = False
    risk: bool = False  # the outcome is 0/1, so its means are risks
    predictions: Predictions | None = None  # if None, augment with a ridge fit in each arm

    def take(self, rows: Rows, target_rows: Rows) -> Response:
        predictions = self.predictions and self.predictions.take(rows, target_rows)
        return replace(self, values=self.values[rows], predictions=predictions)

    @property
    def searched(self) -> bool:
        """Whether it has the model that follows a search, which is on the user's columns."""
        return self.predictions is not None and self.predictions.groups is not None
