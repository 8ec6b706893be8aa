"""The arms' mean outcomes and each row's influence on them, pooled over strata."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import remaining_bias
from mbpandas.inference.augmentation.predictions import (
    joint_ridge_influences,
    predicted,
    prediction_bias,
    with_predictions,
)
from mbpandas.inference.held_out import Clusters, jackknife_factors
from mbpandas.inference.response import Response
from mbpandas.inference.variance.covariance import ArmNoise, Statistic, second_moments
from mbpandas.inference.variance.default_interval import given_covariates
from mbpandas.inference.variance.degrees_of_freedom import (
    df_of_means,
    inverse_df,
    inverse_df_from_sums,
    unit_shares,
)
from mbpandas.inference.variance.few_clusters import Combination
from mbpandas.inference.variance.influence import Influence, arm_influence
from mbpandas.inference.variance.pooled_arms import pool_arms
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.utils.sample import Array, Rows, Sample
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Problem, Propensity, Solution
from mbpandas.weighting.strata import Stratum, Weighting

COV_TYPES = ("auto", "conditional", *POWERS)


def estimate_means(
    weighting: Weighting,
    sample: Sample,
    response: Response,
    cov_type: str,
    pooled_for: Combination | None = "differences",
) -> Statistic:
    """Estimate each arm's mean outcome in the target population, or in the target's rows.

    An arm of few clusters gets a pooled variance by default, unless ``pooled_for`` is None.
    """
    pooled = weighting.plain
    arms = len(pooled.arms)
    size = len(response.values)
    auto = cov_type not in POWERS
    conditional = cov_type == "conditional"
    has_fpc = sample.survey is not None and sample.survey.fractions.any()
    clusters = sample.cluster_in_target()
    shared = clusters if sample.external and sample.external.shared else None
    by_stratum = [
        _stratum_influences(part, sample, response, cov_type, shared)
        for part in weighting.parts
    ]
    weighted_means, influences = [], []
    for part, by_arm in zip(weighting.parts, by_stratum, strict=True):
        weighted_means.append(part.share * np.array([influence.mean for influence in by_arm]))
        influences += [(part, arm, by_arm[arm]) for arm in pooled.reweighted]
    means = np.sum(weighted_means, axis=0)

    conditional_terms = None
    treated = arms > 1 or sample.counterfactual
    if conditional or (has_fpc and (treated or sample.in_target is not None)):
        conditional_influences = []
        for part, by_arm in zip(weighting.parts, by_stratum, strict=True):
            for arm, influence in enumerate(by_arm):
                unpredicted = _given_covariates(part, sample, response, arm, influence)
                conditional_influences.append((part, arm, unpredicted))
        conditional_terms = _with_direct(np.zeros((arms, size)), conditional_influences)
        if conditional:
            influences = conditional_influences
        elif not treated:
            conditional_terms *= np.sqrt(_nonresponse(weighting, sample))

    target_share = pooled.target_weight / pooled.target_weight.sum()
    on_target = np.zeros((arms, len(target_share)))
    if not (conditional or (sample.external is not None and sample.external.exact)):
        _fill_target_terms(on_target, weighting, by_stratum, means, target_share)
    pooling = None
    if auto:
        shares = target_share if clusters is None else np.bincount(clusters, target_share)
        factors = jackknife_factors(shares, int(np.count_nonzero(shares)))
        on_target *= factors if clusters is None else factors[clusters]
        variance_shares = unit_shares(target_share, on_target, clusters)
        if pooled_for:
            pooling, influences = pool_arms(sample, influences, on_target, pooled_for)
        target_cov = second_moments(on_target, clusters)

    if pooled.external is None:
        on_sample = _with_direct(on_target, influences)
        on_external = np.zeros((arms, 0))
    else:
        on_sample = _with_direct(np.zeros((arms, size)), influences)
        on_external = on_target
    statistic = Statistic(means, on_sample, on_external, conditional=conditional_terms)
    if not auto:
        return statistic
    statistic = replace(statistic, noises=partial(_arm_noises, influences, size))
    if sample.cluster is None and not weighting.strata:
        return _with_row_df(statistic, sample, influences, target_cov, variance_shares)
    statistic = _with_df(statistic, sample, influences, target_cov, variance_shares)
    if pooling and statistic.dof:
        dof = pooling.added_to(statistic.dof, sorted({arm for _, arm, _ in influences}))
        return replace(statistic, dof=dof, pooling=pooling)
    return statistic


def _nonresponse(weighting: Weighting, sample: Sample) -> Array:
    """Return the share of each row's weight that stands in for other rows of the target.

    In a census of one sample, that part alone has an error.
    """
    target_share = np.asarray(sample.in_target) / weighting.plain.target_weight.sum()
    return np.maximum(1 - target_share / np.maximum(weighting.weights, 1e-300), 0)


def _with_direct(terms: Array, influences: list[tuple[Stratum, int, Influence]]) -> Array:
    """Add to ``terms`` the influence that the rows have through their own outcomes."""
    for part, arm, influence in influences:
        direct = influence.direct if part.share == 1 else part.share * influence.direct
        terms[arm, _within(part.rows, influence.rows)] += direct
    return terms


def _fill_target_terms(
    terms: Array,
    weighting: Weighting,
    by_stratum: list[list[Influence]],
    means: Array,
    shares: Array,
) -> None:
    """Write the influence of the target's rows. ``by_stratum`` has each stratum's arms."""
    if not weighting.strata:
        _add_target_terms(terms, weighting.problem, by_stratum[0])
        return
    for part, by_arm in zip(weighting.strata, by_stratum, strict=True):
        within = np.zeros((len(by_arm), len(shares[part.target_rows])))
        _add_target_terms(within, part.weighting.problem, by_arm)
        # The strata's shares are estimated too.
        deviations = np.array([influence.mean for influence in by_arm]) - means
        terms[:, part.target_rows] = (
            part.share * within + deviations[:, None] * shares[part.target_rows]
        )


def _within(rows: Rows, span: slice) -> Rows:
    return span if isinstance(rows, slice) else rows[span]


def _stratum_influences(
    part: Stratum, sample: Sample, response: Response, cov_type: str, shared: Array | None
) -> list[Influence]:
    """Return each arm's mean and influence in one stratum.

    ``shared`` has the clusters of a target's rows, if they come from the sample's frame.
    """
    weighting = part.weighting
    plain = weighting.plain
    solution = weighting.solution
    response = response.take(part.rows, part.target_rows)
    predictions = response.predictions
    in_target = None if shared is None else Clusters(shared[part.target_rows])
    clusters = (
        None if sample.cluster is None else Clusters(sample.cluster[part.rows], in_target)
    )
    adjusts = METHODS[weighting.settings.method].adjusts
    kind = cov_type if cov_type in POWERS else "auto"

    def influence(arm: int, response: Response) -> Influence:
        arm_clusters = clusters and Clusters(clusters.codes[plain.arms[arm]])
        rows = InMemoryArm(weighting.problem, arm, response.values, solution[arm], arm_clusters)
        return arm_influence(rows, response, kind, adjusts, clusters)

    augmented: dict[int, Influence] = {}
    if predictions and response.augment and response.searched:
        power = POWERS.get(cov_type)
        augmented = joint_ridge_influences(
            plain, solution, response.values, predictions, clusters, power
        )
    elif predictions and response.augment:
        residuals, target = predicted(plain, solution, response, predictions)
        for arm in plain.reweighted:
            # The learner has left what is linear in the basis, for balance or a ridge to
            # remove.
            needs_ridge = not (response.risk or weighting.imbalance.exact)
            on_residuals = influence(arm, Response(residuals, augment=needs_ridge))
            augmented[arm] = with_predictions(on_residuals, target[:, arm], plain.target_weight)
    return [augmented.get(arm) or influence(arm, response) for arm in range(len(solution))]


def _given_covariates(
    part: Stratum, sample: Sample, response: Response, arm: int, influence: Influence
) -> Influence:
    """Return an arm's influence without the part that the covariates predict.

    Balancing has taken that part out of a reweighted arm. The focal arm, and weights from a
    propensity score, need a regression to do it.
    """
    weighting = part.weighting
    problem = weighting.problem
    solution = weighting.solution[arm]
    outcome = response.values[part.rows]
    scored = isinstance(solution.sensitivity, Propensity) and influence.predict is None
    if not METHODS[weighting.settings.method].adjusts or not (scored or arm == problem.focal):
        return influence
    codes = None if sample.cluster is None else sample.cluster[part.rows][problem.arms[arm]]
    clusters = None if codes is None or np.ptp(codes) == 0 else Clusters(codes)
    arm_data = InMemoryArm(problem, arm, outcome, solution, clusters)
    estimate = given_covariates(arm_data)
    # Overlap weights define their own target, so no chance imbalance is left to them.
    if (
        scored
        and estimate.predict
        and influence.rows == slice(None)
        and not weighting.settings.overlap
    ):
        shares = problem.target_weight / problem.target_weight.sum()
        direct = influence.direct - shares * estimate.predict(problem.target_points())
        return replace(influence, direct=direct)
    rows = estimate.influence(arm_data.rows)
    return replace(
        influence,
        rows=arm_data.span,
        direct=rows.values,
        spread=rows.spread,
        borrowed=rows.borrowed,
    )


def _add_target_terms(terms: Array, problem: Problem, by_arm: list[Influence]) -> None:
    """Add the influence of the target's rows, among them all of a focal arm's."""
    target = problem.target_points()
    shares = problem.target_weight / problem.target_weight.sum()
    # One pass serves all arms, and it skips the blocks that have no row of the target.
    for block in target.blocks():
        if not shares[block].any():
            continue
        for arm, influence in enumerate(by_arm):
            if influence.predict is not None:
                terms[arm, block] += influence.predict(target.take(block)) * shares[block]
    for arm, influence in enumerate(by_arm):
        if arm == problem.focal:
            terms[arm, influence.rows] += influence.direct
        if influence.predicted is not None:
            terms[arm] += shares * influence.predicted
        for row, shift in influence.shifts.items():
            terms[arm, row] += shift


def _on_sample_units(target_shares: Array, sample: Sample) -> Array | None:
    """List the target's shares by the sample's rows or clusters, and then by any others.

    Return None for a target that is independent of the sample.
    """
    if sample.external is None:
        return target_shares
    if not sample.external.shared:
        return None
    if sample.cluster is not None:
        return np.pad(target_shares, (0, max(sample.cluster.max() + 1 - len(target_shares), 0)))
    sample_units = sample.units[0]
    target_units = sample.external.shared[0]
    totals = np.bincount(target_units, target_shares, sample_units.max() + 1)
    return np.append(totals[sample_units], np.delete(totals, sample_units))


def _with_row_df(
    statistic: Statistic,
    sample: Sample,
    influences: list[tuple[Stratum, int, Influence]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Do as `_with_df` more quickly, for independent rows: none lies in two arms."""
    part_count = len(influences) + 1  # The target's part comes last.
    bias = np.zeros(len(statistic.values))
    variances = {}
    unit_counts = []
    overlaps = np.zeros((part_count, part_count))
    overlaps[-1, -1] = target_shares @ target_shares
    on_rows = _on_sample_units(target_shares, sample)
    for j, (_, arm, influence) in enumerate(influences):
        shares = unit_shares(influence.spread, influence.spread, None)
        overlaps[j, j] = shares @ shares
        if on_rows is not None:
            overlaps[j, -1] = overlaps[-1, j] = shares @ on_rows[sample.arms[arm]]
        bias[arm] = influence.bias
        variances[arm] = float(influence.direct @ influence.direct)
        unit_counts.append(np.count_nonzero(shares))
    counts = np.array([*unit_counts, np.count_nonzero(target_shares)])
    borrowed = [influence.borrowed for _, _, influence in influences]
    inverse = inverse_df_from_sums(overlaps, counts, [1] * part_count, [*borrowed, 0.0])
    dof = df_of_means(variances, target_cov, bias, inverse)
    return replace(statistic, bias=bias, dof=dof)


def _arm_noises(
    influences: list[tuple[Stratum, int, Influence]], size: int
) -> dict[int, ArmNoise]:
    """Join each arm's strata, on all rows of the sample."""
    arms = sorted({arm for _, arm, _ in influences})
    noises = {arm: ArmNoise(np.zeros(size), np.zeros(size), []) for arm in arms}
    for part, arm, influence in influences:
        arm_rows = _within(part.rows, part.weighting.plain.arms[arm])
        noises[arm].spread[arm_rows] = part.share * influence.spread
        noises[arm].direct[_within(part.rows, influence.rows)] = part.share * influence.direct
        noises[arm].borrowed.append(influence.borrowed)
    return noises


def _with_df(
    statistic: Statistic,
    sample: Sample,
    influences: list[tuple[Stratum, int, Influence]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Add the bias, and the degrees of freedom of each arm's variance and of the target's."""
    arms, size = statistic.influence.shape
    bias = np.zeros(arms)
    variances = {}
    shares, mean_counts, borrowed = [], [], []
    for arm, noise in _arm_noises(influences, size).items():
        strata = [(part, influence) for part, other, influence in influences if other == arm]
        bias[arm] = sum(part.share * influence.bias for part, influence in strata)
        variances[arm] = second_moments(noise.direct[None], sample.cluster).item()
        shares.append(unit_shares(noise.spread, noise.direct[None], sample.cluster))
        mean_counts.append(1 if sample.cluster is not None else len(strata))
        borrowed.append(sum(part.share**2 * influence.borrowed for part, influence in strata))
    inverse = inverse_df_with_target(shares, mean_counts, borrowed, target_shares, sample)
    dof = df_of_means(variances, target_cov, bias, inverse)
    return replace(statistic, bias=bias, dof=dof)


def inverse_df_with_target(
    shares: list[Array],
    mean_counts: list[int],
    borrowed: list[float],
    target_shares: Array,
    sample: Sample,
) -> Array:
    """Return `inverse_df` for the arms' parts, and last the target's."""
    on_units = _on_sample_units(target_shares, sample)
    if on_units is not None:
        shares = [np.pad(part, (0, len(on_units) - len(part))) for part in shares]
        return inverse_df([*shares, on_units], [*mean_counts, 1], [*borrowed, 0.0])
    inverse = np.pad(inverse_df(shares, mean_counts, borrowed), (0, 1))
    inverse[-1, -1] = inverse_df([target_shares], [1], [0.0])[0, 0]
    return inverse


def estimate_bias(weighting: Weighting, response: Response) -> Array:
    """Return what augmentation would subtract from each arm's mean."""
    bias = np.zeros(len(weighting.plain.arms))
    for part in weighting.parts:
        stratum_response = response.take(part.rows, part.target_rows)
        stratum = part.weighting
        problem = stratum.plain if stratum_response.searched else stratum.problem
        bias += part.share * arm_biases(problem, stratum.solution, stratum_response)
    return bias


def arm_biases(problem: Problem, solution: Solution, response: Response) -> Array:
    """Return each arm's bias in one stratum. With predictions, give the user's columns."""
    if response.predictions:
        return prediction_bias(problem, solution, response, response.predictions)
    bias = np.zeros(len(solution))
    for arm in problem.reweighted:
        arm_data = InMemoryArm(problem, arm, response.values, solution[arm])
        bias[arm] = remaining_bias(arm_data, response.risk)
    return bias
