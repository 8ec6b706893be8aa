"""One arm, as the outcome models and the standard errors see it: through sums over rows.

That code never touches rows directly. It hands `Arm.total` a function of some rows, and
gets back the function's sum over all of them. A pandas frame is the case of one partition,
and a Dask frame supplies only the adding up.

Such a function is sent to Dask's workers, so it should be a `functools.partial` of a
module's function, and never hold the arm itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

import numpy as np

from mbpandas.inference.augmentation.ridge import Fitted, regress, regress_arm
from mbpandas.inference.held_out import Clusters, ClusterSums
from mbpandas.utils.memo import Memo, cached_property
from mbpandas.utils.sample import Array
from mbpandas.weighting.outcome_lasso import Lasso, fit_lasso
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Calibration, LassoModel, Problem

T = TypeVar("T")
RowWeights = Literal["shares", "weights", "slopes"]


@dataclass(frozen=True, eq=False)
class ArmRows:
    """An arm's rows: all of them for pandas, one partition's for Dask."""

    points: Points  # z, the standardised basis about the target's mean
    y: Array
    sample_weight: Array  # the sampling weights
    mass: float  # their sum over the whole arm
    weights: Array  # the balancing weights p, which sum to 1 over the whole arm
    slopes: Array  # ∂p/∂η, which for the entropy loss is `weights` itself
    clusters: Clusters | None
    memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @cached_property
    def shares(self) -> Array:
        """The sampling weights, scaled to sum to 1 over the whole arm."""
        return self.sample_weight / self.mass


@dataclass(frozen=True)
class ArmSummary:
    """An arm's size and weighted mean."""

    rows: int
    units: int  # clusters, or else rows
    clustered: bool
    mean: float  # Σ p y
    squares: float  # Σ p²


class Arm(ABC):
    """An arm's weights and outcome, and a way to add up anything else over its rows."""

    solution: ArmWeights  # for Dask, its arrays of rows cover only a sample
    layout: Points  # gives z's centre and scale; for Dask, it has only a sample's rows
    unmixing: Callable[[], Array | None]  # as in `Problem`
    pilot: InMemoryArm | None = None  # that sample, from which iterations can start

    @property
    @abstractmethod
    def summary(self) -> ArmSummary: ...

    @property
    @abstractmethod
    def gap(self) -> Array:
        """The weighted mean of z, which is 0 under exact balance."""

    @property
    @abstractmethod
    def unweighted(self) -> tuple[float, float]:
        """The effective rows and the mean outcome, under the sampling weights alone."""

    @abstractmethod
    def total(self, function: Callable[[ArmRows], T]) -> T:
        """Add up a function that returns a number, an array, or a dict of them."""

    @abstractmethod
    def target_total(self, function: Callable[[Points, Array], T]) -> T | None:
        """Add up a function of the target's z and weights. Return None if it has no rows."""

    @abstractmethod
    def regression(self, by: RowWeights, quick: bool = False) -> tuple[Fitted, float]:
        """Set up the regression of y on z, and return it with the sum of its row weights.

        Under ``"slopes"`` it has only the columns whose constraints bind. ``quick`` allows
        short cuts that keep six digits.
        """

    @abstractmethod
    def regression_under(self, weights: Callable[[ArmRows], Array]) -> tuple[Fitted, float]:
        """Set up the regression under any other row weights."""

    def together(self, steps: Sequence[Callable[[], Any]]) -> list[Any]:
        """Run independent steps. On Dask, their sums share passes over the frame."""
        return [step() for step in steps]

    def cluster_sums(
        self, fitted: Fitted, penalties: Array, in_sample: Callable[[ArmRows], Any]
    ) -> ClusterSums | None:
        """Sum over clusters that span partitions. ``in_sample`` gives residuals, leverages."""
        return None

    def remembered(self, key: str, compute: Callable[[], T]) -> T:
        """Return something that does not depend on the balancing weights."""
        return compute()

    def discounted(self, factors: Array) -> Arm:
        """Return the arm with its columns multiplied, where only some were balanced."""
        raise NotImplementedError

    def lasso(self, model: LassoModel) -> Lasso:
        """Fit the outcome model of a method that has its own."""
        raise NotImplementedError


class InMemoryArm(Arm):
    """An arm of a problem whose rows are at hand. By default it is not reweighted."""

    def __init__(
        self,
        problem: Problem,
        arm: int,
        outcome: Array,
        solution: ArmWeights | None = None,
        clusters: Clusters | None = None,
    ) -> None:
        self.problem = problem
        self.position = arm
        self.outcome = outcome
        self.solution = solution or ArmWeights(problem.shares(arm))
        self.layout = problem.points(arm)
        self.unmixing = problem.unmixing
        self.span = problem.arms[arm]
        weights = self.solution.weights
        sensitivity = self.solution.sensitivity
        slopes = sensitivity.slopes if isinstance(sensitivity, Calibration) else weights
        sample_weight = problem.sample_weight[self.span]
        y = outcome[self.span]
        self.rows = ArmRows(
            self.layout, y, sample_weight, sample_weight.sum(), weights, slopes, clusters
        )

    @cached_property
    def summary(self) -> ArmSummary:
        weights = self.rows.weights
        clusters = self.rows.clusters
        if clusters is None:
            units = len(weights)
        else:
            units = int(np.count_nonzero(np.bincount(clusters.codes)))
        return ArmSummary(
            rows=len(weights),
            units=units,
            clustered=bool(clusters),
            mean=float(weights @ self.rows.y),
            squares=float(weights @ weights),
        )

    @cached_property
    def gap(self) -> Array:
        return self.problem.gap(self.position, self.solution)

    @cached_property
    def unweighted(self) -> tuple[float, float]:
        shares = self.rows.shares
        return 1 / float(shares @ shares), float(shares @ self.rows.y)

    def total(self, function: Callable[[ArmRows], T]) -> T:
        return function(self.rows)

    def target_total(self, function: Callable[[Points, Array], T]) -> T | None:
        target_weight = self.problem.target_weight
        if len(target_weight) <= 1:
            return None
        return function(self.problem.target_points(), target_weight)

    def regression(self, by: RowWeights, quick: bool = False) -> tuple[Fitted, float]:
        rows = self.rows
        if by == "shares":
            return regress_arm(self.problem, self.position, rows.y), 1.0
        weights = getattr(rows, by)
        points = rows.points
        sensitivity = self.solution.sensitivity
        if by == "slopes" and isinstance(sensitivity, Calibration):
            points = points.select(sensitivity.columns)
        gap = self.solution.gap if quick and weights is rows.weights else None
        # All outcomes share the spectrum, and a model has one outcome for each coefficient.
        memo = self.solution.memo.once((by, gap is None, points.scale.tobytes()), Memo)
        mass = weights.sum()
        return regress(points, weights / mass, rows.y, gap, memo), mass

    def regression_under(self, weights: Callable[[ArmRows], Array]) -> tuple[Fitted, float]:
        row_weights = weights(self.rows)
        mass = row_weights.sum()
        return regress(self.layout, row_weights / mass, self.rows.y), mass

    def remembered(self, key: str, compute: Callable[[], T]) -> T:
        # Fits along δ share their problem and outcome. Only the last outcome's is kept.
        last = self.problem.memo.get((key, self.position))
        if last is None or not np.array_equal(last[0], self.rows.y):
            last = self.problem.memo[key, self.position] = self.rows.y, compute()
        return last[1]

    def discounted(self, factors: Array) -> InMemoryArm:
        problem = replace(self.problem, scale=self.problem.scale * factors)
        arm = InMemoryArm(
            problem, self.position, self.outcome, self.solution, self.rows.clusters
        )
        vars(arm.rows)["memo"] = self.rows.memo  # The rows are the same, and so are residuals.
        return arm

    def lasso(self, model: LassoModel) -> Lasso:
        return fit_lasso(self.problem, self.position, self.rows.y, model)
