"""The arms' mean outcomes and each row's influence on them, pooled over strata."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.inference.augmentation.correction import augmented_mean, correct, remaining_bias
from mbpandas.inference.augmentation.predictions import (
    joint_ridge_variances,
    predicted,
    prediction_bias,
    with_predictions,
)
from mbpandas.inference.augmentation.ridge import Clusters
from mbpandas.inference.response import Response
from mbpandas.inference.variance.covariance import Statistic, second_moments
from mbpandas.inference.variance.degrees_of_freedom import (
    df_of_means,
    inverse_df,
    inverse_df_from_sums,
    unit_shares,
)
from mbpandas.inference.variance.residuals import ArmVariance, ClusterPair, arm_variance
from mbpandas.inference.variance.sandwich import LEAST_SPARE, POWERS, Influence, weighted_mean
from mbpandas.sample import Array, Rows, Sample
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Problem, Solution
from mbpandas.weighting.strata import Stratum, Weighting

COV_TYPES = ("auto", *POWERS)


def estimate_means(
    weighting: Weighting, sample: Sample, response: Response, cov_type: str
) -> Statistic:
    """Estimate each arm's mean outcome in the target population."""
    pooled, auto = weighting.plain, cov_type == "auto"
    arms, size = len(pooled.arms), len(response.values)
    target_share = pooled.target_base / pooled.target_base.sum()
    means, on_target = np.zeros(arms), np.zeros((arms, len(target_share)))
    noises: list[tuple[Stratum, int, ArmVariance]] = []
    for part in weighting.parts:
        found = _arms(part, sample, response, cov_type)
        own = np.array([noise.influence.mean for noise in found])
        terms = (
            np.zeros((arms, len(target_share[part.target_rows])))
            if weighting.strata
            else on_target
        )
        _add_target_terms(terms, part.weighting.problem, found)
        means += part.share * own
        if weighting.strata:  # The strata's shares are estimated too.
            on_target[:, part.target_rows] = (
                part.share * terms + own[:, None] * target_share[part.target_rows]
            )
        noises += [(part, arm, found[arm]) for arm in pooled.reweighted]
    if weighting.strata:
        on_target -= means[:, None] * target_share
    if sample.external is not None and sample.external.exact:
        on_target[:] = 0.0
    clusters = sample.cluster if sample.external is None else sample.external.cluster
    if auto:
        on_target *= _held_out_factors(target_share, clusters)
        target_part = (
            second_moments(on_target, clusters),
            unit_shares(target_share, on_target, clusters),
        )

    inside = pooled.external is None
    influence = on_target if inside else np.zeros((arms, size))
    for part, arm, noise in noises:
        direct = noise.influence.direct
        rows = _within(part.rows, noise.influence.rows)
        influence[arm, rows] += part.share * direct if weighting.strata else direct
    statistic = Statistic(means, influence, np.zeros((arms, 0)) if inside else on_target)
    if not auto:
        return statistic
    rows_alone = sample.cluster is None and not weighting.strata
    return (_with_row_df if rows_alone else _with_df)(statistic, sample, noises, *target_part)


def _within(rows: Rows, some: slice) -> Rows:
    return some if isinstance(rows, slice) else rows[some]


def _arms(
    part: Stratum, sample: Sample, response: Response, cov_type: str
) -> list[ArmVariance]:
    """Return each arm's mean and influence in one stratum."""
    weighting, response = part.weighting, response.take(part.rows, part.target_rows)
    plain, solution, predictions = weighting.plain, weighting.solution, response.predictions
    groups = None if sample.cluster is None else Clusters(sample.cluster[part.rows])
    units, arms = (
        ClusterPair(groups, groups if plain.external is None else None),
        range(len(solution)),
    )
    known: dict[int, ArmVariance] = {}
    if predictions and response.augment and predictions.picked is not None:
        power = POWERS.get(cov_type)
        known = joint_ridge_variances(
            plain, solution, response.values, predictions, units, power
        )
    elif predictions and response.augment:
        residuals, target = predicted(plain, solution, response, predictions)
        for arm in plain.reweighted:
            noise = _arm(weighting, arm, Response(residuals), units, cov_type)
            known[arm] = with_predictions(noise, target[:, arm], plain.target_base)
    return [known.get(arm) or _arm(weighting, arm, response, units, cov_type) for arm in arms]


def _arm(
    weighting: Weighting, arm: int, response: Response, units: ClusterPair, cov_type: str
) -> ArmVariance:
    problem, solution, outcome = weighting.problem, weighting.solution[arm], response.values
    if arm == problem.focal:
        found = weighted_mean(problem, arm, solution, outcome, 0.0)
    elif cov_type == "auto":
        adjusts = METHODS[weighting.settings.method].adjusts
        options = {"augmented": response.augment, "risk": response.risk, "adjusts": adjusts}
        return arm_variance(problem, arm, solution, outcome, units, **options)
    elif response.augment:
        correction = correct(problem, arm, solution, outcome, response.risk)
        found = augmented_mean(problem.arms[arm], correction, POWERS[cov_type])
    else:
        found = weighted_mean(problem, arm, solution, outcome, POWERS[cov_type])
    return ArmVariance(found, np.empty(0))


def _add_target_terms(terms: Array, problem: Problem, noises: list[ArmVariance]) -> None:
    """Add the influence of the target's rows, among them all of a focal arm's."""
    target, target_share = (
        problem.target_points(),
        problem.target_base / problem.target_base.sum(),
    )
    found: list[Influence] = [noise.influence for noise in noises]
    for block in target.blocks():  # All arms in one pass, and only where the target is.
        for arm, one in enumerate(found if target_share[block].any() else ()):
            if one.target_slope is not None:
                terms[arm, block] += (
                    target.take(block).scores(one.target_slope) * target_share[block]
                )
    for arm, (one, noise) in enumerate(zip(found, noises, strict=True)):
        if arm == problem.focal:
            terms[arm, one.rows] += one.direct
        if one.target_scores is not None:
            terms[arm] += target_share * one.target_scores
        for row, shift in noise.shifts.items():
            terms[arm, row] += shift


def _held_out_factors(target_share: Array, clusters: Array | None) -> Array:
    """Return what turns the terms of a weighted mean into those of its jackknife."""
    shares = target_share if clusters is None else np.bincount(clusters, target_share)
    factors = 1 - shares
    np.maximum(factors, LEAST_SPARE, out=factors)
    np.divide(np.sqrt(1 - 1 / np.count_nonzero(shares)), factors, out=factors)
    return factors if clusters is None else factors[clusters]


def _with_row_df(
    statistic: Statistic,
    sample: Sample,
    noises: list[tuple[Stratum, int, ArmVariance]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Do as `_with_df` without its copies, since no unit then lies in two arms."""
    arms, count = len(statistic.values), len(noises)
    bias, parts, overlaps = np.zeros(arms), {}, np.zeros((count + 1,) * 2)
    overlaps[-1, -1], units = target_shares @ target_shares, []
    for j, (_, arm, noise) in enumerate(noises):
        shares, direct = unit_shares(noise.spread, noise.spread, None), noise.influence.direct
        overlaps[j, j], bias[arm] = shares @ shares, noise.bias
        if sample.external is None:
            overlaps[j, -1] = overlaps[-1, j] = shares @ target_shares[sample.arms[arm]]
        parts[arm] = float(direct @ direct)
        units.append(np.count_nonzero(shares))
    counts = np.array([*units, np.count_nonzero(target_shares)])
    borrowed = [*(noise.borrowed for _, _, noise in noises), 0.0]
    rough = inverse_df_from_sums(overlaps, counts, [1] * (count + 1), borrowed)
    dof = df_of_means(parts, target_cov, bias, rough)
    return replace(statistic, bias=bias, dof=dof)


def _with_df(
    statistic: Statistic,
    sample: Sample,
    noises: list[tuple[Stratum, int, ArmVariance]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Add the bias, and the degrees of freedom of each arm's noise and of the target's."""
    arms, size = statistic.influence.shape
    bias, parts, shares, means, borrowed = np.zeros(arms), {}, [], [], []
    for arm in sorted({arm for _, arm, _ in noises}):
        own = [(part, noise) for part, other, noise in noises if other == arm]
        spread, direct = np.zeros(size), np.zeros((1, size))
        for part, noise in own:
            spread[_within(part.rows, part.weighting.plain.arms[arm])] = (
                part.share * noise.spread
            )
            direct[0, _within(part.rows, noise.influence.rows)] = (
                part.share * noise.influence.direct
            )
            bias[arm] += part.share * noise.bias
        parts[arm] = second_moments(direct, sample.cluster).item()
        shares.append(unit_shares(spread, direct, sample.cluster))
        means.append(1 if sample.cluster is not None else len(own))
        borrowed.append(sum(part.share**2 * noise.borrowed for part, noise in own))
    rough = np.zeros((len(parts) + 1,) * 2)
    if sample.external is None:
        rough[:] = inverse_df([*shares, target_shares], [*means, 1], [*borrowed, 0.0])
    else:
        rough[:-1, :-1] = inverse_df(shares, means, borrowed)
        rough[-1, -1] = inverse_df([target_shares], [1], [0.0])[0, 0]
    dof = df_of_means(parts, target_cov, bias, rough)
    return replace(statistic, bias=bias, dof=dof)


def estimate_bias(weighting: Weighting, response: Response) -> Array:
    """Return what augmentation would subtract from each arm's mean."""
    bias = np.zeros(len(weighting.plain.arms))
    for part in weighting.parts:
        own, found = response.take(part.rows, part.target_rows), part.weighting
        bias += part.share * arm_biases(
            found.plain if own.predictions else found.problem, found.solution, own
        )
    return bias


def arm_biases(problem: Problem, solution: Solution, response: Response) -> Array:
    """Return the same for one stratum. With a guide, ``problem`` is on the user's columns."""
    if response.predictions:
        return prediction_bias(problem, solution, response, response.predictions)
    bias = np.zeros(len(solution))
    for arm in problem.reweighted:
        bias[arm] = remaining_bias(problem, arm, solution[arm], response.values, response.risk)
    return bias
