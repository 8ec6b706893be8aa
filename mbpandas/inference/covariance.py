"""From the influence of each row on any statistic to that statistic's covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some values, with each row's influence on them."""

    values: Array  # (P,)
    influence: Array  # (P, n) of the sample's rows
    outside: Array  # (P, m) of an outside target's rows; m = 0 without one


def independent_terms(statistic: Statistic, sample: Sample) -> list[Array]:
    """Return the influence of the independent units: rows or clusters, and a target's."""
    if sample.cluster is None:
        return [statistic.influence, statistic.outside]
    sums = np.array([np.bincount(sample.cluster, terms) for terms in statistic.influence])
    count = sums.shape[1]
    # A stratum can lie within one cluster, and then has no standard error of its own.
    factor = np.sqrt(count / (count - 1)) if count > 1 else np.nan
    return [sums * factor, statistic.outside]


def covariance(statistic: Statistic, sample: Sample) -> Array:
    """Return the covariance matrix of the statistic's values."""
    return np.sum([t @ t.T for t in independent_terms(statistic, sample)], axis=0)
