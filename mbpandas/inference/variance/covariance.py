"""From the influence of each row on any statistic to that statistic's covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.utils.sample import Array, Sample, Survey, numbered_like


@dataclass(frozen=True, eq=False)
class Statistic:
    """Some values, with each row's influence on them."""

    values: Array  # (P,)
    influence: Array  # (P, n) of the sample's rows
    external: Array  # (P, m) of an external target's rows; m = 0 without one
    # The default interval has these. Its influences are then held out, as in a jackknife.
    bias: Array | None = None  # (P,)
    dof: DegreesOfFreedom | None = None
    # (P, n) the part of the influence that is left given the covariates, where it is needed.
    conditional: Array | None = None
    outside: Array | None = None  # (P, k) of another study, which is independent


def _unit_sums(terms: Array, clusters: Array | None) -> Array:
    return terms if clusters is None else np.array([np.bincount(clusters, t) for t in terms])


def second_moments(terms: Array, clusters: Array | None) -> Array:
    """Return Σ ψψ' over rows or clusters, for terms (P, n)."""
    sums = _unit_sums(terms, clusters)
    return sums @ sums.T


def independent_terms(statistic: Statistic, sample: Sample) -> list[Array]:
    """Return terms (P, units) whose cross-products add up to the covariance."""
    own, theirs, external = statistic.influence, statistic.external, sample.external
    codes, held_out = sample.cluster, statistic.dof is not None
    if shared := bool(external and external.shared):
        own, codes = np.hstack([own, theirs]), sample.all_units()[0]
    if sample.survey is not None:
        found = _survey_terms(own, sample, held_out)
        found.append(_assignment_terms(statistic, sample.survey))
    elif sample.cluster is None:
        found = [_unit_sums(own, codes)]
    else:
        found = [_cluster_terms(own, codes, held_out)]
    if external is not None and not shared:
        found.append(
            theirs
            if external.cluster is None
            else _cluster_terms(theirs, external.cluster, held_out)
        )
    return found if statistic.outside is None else [*found, statistic.outside]


def _cluster_terms(terms: Array, codes: Array | None, held_out: bool) -> Array:
    sums = _unit_sums(terms, codes)
    # A stratum can lie within one cluster, and then has no standard error of its own.
    if (count := sums.shape[1]) == 1:
        return sums * np.nan
    return sums if held_out else sums * np.sqrt(count / (count - 1))


def _survey_terms(terms: Array, sample: Sample, held_out: bool) -> list[Array]:
    """Return the units' deviations from their design stratum's mean, scaled for the design.

    The second array stands in for the strata of one unit, by the rule of ``lonely_psu``.
    """
    survey = cast(Survey, sample.survey)
    count, sizes, codes = (
        len(survey.stratum),
        np.bincount(survey.stratum),
        sample.all_units()[0],
    )
    sums = np.array([np.bincount(codes, row, count) for row in terms])
    means = np.array([np.bincount(survey.stratum, row) / sizes for row in sums])
    # Held-out terms have made up for the overall mean already.
    factors = (1 - survey.fractions) * sizes / np.maximum(sizes - 1, 1) * (1 - held_out / count)
    scale, lonely = np.sqrt(factors)[survey.stratum], (sizes == 1) & (survey.fractions < 1)
    deviations = (sums - means[:, survey.stratum]) * scale
    if survey.lonely == "average":
        return [deviations, deviations * np.sqrt(lonely.sum() / (~lonely).sum())]
    return [
        deviations,
        ((sums - sums.mean(axis=1, keepdims=True)) * scale)[:, lonely[survey.stratum]],
    ]


def _assignment_terms(statistic: Statistic, survey: Survey) -> Array:
    """Give back the share of the conditional variance that the fpc has taken off.

    Even a census shows only one potential outcome of each row, so the error that comes from
    who was treated does not shrink with the sampling fraction.
    """
    if statistic.conditional is None:
        return np.empty((len(statistic.values), 0))
    sums = [np.bincount(survey.unit, row, len(survey.stratum)) for row in statistic.conditional]
    return np.array(sums) * np.sqrt(survey.fractions)[survey.stratum]


def terms_beyond_resampling(statistic: Statistic, sample: Sample) -> Array:
    """Return the terms that redrawing the units cannot show: a survey's or another study's."""
    found = [statistic.influence[:, :0] if statistic.outside is None else statistic.outside]
    return np.hstack(
        found + (independent_terms(statistic, sample)[1:3] if sample.survey else [])
    )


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
    if sample.crossed is None:
        return statistic, first
    clusters, crossed = sample.all_units()
    cells, size = clusters.astype(np.int64) * len(crossed) + crossed, len(sample.sample_weight)
    second, both = (
        under(sample.clustered_by(codes))[1]
        for codes in (crossed, numbered_like(cells[:size], cells))
    )
    if statistic.dof is None:
        return statistic, _positive_part(first + second - both)
    return statistic, both + _positive_part(first - both) + _positive_part(second - both)


def _positive_part(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return matrix
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(eigenvalues, 0) @ axes.T
