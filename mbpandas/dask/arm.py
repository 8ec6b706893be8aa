"""An arm of a Dask frame. It supplies the sums, and `inference/` makes every choice."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, TypeVar, cast

import numpy as np

from mbpandas.dask.passes import Scatter, Sums
from mbpandas.dask.ridge import scatter_of, summed_regression
from mbpandas.dask.shared_passes import SharedPasses
from mbpandas.dask.weights import WeightedFrame
from mbpandas.inference.arm import Arm, ArmRows, ArmSummary, InMemoryArm, RowWeights
from mbpandas.inference.augmentation.ridge import Fitted, Regression, slope_change_from_sums
from mbpandas.inference.held_out import Clusters, ClusterSums, influential_clusters
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

T = TypeVar("T")


def over_arms(
    weighted: WeightedFrame, arms: list[int], compute: Callable[[Arm], T]
) -> dict[int, T]:
    """Return ``compute`` of each of some arms, which share their passes."""
    shared = SharedPasses(weighted.passes, weighted.coordinates)
    steps = [partial(compute, DaskArm(weighted, arm, shared)) for arm in arms]
    return dict(zip(arms, shared.run(steps), strict=True))


class DaskArm(Arm):
    """An arm's sums from the earlier passes, and the means to make further passes."""

    def __init__(self, weighted: WeightedFrame, arm: int, shared: SharedPasses) -> None:
        self._weighted = weighted
        self._arm = arm
        self._shared = shared
        self._moments = weighted.moments.arms[arm]
        self.solution = weighted.solution[arm]
        sample = weighted.moments.design.sample
        outcome = (
            np.zeros(len(sample.sample_weight)) if sample.outcome is None else sample.outcome
        )
        self.pilot = InMemoryArm(weighted.problem, arm, outcome, self.solution)
        self.layout = self.pilot.layout
        self.unmixing = self.pilot.unmixing

    @property
    def summary(self) -> ArmSummary:
        size = self._weighted.size(self._arm)
        clusters = self._moments.clusters
        clustered = bool(self._weighted.coordinates.builder.counts.clusters)
        units = int(np.count_nonzero(clusters)) if clustered else size.rows
        return ArmSummary(
            size.rows, units, clustered, self._weighted.mean(self._arm), size.squares
        )

    @property
    def gap(self) -> Array:
        return self._weighted.gap(self._arm)

    @property
    def unweighted(self) -> tuple[float, float]:
        return self._moments.effective, float(self._moments.scatter.means[-1])

    def together(self, steps: Sequence[Callable[[], Any]]) -> list[Any]:
        return self._shared.together(steps)

    def total(self, function: Callable[[ArmRows], T]) -> T:
        return self._shared.total([self._arm], function)

    def target_total(self, function: Callable[[Points, Array], T]) -> T | None:
        arms = self._weighted.targeted
        return self._shared.total(arms, partial(_on_target, function)) if arms else None

    def regression(self, by: RowWeights, quick: bool = False) -> tuple[Fitted, float]:
        scatter = self._weighted.scatter(self._arm, by)
        return summed_regression(scatter, self.layout, attrgetter(by)), scatter.mass

    def regression_under(self, weights: Callable[[ArmRows], Array]) -> tuple[Fitted, float]:
        scatter = self.total(partial(_scatter, weights))
        return summed_regression(scatter, self.layout, weights), scatter.mass

    def cluster_sums(
        self, fitted: Fitted, penalties: Array, in_sample: Callable[[ArmRows], Any]
    ) -> ClusterSums | None:
        if not self.summary.clustered:
            return None
        model = cast(Regression, fitted)
        count = len(self._moments.clusters)
        shares, leverages = self.total(partial(_cluster_sizes, model, in_sample, count))
        codes = influential_clusters(leverages)
        diagonal = model.diagonal(penalties)
        sums = self.total(partial(_cluster_moments, model, in_sample, codes)) if codes else {}
        slope_changes = {
            c: slope_change_from_sums(sums[c]["gram"], sums[c]["moments"], diagonal)
            for c in codes
        }
        return ClusterSums(shares, slope_changes)


def _on_target(function: Callable[[Points, Array], T], rows: ArmRows) -> T:
    return function(rows.points, rows.sample_weight)


def _scatter(weights: Callable[[ArmRows], Array], rows: ArmRows) -> Scatter:
    return scatter_of(rows, weights(rows))


def _cluster_sizes(
    model: Regression, in_sample: Callable[[ArmRows], Any], count: int, rows: ArmRows
) -> Array:
    codes = cast(Clusters, rows.clusters).codes
    shares = model.on(rows).shares
    leverages = in_sample(rows)[1][:, 0]
    return np.array([np.bincount(codes, shares, count), np.bincount(codes, leverages, count)])


def _cluster_moments(
    model: Regression, in_sample: Callable[[ArmRows], Any], codes: list[int], rows: ArmRows
) -> Sums:
    fitted = model.on(rows)
    residuals = in_sample(rows)[0]
    sums = {}
    for code in codes:
        members = cast(Clusters, rows.clusters).members(code)
        if members.size:
            scores = fitted.scores_of(fitted.centred.take(members))
            weighted = scores.T * fitted.shares[members]
            sums[code] = {"gram": weighted @ scores, "moments": weighted @ residuals[members]}
    return sums
