"""The influence of any statistic of the weights.

A statistic gives its derivative g in each row's weight. Taken as an outcome, g has a
weighted mean in each arm, and the sum of those means' influences is the statistic's. So
strata, targets, clusters and the estimation of the weights are allowed for in one place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mbpandas.inference.response import Response
from mbpandas.inference.variance.covariance import Statistic, independent_terms
from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.inference.variance.means import estimate_means
from mbpandas.sample import Array, Sample
from mbpandas.weighting.strata import Weighting


@dataclass(frozen=True, eq=False)
class Linearization:
    """A statistic's values, with their first derivatives."""

    values: Array  # (P,)
    slopes: Array  # (P, n) in the weights; or (n,) if value a depends on arm a alone
    on_target: Array | None = None  # (P, m) in the logarithms of the target's weights


class Estimator(Protocol):
    """A function of the weights, which sum to 1 in each arm, and of the target's."""

    def values(self, weights: Array, target_share: Array) -> Array: ...

    def linear(self, weights: Array, target_share: Array) -> Linearization: ...


def statistic_of(
    linear: Linearization, weighting: Weighting, cov_type: str, sample: Sample
) -> Statistic:
    """Return the values with each row's influence on them."""
    if linear.slopes.ndim == 1:
        return replace(
            estimate_means(weighting, sample, Response(linear.slopes), cov_type),
            values=linear.values,
        )
    own, theirs, bias, df = [], [], [], []
    for slopes in linear.slopes:
        found = estimate_means(weighting, sample, Response(slopes), cov_type)
        own.append(found.influence.sum(axis=0))
        theirs.append(found.external.sum(axis=0))
        if found.dof is not None and found.bias is not None:
            bias.append(found.bias.sum())
            df.append(found.dof.of(np.ones((1, len(found.values))))[0])
    influence, external = np.array(own), np.array(theirs)
    if linear.on_target is not None and not (sample.external and sample.external.exact):
        (influence if sample.external is None else external)[:] += linear.on_target
    statistic = Statistic(linear.values, influence, external)
    if not df:
        return statistic
    return replace(statistic, bias=np.array(bias), dof=_df(statistic, sample, np.array(df)))


def _df(statistic: Statistic, sample: Sample, df: Array) -> DegreesOfFreedom:
    """Lower the df that the weights give, for a value that rests on only some of the rows."""
    squares = np.nan_to_num(np.hstack(independent_terms(statistic, sample))) ** 2
    variances = squares.sum(axis=1)
    squares /= np.maximum(variances, 1e-300)[:, None]
    overlaps = squares @ squares.T / 3  # 1 / n for n like normal terms
    raised = np.sqrt(np.maximum(1 / df / np.maximum(overlaps.diagonal(), 1e-300), 1))
    units = np.eye(len(df))
    parts = variances[:, None, None] * units[:, None] * units[:, :, None]
    return DegreesOfFreedom(parts, overlaps * raised * raised[:, None])
