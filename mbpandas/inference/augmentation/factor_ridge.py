"""Ridge regression for a basis that stores a factor as integer codes, not as dummies."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.elimination import Elimination, Move
from mbpandas.weighting.points import Points, row_blocks


@dataclass(frozen=True, eq=False)
class LevelRegression:
    """A ridge regression with the interface of `Regression`, solved anew at each penalty."""

    scatter: Elimination
    response: Array  # (n,) the outcome less its mean
    totals: Array  # (K,) its covariance with each column
    _slopes: dict[float, Array] = field(default_factory=dict)

    @property
    def centred(self) -> Points:
        return self.scatter.centred

    @property
    def shares(self) -> Array:
        return self.scatter.shares

    @property
    def unit(self) -> float:
        return self.scatter.trace / max(int(np.count_nonzero(self.centred.scale)), 1)

    @property
    def unknowns(self) -> int:
        """The size of the system that holding out a cluster solves."""
        return len(self.scatter.within)

    def on(self, rows: Any) -> LevelRegression:
        return self

    def solved(self, penalty: float, vector: Array) -> Array:
        return self.scatter.solved(penalty, vector)

    def slope(self, penalty: float) -> Array:
        if penalty not in self._slopes:
            self._slopes[penalty] = self.solved(penalty, self.totals)
        return self._slopes[penalty]

    def residuals(self, penalty: float) -> Array:
        return self.response - self.centred.scores(self.slope(penalty))

    def leverage(self, penalty: float) -> Array:
        return self.scatter.leverage(penalty)

    def approximate_leverage(self, penalty: float, coefficients: Array) -> Array:
        """Return exact leverages: with so many columns, every row's matters."""
        return self.leverage(penalty)

    def along(self, penalties: Array, rows: slice) -> tuple[Array, Array]:
        points = self.centred.take(rows)
        scores = np.array([points.scores(self.slope(penalty)) for penalty in penalties])
        leverage = np.array([self.scatter.leverage(penalty, rows) for penalty in penalties])
        return (self.response[rows] - scores).T, leverage.T

    def blocks(self, penalties: Array) -> list[slice]:
        return row_blocks(len(self.shares), len(penalties), 2_000_000)

    def without(self, rows: Array, residuals: Array, penalties: Array) -> tuple[Array, Move]:
        return self.scatter.without(rows, residuals, penalties)

    def slope_change(self, move: Move, place: int) -> Array:
        return self.scatter.slope_change(move, place)
