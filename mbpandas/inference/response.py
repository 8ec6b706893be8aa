"""An outcome as inference gets it, with what its outcome model needs."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mbpandas.sample import Array, Rows


@dataclass(frozen=True, eq=False)
class Predictions:
    """Numbers for each row that were worked out beforehand, and that a bootstrap holds fixed.

    With ``picked`` they are propensity scores, for the pooled model that follows a search.
    Without, they are a learner's cross-fitted predictions under each arm.
    """

    own: Array  # (n, S) on the sample's rows
    target: Array  # (m, S) on the target's
    picked: Array | None = None  # (K,) marks the columns that the search found to matter

    def take(self, rows: Rows, target_rows: Rows) -> Predictions:
        return replace(self, own=self.own[rows], target=self.target[target_rows])


@dataclass(frozen=True, eq=False)
class Response:
    """An outcome on the sample's rows, and how to estimate its means."""

    values: Array
    augment: bool = False
    risk: bool = False  # it is 0 or 1
    predictions: Predictions | None = None  # None for a ridge regression in each arm

    def take(self, rows: Rows, target_rows: Rows) -> Response:
        predictions = self.predictions and self.predictions.take(rows, target_rows)
        return replace(self, values=self.values[rows], predictions=predictions)
