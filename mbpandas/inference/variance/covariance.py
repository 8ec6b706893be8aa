"""From the influence of each row on any statistic to that statistic's covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.sample import Array, Sample, Survey


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some values, with each row's influence on them."""

    values: Array  # (P,)
    influence: Array  # (P, n) of the sample's rows
    external: Array  # (P, m) of an outside target's rows; m = 0 without one
    # The default interval has these. Its influences are then held out, as in a jackknife.
    bias: Array | None = None  # (P,)
    dof: DegreesOfFreedom | None = None


def _unit_sums(terms: Array, clusters: Array | None) -> Array:
    return terms if clusters is None else np.array([np.bincount(clusters, t) for t in terms])


def second_moments(terms: Array, clusters: Array | None) -> Array:
    """Return Σ ψψ' over rows or clusters, for terms (P, n)."""
    sums = _unit_sums(terms, clusters)
    return sums @ sums.T


def independent_terms(statistic: Statistic, sample: Sample) -> list[Array]:
    """Return the influence of the independent units: the sample's, and a target's."""
    found = []
    for terms, rows in (statistic.influence, sample), (statistic.external, sample.external):
        if rows is sample and sample.survey is not None:
            terms = _within_strata(terms, sample.survey, held_out=statistic.dof is not None)
        elif rows is not None and rows.cluster is not None:
            terms = _unit_sums(terms, rows.cluster)
            # A stratum can lie within one cluster, and then has no standard error of its own.
            if (count := terms.shape[1]) == 1:
                terms = terms * np.nan
            elif statistic.dof is None:
                terms = terms * np.sqrt(count / (count - 1))
        found.append(terms)
    return found


def _within_strata(terms: Array, survey: Survey, held_out: bool) -> Array:
    """Return the units' deviations from their design stratum's mean, scaled for the design."""
    count, sizes = len(survey.stratum), np.bincount(survey.stratum)
    sums = np.array([np.bincount(survey.unit, row, count) for row in terms])
    means = np.array([np.bincount(survey.stratum, row) / sizes for row in sums])
    sums = sums - means[:, survey.stratum]
    factors = (1 - survey.fractions) * sizes / np.maximum(sizes - 1, 1)
    # Held-out terms have made up for the overall mean already.
    return sums * np.sqrt(factors * (1 - held_out / count))[survey.stratum]


def covariance(
    compute: Callable[[Sample], Statistic], sample: Sample
) -> tuple[Statistic, Array]:
    """Return a statistic and its covariance matrix, before any bias is added.

    Two-way clustering adds those under each clustering, less that under their cells. The
    default lets neither clustering lower the variance.
    """

    def under(sample: Sample) -> tuple[Statistic, Array]:
        found = compute(sample)
        return found, np.sum([t @ t.T for t in independent_terms(found, sample)], axis=0)

    statistic, first = under(sample)
    if sample.cluster is None or sample.crossed is None:
        return statistic, first
    cells = sample.cluster.astype(np.int64) * len(sample.base) + sample.crossed
    second, both = (
        under(replace(sample, cluster=codes))[1]
        for codes in (sample.crossed, np.unique(cells, return_inverse=True)[1])
    )
    if statistic.dof is None:
        return statistic, _positive_part(first + second - both)
    return statistic, both + _positive_part(first - both) + _positive_part(second - both)


def _positive_part(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return matrix
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(eigenvalues, 0) @ axes.T
