"""From the influence of each row on any statistic to that statistic's covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.freedom import Freedom
from mbpandas.sample import Array, Sample


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some values, with each row's influence on them."""

    values: Array  # (P,)
    influence: Array  # (P, n) of the sample's rows
    outside: Array  # (P, m) of an outside target's rows; m = 0 without one
    # The default interval has these. Its influences are then held out, as in a jackknife.
    bias: Array | None = None  # (P,)
    freedom: Freedom | None = None


def _unit_sums(terms: Array, clusters: Array | None) -> Array:
    return terms if clusters is None else np.array([np.bincount(clusters, t) for t in terms])


def second_moments(terms: Array, clusters: Array | None) -> Array:
    """Return Σ ψψ' over rows or clusters, for terms (P, n)."""
    sums = _unit_sums(terms, clusters)
    return sums @ sums.T


def independent_terms(statistic: Statistic, sample: Sample) -> list[Array]:
    """Return the influence of the independent units: the sample's, and a target's."""
    found = []
    for terms, rows in (statistic.influence, sample), (statistic.outside, sample.outside):
        if rows is not None and rows.cluster is not None:
            terms = _unit_sums(terms, rows.cluster)
            # A stratum can lie within one cluster, and then has no standard error of its own.
            if (count := terms.shape[1]) == 1:
                terms = terms * np.nan
            elif statistic.freedom is None:
                terms = terms * np.sqrt(count / (count - 1))
        found.append(terms)
    return found


def covariance(statistic: Statistic, sample: Sample) -> Array:
    """Return the covariance matrix of the statistic's values, before any bias is added."""
    return np.sum([t @ t.T for t in independent_terms(statistic, sample)], axis=0)
