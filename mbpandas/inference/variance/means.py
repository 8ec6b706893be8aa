"""The arms' mean outcomes and each row's influence on them, pooled over strata."""

from __future__ import annotations

from dataclasses import replace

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
from mbpandas.inference.variance.covariance import Statistic, second_moments
from mbpandas.inference.variance.default_interval import given_covariates
from mbpandas.inference.variance.degrees_of_freedom import (
    df_of_means,
    inverse_df,
    inverse_df_from_sums,
    unit_shares,
)
from mbpandas.inference.variance.influence import Influence, arm_influence
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.utils.sample import Array, Rows, Sample
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Problem, Propensity, Solution
from mbpandas.weighting.strata import Stratum, Weighting

COV_TYPES = ("auto", "conditional", *POWERS)


def estimate_means(
    weighting: Weighting, sample: Sample, response: Response, cov_type: str
) -> Statistic:
    """Estimate each arm's mean outcome in the target population, or in the target's rows."""
    pooled, auto = weighting.plain, cov_type not in POWERS
    arms, size = len(pooled.arms), len(response.values)
    conditional = cov_type == "conditional"
    corrected = sample.survey is not None and sample.survey.fractions.any()
    clusters = sample.cluster_in_target()
    shared = clusters if sample.external and sample.external.shared else None
    found = [_arms(part, sample, response, cov_type, shared) for part in weighting.parts]
    parts = list(zip(weighting.parts, found, strict=True))
    means = np.sum([part.share * np.array([one.mean for one in own]) for part, own in parts], 0)
    influences = [(part, arm, own[arm]) for part, own in parts for arm in pooled.reweighted]
    given = None
    treated = arms > 1 or sample.dosed
    if conditional or (corrected and (treated or sample.in_target is not None)):
        each = [
            (part, arm, _given_covariates(part, sample, response, arm, one))
            for part, own in parts
            for arm, one in enumerate(own)
        ]
        given = _with_direct(np.zeros((arms, size)), each)
        influences = each if conditional else influences
        if not (treated or conditional):
            given *= np.sqrt(_nonresponse(weighting, sample))

    target_share = pooled.target_weight / pooled.target_weight.sum()
    on_target = np.zeros((arms, len(target_share)))
    if not (conditional or (sample.external is not None and sample.external.exact)):
        _fill_target_terms(on_target, weighting, found, means, target_share)
    if auto:
        shares = target_share if clusters is None else np.bincount(clusters, target_share)
        factors = jackknife_factors(shares, int(np.count_nonzero(shares)))
        on_target *= factors if clusters is None else factors[clusters]
        target_part = (
            second_moments(on_target, clusters),
            unit_shares(target_share, on_target, clusters),
        )

    inside = pooled.external is None
    influence = _with_direct(on_target if inside else np.zeros((arms, size)), influences)
    statistic = Statistic(
        means, influence, np.zeros((arms, 0)) if inside else on_target, conditional=given
    )
    if not auto:
        return statistic
    rows_alone = sample.cluster is None and not weighting.strata
    return (_with_row_df if rows_alone else _with_df)(
        statistic, sample, influences, *target_part
    )


def _nonresponse(weighting: Weighting, sample: Sample) -> Array:
    """Return the share of each row's weight that stands in for other rows of the target.

    In a census of one sample, that part alone has an error.
    """
    own = np.asarray(sample.in_target) / weighting.plain.target_weight.sum()
    return np.maximum(1 - own / np.maximum(weighting.weights, 1e-300), 0)


def _with_direct(terms: Array, influences: list[tuple[Stratum, int, Influence]]) -> Array:
    """Add to ``terms`` the influence that the rows have through their own outcomes."""
    for part, arm, one in influences:
        direct = one.direct if part.share == 1 else part.share * one.direct
        terms[arm, _within(part.rows, one.rows)] += direct
    return terms


def _fill_target_terms(
    terms: Array,
    weighting: Weighting,
    found: list[list[Influence]],
    means: Array,
    shares: Array,
) -> None:
    """Write the influence of the target's rows. ``found`` has each stratum's arms."""
    if not weighting.strata:
        _add_target_terms(terms, weighting.problem, found[0])
        return
    for part, arms in zip(weighting.strata, found, strict=True):
        within = np.zeros((len(arms), len(shares[part.target_rows])))
        _add_target_terms(within, part.weighting.problem, arms)
        # The strata's shares are estimated too.
        apart = np.array([one.mean for one in arms]) - means
        terms[:, part.target_rows] = (
            part.share * within + apart[:, None] * shares[part.target_rows]
        )


def _within(rows: Rows, some: slice) -> Rows:
    return some if isinstance(rows, slice) else rows[some]


def _arms(
    part: Stratum, sample: Sample, response: Response, cov_type: str, shared: Array | None
) -> list[Influence]:
    """Return each arm's mean and influence in one stratum.

    ``shared`` has the clusters of a target's rows, if they come from the sample's frame.
    """
    weighting, response = part.weighting, response.take(part.rows, part.target_rows)
    plain, solution, predictions = weighting.plain, weighting.solution, response.predictions
    theirs = None if shared is None else Clusters(shared[part.target_rows])
    clusters = None if sample.cluster is None else Clusters(sample.cluster[part.rows], theirs)
    adjusts = METHODS[weighting.settings.method].adjusts
    kind = cov_type if cov_type in POWERS else "auto"

    def influence(arm: int, response: Response) -> Influence:
        own = clusters and Clusters(clusters.codes[plain.arms[arm]])
        rows = InMemoryArm(weighting.problem, arm, response.values, solution[arm], own)
        return arm_influence(rows, response, kind, adjusts, clusters)

    known: dict[int, Influence] = {}
    if predictions and response.augment and response.searched:
        power = POWERS.get(cov_type)
        known = joint_ridge_influences(
            plain, solution, response.values, predictions, clusters, power
        )
    elif predictions and response.augment:
        residuals, target = predicted(plain, solution, response, predictions)
        for arm in plain.reweighted:
            # The learner has left what is linear in the basis, for balance or a ridge to
            # remove.
            linear = not (response.risk or weighting.imbalance.exact)
            found = influence(arm, Response(residuals, augment=linear))
            known[arm] = with_predictions(found, target[:, arm], plain.target_weight)
    return [known.get(arm) or influence(arm, response) for arm in range(len(solution))]


def _given_covariates(
    part: Stratum, sample: Sample, response: Response, arm: int, found: Influence
) -> Influence:
    """Return an arm's influence without the part that the covariates predict.

    Balancing has taken that part out of a reweighted arm. The focal arm, and weights from a
    propensity score, need a regression to do it.
    """
    weighting, outcome = part.weighting, response.values[part.rows]
    problem, solution = weighting.problem, weighting.solution[arm]
    scored = isinstance(solution.sensitivity, Propensity) and found.predict is None
    if not METHODS[weighting.settings.method].adjusts or not (scored or arm == problem.focal):
        return found
    codes = None if sample.cluster is None else sample.cluster[part.rows][problem.arms[arm]]
    clusters = None if codes is None or np.ptp(codes) == 0 else Clusters(codes)
    own = InMemoryArm(problem, arm, outcome, solution, clusters)
    estimate = given_covariates(own)
    # Overlap weights define their own target, so no chance imbalance is left to them.
    if (
        scored
        and estimate.predict
        and found.rows == slice(None)
        and not weighting.settings.overlap
    ):
        shares = problem.target_weight / problem.target_weight.sum()
        return replace(
            found, direct=found.direct - shares * estimate.predict(problem.target_points())
        )
    rows = estimate.influence(own.rows)
    return replace(
        found, rows=own.span, direct=rows.values, spread=rows.spread, borrowed=rows.borrowed
    )


def _add_target_terms(terms: Array, problem: Problem, found: list[Influence]) -> None:
    """Add the influence of the target's rows, among them all of a focal arm's."""
    target, shares = (
        problem.target_points(),
        problem.target_weight / problem.target_weight.sum(),
    )
    for block in target.blocks():  # All arms in one pass, and only where the target is.
        for arm, one in enumerate(found if shares[block].any() else ()):
            if one.predict is not None:
                terms[arm, block] += one.predict(target.take(block)) * shares[block]
    for arm, one in enumerate(found):
        if arm == problem.focal:
            terms[arm, one.rows] += one.direct
        if one.predicted is not None:
            terms[arm] += shares * one.predicted
        for row, shift in one.shifts.items():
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
    own, theirs = sample.units[0], sample.external.shared[0]
    totals = np.bincount(theirs, target_shares, own.max() + 1)
    return np.append(totals[own], np.delete(totals, own))


def _with_row_df(
    statistic: Statistic,
    sample: Sample,
    influences: list[tuple[Stratum, int, Influence]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Do as `_with_df` more quickly, for independent rows: none lies in two arms."""
    arms, count = len(statistic.values), len(influences)
    bias, parts, overlaps = np.zeros(arms), {}, np.zeros((count + 1,) * 2)
    overlaps[-1, -1], units = target_shares @ target_shares, []
    on_rows = _on_sample_units(target_shares, sample)
    for j, (_, arm, one) in enumerate(influences):
        shares, direct = unit_shares(one.spread, one.spread, None), one.direct
        overlaps[j, j], bias[arm] = shares @ shares, one.bias
        if on_rows is not None:
            overlaps[j, -1] = overlaps[-1, j] = shares @ on_rows[sample.arms[arm]]
        parts[arm] = float(direct @ direct)
        units.append(np.count_nonzero(shares))
    counts = np.array([*units, np.count_nonzero(target_shares)])
    borrowed = [*(one.borrowed for _, _, one in influences), 0.0]
    rough = inverse_df_from_sums(overlaps, counts, [1] * (count + 1), borrowed)
    dof = df_of_means(parts, target_cov, bias, rough)
    return replace(statistic, bias=bias, dof=dof)


def _with_df(
    statistic: Statistic,
    sample: Sample,
    influences: list[tuple[Stratum, int, Influence]],
    target_cov: Array,
    target_shares: Array,
) -> Statistic:
    """Add the bias, and the degrees of freedom of each arm's variance and of the target's."""
    arms, size = statistic.influence.shape
    bias, parts, shares, means, borrowed = np.zeros(arms), {}, [], [], []
    for arm in sorted({arm for _, arm, _ in influences}):
        own = [(part, one) for part, other, one in influences if other == arm]
        spread, direct = np.zeros(size), np.zeros((1, size))
        for part, one in own:
            spread[_within(part.rows, part.weighting.plain.arms[arm])] = part.share * one.spread
            direct[0, _within(part.rows, one.rows)] = part.share * one.direct
            bias[arm] += part.share * one.bias
        parts[arm] = second_moments(direct, sample.cluster).item()
        shares.append(unit_shares(spread, direct, sample.cluster))
        means.append(1 if sample.cluster is not None else len(own))
        borrowed.append(sum(part.share**2 * one.borrowed for part, one in own))
    rough = np.zeros((len(parts) + 1,) * 2)
    if (on_units := _on_sample_units(target_shares, sample)) is not None:
        shares = [np.pad(part, (0, len(on_units) - len(part))) for part in shares]
        rough[:] = inverse_df([*shares, on_units], [*means, 1], [*borrowed, 0.0])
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
            found.plain if own.searched else found.problem, found.solution, own
        )
    return bias


def arm_biases(problem: Problem, solution: Solution, response: Response) -> Array:
    """Return each arm's bias in one stratum. With predictions, give the user's columns."""
    if response.predictions:
        return prediction_bias(problem, solution, response, response.predictions)
    bias = np.zeros(len(solution))
    for arm in problem.reweighted:
        own = InMemoryArm(problem, arm, response.values, solution[arm])
        bias[arm] = remaining_bias(own, response.risk)
    return bias
