"""The arms' mean outcomes and each row's influence on them, pooled over strata."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.inference import guided
from mbpandas.inference.augment import augmented_mean, correct, remaining_bias
from mbpandas.inference.covariance import Statistic, second_moments
from mbpandas.inference.freedom import (
    freedom_of_means,
    roughness,
    summed_roughness,
    unit_shares,
)
from mbpandas.inference.influence import LEAST_SPARE, POWERS, Influence, weighted_mean
from mbpandas.inference.noise import Noise, Units, arm_noise
from mbpandas.inference.response import Response
from mbpandas.inference.ridge import Groups
from mbpandas.sample import Array, Rows, Sample
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Problem, Solution
from mbpandas.weighting.whole_sample import Stratum, Weighting

COV_TYPES = ("auto", *POWERS)


def estimate_means(
    weighting: Weighting, sample: Sample, response: Response, cov_type: str
) -> Statistic:
    """Estimate each arm's mean outcome in the target population."""
    pooled, auto = weighting.plain, cov_type == "auto"
    arms, size = len(pooled.arms), len(response.values)
    aims = pooled.target_base / pooled.target_base.sum()
    means, on_target = np.zeros(arms), np.zeros((arms, len(aims)))
    noises: list[tuple[Stratum, int, Noise]] = []
    for part in weighting.parts:
        found = _arms(part, sample, response, cov_type)
        own = np.array([noise.influence.mean for noise in found])
        terms = np.zeros((arms, len(aims[part.target_rows]))) if weighting.strata else on_target
        _add_target_terms(terms, part.weighting.problem, found)
        means += part.share * own
        if weighting.strata:  # The strata's shares are estimated too.
            on_target[:, part.target_rows] = (
                part.share * terms + own[:, None] * aims[part.target_rows]
            )
        noises += [(part, arm, found[arm]) for arm in pooled.reweighted]
    if weighting.strata:
        on_target -= means[:, None] * aims
    if sample.outside is not None and sample.outside.exact:
        on_target[:] = 0.0
    clusters = sample.cluster if sample.outside is None else sample.outside.cluster
    if auto:
        on_target *= _held_out_factors(aims, clusters)
        target_part = (
            second_moments(on_target, clusters),
            unit_shares(aims, on_target, clusters),
        )

    inside = pooled.outside is None
    influence = on_target if inside else np.zeros((arms, size))
    for part, arm, noise in noises:
        direct = noise.influence.direct
        rows = _within(part.rows, noise.influence.rows)
        influence[arm, rows] += part.share * direct if weighting.strata else direct
    statistic = Statistic(means, influence, np.zeros((arms, 0)) if inside else on_target)
    if not auto:
        return statistic
    rows_alone = sample.cluster is None and not weighting.strata
    return (_with_row_freedom if rows_alone else _with_freedom)(
        statistic, sample, noises, *target_part
    )


def _within(rows: Rows, some: slice) -> Rows:
    return some if isinstance(rows, slice) else rows[some]


def _arms(part: Stratum, sample: Sample, response: Response, cov_type: str) -> list[Noise]:
    """Return each arm's mean and influence in one stratum."""
    weighting, response = part.weighting, response.take(part.rows, part.target_rows)
    plain, solution, guide = weighting.plain, weighting.solution, response.guide
    groups = None if sample.cluster is None else Groups(sample.cluster[part.rows])
    units, arms = Units(groups, groups if plain.outside is None else None), range(len(solution))
    known: dict[int, Noise] = {}
    if guide and response.augment and guide.picked is not None:
        power = POWERS.get(cov_type)
        known = guided.pooled_noises(plain, solution, response.values, guide, units, power)
    elif guide and response.augment:
        residuals, target = guided.predicted(plain, solution, response, guide)
        for arm in plain.reweighted:
            noise = _arm(weighting, arm, Response(residuals), units, cov_type)
            known[arm] = guided.with_predictions(noise, target[:, arm], plain.target_base)
    return [known.get(arm) or _arm(weighting, arm, response, units, cov_type) for arm in arms]


def _arm(
    weighting: Weighting, arm: int, response: Response, units: Units, cov_type: str
) -> Noise:
    problem, solution, outcome = weighting.problem, weighting.solution[arm], response.values
    if arm == problem.focal:
        found = weighted_mean(problem, arm, solution, outcome, 0.0)
    elif cov_type == "auto":
        adjusts = METHODS[weighting.settings.method].adjusts
        options = {"augmented": response.augment, "risk": response.risk, "adjusts": adjusts}
        return arm_noise(problem, arm, solution, outcome, units, **options)
    elif response.augment:
        correction = correct(problem, arm, solution, outcome, response.risk)
        found = augmented_mean(problem.arms[arm], correction, POWERS[cov_type])
    else:
        found = weighted_mean(problem, arm, solution, outcome, POWERS[cov_type])
    return Noise(found, np.empty(0))


def _add_target_terms(terms: Array, problem: Problem, noises: list[Noise]) -> None:
    """Add the influence of the target's rows, among them all of a focal arm's."""
    target, aims = problem.target_points(), problem.target_base / problem.target_base.sum()
    found: list[Influence] = [noise.influence for noise in noises]
    for block in target.blocks():  # All arms in one pass, and only where the target is.
        for arm, one in enumerate(found if aims[block].any() else ()):
            if one.target_slope is not None:
                terms[arm, block] += target.take(block).scores(one.target_slope) * aims[block]
    for arm, (one, noise) in enumerate(zip(found, noises, strict=True)):
        if arm == problem.focal:
            terms[arm, one.rows] += one.direct
        if one.target_scores is not None:
            terms[arm] += aims * one.target_scores
        for row, shift in noise.shifts.items():
            terms[arm, row] += shift


def _held_out_factors(aims: Array, clusters: Array | None) -> Array:
    """Return what turns the terms of a weighted mean into those of its jackknife."""
    shares = aims if clusters is None else np.bincount(clusters, aims)
    factors = 1 - shares
    np.maximum(factors, LEAST_SPARE, out=factors)
    np.divide(np.sqrt(1 - 1 / np.count_nonzero(shares)), factors, out=factors)
    return factors if clusters is None else factors[clusters]


def _with_row_freedom(
    statistic: Statistic,
    sample: Sample,
    noises: list[tuple[Stratum, int, Noise]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Do as `_with_freedom` without its copies, since no unit then lies in two arms."""
    arms, count = len(statistic.values), len(noises)
    bias, parts, overlaps = np.zeros(arms), {}, np.zeros((count + 1,) * 2)
    overlaps[-1, -1], units = target_shares @ target_shares, []
    for j, (_, arm, noise) in enumerate(noises):
        shares, direct = unit_shares(noise.spread, noise.spread, None), noise.influence.direct
        overlaps[j, j], bias[arm] = shares @ shares, noise.bias
        if sample.outside is None:
            overlaps[j, -1] = overlaps[-1, j] = shares @ target_shares[sample.arms[arm]]
        parts[arm] = float(direct @ direct)
        units.append(np.count_nonzero(shares))
    counts = np.array([*units, np.count_nonzero(target_shares)])
    borrowed = [*(noise.borrowed for _, _, noise in noises), 0.0]
    rough = summed_roughness(overlaps, counts, [1] * (count + 1), borrowed)
    freedom = freedom_of_means(parts, target_cov, bias, rough)
    return replace(statistic, bias=bias, freedom=freedom)


def _with_freedom(
    statistic: Statistic,
    sample: Sample,
    noises: list[tuple[Stratum, int, Noise]],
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
    if sample.outside is None:
        rough[:] = roughness([*shares, target_shares], [*means, 1], [*borrowed, 0.0])
    else:
        rough[:-1, :-1] = roughness(shares, means, borrowed)
        rough[-1, -1] = roughness([target_shares], [1], [0.0])[0, 0]
    freedom = freedom_of_means(parts, target_cov, bias, rough)
    return replace(statistic, bias=bias, freedom=freedom)


def estimate_bias(weighting: Weighting, response: Response) -> Array:
    """Return what augmentation would subtract from each arm's mean."""
    bias = np.zeros(len(weighting.plain.arms))
    for part in weighting.parts:
        own, found = response.take(part.rows, part.target_rows), part.weighting
        bias += part.share * arm_biases(
            found.plain if own.guide else found.problem, found.solution, own
        )
    return bias


def arm_biases(problem: Problem, solution: Solution, response: Response) -> Array:
    """Return the same for one stratum. With a guide, ``problem`` is on the user's columns."""
    if response.guide:
        return guided.guided_bias(problem, solution, response, response.guide)
    bias = np.zeros(len(solution))
    for arm in problem.reweighted:
        bias[arm] = remaining_bias(problem, arm, solution[arm], response.values, response.risk)
    return bias
