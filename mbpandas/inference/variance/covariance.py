"""From the influence of each row on any statistic to that statistic's covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.inference.variance.few_clusters import Pooling
from mbpandas.utils.sample import Array, Sample, Survey, numbered_like


@dataclass(frozen=True, eq=False)
class ArmNoise:
    """How the outcomes of one arm bear on its mean, over all strata."""

    direct: Array  # (n,) each row's term
    spread: Array  # (n,) the SD that is expected of it
    borrowed: list[float]  # by stratum, as in `RowInfluence`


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
    pooling: Pooling | None = None  # stands in for the terms of arms that have few clusters
    # Of arms' means under the default interval. It is a function, since few callers need it.
    noises: Callable[[], dict[int, ArmNoise]] | None = None


def _unit_sums(terms: Array, clusters: Array | None) -> Array:
    if clusters is None:
        return terms
    return np.array([np.bincount(clusters, row) for row in terms])


def second_moments(terms: Array, clusters: Array | None) -> Array:
    """Return Σ ψψ' over rows or clusters, for terms (P, n)."""
    sums = _unit_sums(terms, clusters)
    return sums @ sums.T


def independent_terms(statistic: Statistic, sample: Sample) -> list[Array]:
    """Return terms (P, units) whose cross-products add up to the covariance."""
    external = sample.external
    held_out = statistic.dof is not None
    shared = bool(external and external.shared)
    influence = statistic.influence
    codes = sample.cluster
    if shared:
        influence = np.hstack([influence, statistic.external])
        codes = sample.all_units()[0]
    if sample.survey is not None:
        terms = _survey_terms(influence, sample, held_out)
        terms.append(_assignment_terms(statistic, sample.survey))
    elif sample.cluster is None:
        terms = [_unit_sums(influence, codes)]
    else:
        terms = [_cluster_terms(influence, codes, held_out)]
    if external is not None and not shared:
        if external.cluster is None:
            terms.append(statistic.external)
        else:
            terms.append(_cluster_terms(statistic.external, external.cluster, held_out))
    if statistic.outside is not None:
        terms.append(statistic.outside)
    if statistic.pooling is not None:
        terms.append(statistic.pooling.terms)
    return terms


def _cluster_terms(terms: Array, codes: Array | None, held_out: bool) -> Array:
    sums = _unit_sums(terms, codes)
    count = sums.shape[1]
    # A stratum can lie within one cluster, and then has no standard error of its own.
    if count == 1:
        return sums * np.nan
    return sums if held_out else sums * np.sqrt(count / (count - 1))


def _survey_terms(terms: Array, sample: Sample, held_out: bool) -> list[Array]:
    """Return the units' deviations from their design stratum's mean, scaled for the design.

    The second array stands in for the strata of one unit, by the rule of ``lonely_psu``.
    """
    survey = cast(Survey, sample.survey)
    unit_count = len(survey.stratum)
    sizes = np.bincount(survey.stratum)
    codes = sample.all_units()[0]
    sums = np.array([np.bincount(codes, row, unit_count) for row in terms])
    means = np.array([np.bincount(survey.stratum, row) / sizes for row in sums])
    factors = (1 - survey.fractions) * sizes / np.maximum(sizes - 1, 1)
    if held_out:  # Jackknife terms already include the small-sample factor.
        factors = factors * (1 - 1 / unit_count)
    scale = np.sqrt(factors)[survey.stratum]
    lonely = (sizes == 1) & (survey.fractions < 1)
    deviations = (sums - means[:, survey.stratum]) * scale
    if survey.lonely == "average":
        return [deviations, deviations * np.sqrt(lonely.sum() / (~lonely).sum())]
    from_overall_mean = (sums - sums.mean(axis=1, keepdims=True)) * scale
    return [deviations, from_overall_mean[:, lonely[survey.stratum]]]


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
    terms = [statistic.influence[:, :0] if statistic.outside is None else statistic.outside]
    if sample.survey:
        # These terms come from the strata of one unit, and from who was treated.
        terms += independent_terms(statistic, sample)[1:3]
    return np.hstack(terms)


def covariance(
    compute: Callable[[Sample], Statistic], sample: Sample
) -> tuple[Statistic, Array]:
    """Return a statistic and its covariance matrix, before any bias is added.

    Two-way clustering adds those under each clustering, less that under their cells. The
    default lets neither clustering lower the variance.
    """

    def under(sample: Sample) -> tuple[Statistic, Array]:
        statistic = compute(sample)
        products = [terms @ terms.T for terms in independent_terms(statistic, sample)]
        return statistic, np.sum(products, axis=0)

    statistic, first = under(sample)
    if sample.crossed is None:
        return statistic, first
    clusters, crossed = sample.all_units()
    cells = clusters.astype(np.int64) * len(crossed) + crossed
    cells = numbered_like(cells[: len(sample.sample_weight)], cells)
    second = under(sample.clustered_by(crossed))[1]
    both = under(sample.clustered_by(cells))[1]
    if statistic.dof is None:
        return statistic, _positive_part(first + second - both)
    return statistic, both + _positive_part(first - both) + _positive_part(second - both)


def _positive_part(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return matrix
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(eigenvalues, 0) @ axes.T
