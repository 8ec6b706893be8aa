"""Residuals with each row, or each cluster, left out of the fit, without refitting."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mbpandas.inference.augmentation.ridge import Fitted, Regression
from mbpandas.inference.variance import constants
from mbpandas.memo import cached_property
from mbpandas.sample import Array
from mbpandas.weighting.points import Points


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster of each of some rows."""

    codes: Array
    in_target: Clusters | None = None  # of a separate list of target rows from the same frame

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        order = np.argsort(self.codes, kind="stable")
        return order, self.codes[order]

    def members(self, code: int) -> Array:
        order, codes = self._sorted
        return order[codes.searchsorted(code) : codes.searchsorted(code, "right")]

    def totals(self, values: Array) -> Array:
        """Return, for each row, the sum of ``values`` over its cluster."""
        return np.bincount(self.codes, values)[self.codes]


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """What a regression needs to know in advance of clusters that span partitions."""

    shares: Array  # each cluster's share of the regression's weight
    moves: dict[int, Any]  # what each influential cluster adds to the coefficients


def influential_clusters(leverages: Array) -> list[int]:
    """Return the clusters whose summed leverage is enough to move the slope."""
    return np.flatnonzero(leverages > constants.LIGHT_CLUSTER).tolist()


def held_out(
    fitted: Fitted,
    penalties: Array,
    residuals: Array,
    leverage: Array,
    clusters: Clusters | None,
    known: ClusterSums | None = None,
) -> tuple[Array, dict[int, Any]]:
    """Return each row's residual from the regression without that row, or its cluster.

    Arrays are (rows, penalties). The second value holds what each influential cluster adds
    to the coefficients, in the form that ``fitted.slope_change`` reads.
    """
    spare, shares = 1 - leverage, fitted.shares
    if clusters is not None:
        totals = known.shares[clusters.codes] if known else clusters.totals(shares)
        spare -= (totals - shares)[:, None]
    held = np.divide(residuals, np.maximum(spare, constants.RIDGE_FLOOR, out=spare), out=spare)
    if clusters is None:
        return held, {}
    if known:
        for code, move in known.moves.items():
            if (rows := clusters.members(code)).size:
                scores = cast(Regression, fitted).scores_of(fitted.centred.take(rows))
                held[rows] = residuals[rows] + scores @ move
        return held, known.moves
    moves = {}
    for code in influential_clusters(np.bincount(clusters.codes, leverage[:, 0])):
        rows = clusters.members(code)
        own, moves[code] = fitted.without(rows, residuals[rows], penalties)
        held[rows] = residuals[rows] + own
    return held, moves


def jackknife_factor(units: int) -> float:
    """Return the root of the jackknife's (n - 1) / n, for so many rows or clusters."""
    return float(np.sqrt(1 - 1 / max(units, 1)))


def jackknife_factors(shares: Array, units: int) -> Array:
    """Return what turns a weighted mean's influence values into its jackknife's."""
    factors = 1 - shares
    np.maximum(factors, constants.SANDWICH_FLOOR, out=factors)
    return np.divide(jackknife_factor(units), factors, out=factors)


def target_shifts(
    changes: Iterable[tuple[int, Array]], points: Points, shares: Array, clusters: Clusters
) -> dict[int, float]:
    """Return what to add to the influence of some target rows, one in each cluster.

    A cluster that is left out leaves the target too, so its rows there must be predicted
    without it. Otherwise a cluster's own dummy would count its effect twice.
    """
    shifts = {}
    for code, change in changes:
        if (rows := clusters.members(code)).size:
            shifts[int(rows[0])] = -float(points.take(rows).total(shares[rows]) @ change)
    return shifts
