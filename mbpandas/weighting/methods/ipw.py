"""Inverse probability weighting, with a maximum-likelihood multinomial logistic score."""

from __future__ import annotations

from functools import partial

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import propensity
from mbpandas.weighting.problem import Problem, Propensity, Settings, Solution
from mbpandas.weighting.solver.newton import ARMIJO, bfgs_update

# Newton's method stops after this many steps, or when the relative gradient is this small.
MAX_STEPS = 200
TOLERANCE = 1e-11
# If a Hessian takes over COSTLY multiplications, the first BFGS_STEPS steps only update it.
COSTLY = 20_000_000
BFGS_STEPS = 15
# Bootstrap replicates start near their solutions, so they get fewer steps and a looser
# tolerance.
BATCH_STEPS = 25
BATCH_TOLERANCE = 1e-8


def weigh(problem: Problem, settings: Settings, start: Solution | None = None) -> Solution:
    """Weight each row by the target's density over its own arm's."""
    columns = propensity.logit_columns(problem)
    arm_count = len(problem.arms)
    design = columns(problem.all_points())
    sizes = [rows.stop - rows.start for rows in problem.arms]
    member = np.repeat(np.eye(arm_count), sizes, axis=1)
    if design.shape[1] >= design.shape[0]:
        raise propensity.separated(settings)
    scores, slopes, solved = _fit_multinomial(design, member, problem.sample_weight)
    observed_score = (scores * member).sum(axis=0)
    # If the fitted scores separate two arms perfectly, the log odds have no finite estimate.
    for a, b in zip(*np.triu_indices(arm_count, 1), strict=True):
        first, second = problem.arms[a], problem.arms[b]
        if (observed_score[first] > scores[b, first]).all() and (
            observed_score[second] > scores[a, second]
        ).all():
            raise propensity.separated(settings)
    density = propensity.target_density(scores, problem.focal, settings.overlap)
    if settings.overlap:
        log_slopes = density / scores - member
    elif problem.focal is not None:
        log_slopes = np.eye(arm_count)[problem.focal, :, None] - member
    else:
        log_slopes = scores - member
    residuals = problem.sample_weight * (member - scores)[1:]
    sensitivity = Propensity(
        design, residuals, _curvature(scores, problem.sample_weight), log_slopes[1:]
    )
    log_odds = partial(propensity.linear_log_odds, columns, slopes.reshape(arm_count - 1, -1))
    return propensity.normalised(
        problem, density / observed_score, sensitivity, solved, log_odds, settings.overlap
    )


def _curvature(scores: Array, sample_weight: Array) -> Array:
    free_scores = scores[1:]
    return (
        sample_weight
        * free_scores
        * (np.eye(len(free_scores))[..., None] - free_scores[:, None])
    )


def _fit_multinomial(
    design: Array, member: Array, sample_weight: Array
) -> tuple[Array, Array, bool]:
    """Return each arm's probabilities (arms, n) and the slopes, by damped Newton steps."""
    shares = sample_weight / sample_weight.sum()

    def at(slopes: Array) -> tuple[float, Array, Array]:
        logits = np.zeros(member.shape)
        np.clip(slopes.reshape(len(member) - 1, -1) @ design.T, -300, 300, out=logits[1:])
        scores = np.exp(logits)
        total = scores.sum(axis=0)
        scores /= total
        value = shares @ np.log(total) - np.vdot(logits[1:], observed)
        return float(value), ((scores[1:] * shares - observed) @ design).ravel(), scores

    observed = member[1:] * shares
    arm_shares = member @ shares
    slopes: Array = np.zeros((len(observed), design.shape[1]))
    slopes[:, 0] = np.log(arm_shares[1:] / arm_shares[0])
    slopes = slopes.ravel()
    costly = design.size * design.shape[1] > COSTLY
    value, gradient, scores = at(slopes)
    for iteration in range(MAX_STEPS):
        if np.abs(gradient).max() < TOLERANCE * arm_shares.min():
            return scores, slopes, True
        if iteration == 0:
            # The first Hessian has a closed form, since the design's columns are orthonormal.
            covariance = np.diag(arm_shares[1:]) - np.outer(arm_shares[1:], arm_shares[1:])
            inverse = np.kron(np.linalg.inv(covariance), np.eye(design.shape[1]))
        elif not costly or iteration >= BFGS_STEPS:
            hessian = propensity.information(design, _curvature(scores, shares))
            inverse = np.linalg.pinv(hessian, 1e-15, hermitian=True)
        step = -inverse @ gradient
        for length in 0.5 ** np.arange(40):
            trial_value, trial_gradient, trial_scores = at(slopes + length * step)
            if trial_value <= value + ARMIJO * length * (gradient @ step) + 1e-13:
                break
        inverse = bfgs_update(inverse, length * step, trial_gradient - gradient)
        slopes = slopes + length * step
        value = trial_value
        gradient = trial_gradient
        scores = trial_scores
    return scores, slopes, False


def batch_weights(problem: Problem, overlap: bool, sample_weights: Array) -> Array:
    """Return two arms' inverse weights for many sets (B, n) of sampling weights at once.

    All sets start from the original fit and its Hessian. A set gets NaN if it does not converge
    quickly, or if its arms are separated.
    """
    design = propensity.logit_columns(problem)(problem.all_points())
    treated = propensity.treated_rows(problem)
    shares = problem.sample_weight / problem.sample_weight.sum()
    scores = _fit_multinomial(
        design, 1.0 * np.array([~treated, treated]), problem.sample_weight
    )[0]
    hessian = propensity.information(design, _curvature(scores, shares))
    inverse = np.tile(np.linalg.pinv(hessian, hermitian=True), (len(sample_weights), 1, 1))
    slopes = np.tile(shares * np.log(scores[1] / scores[0]) @ design, (len(sample_weights), 1))
    signed = design * np.where(treated, 1.0, -1.0)[:, None]
    odds = np.full(
        sample_weights.shape, np.nan
    )  # These are each row's odds of the arm that it is in.
    active = np.arange(len(sample_weights))
    replicate_shares = sample_weights / sample_weights.sum(axis=1, keepdims=True)
    step = 0 * slopes
    last_gradient = 0 * slopes
    with np.errstate(all="ignore"):
        for _ in range(BATCH_STEPS):
            trial_odds = np.exp(slopes @ signed.T)
            gradient = -(replicate_shares / (1 + trial_odds)) @ signed
            inverse = bfgs_update(inverse, step, gradient - last_gradient)
            step = -(inverse @ gradient[..., None])[..., 0]
            done = np.abs(step).max(axis=1) < BATCH_TOLERANCE
            odds[active[done]] = trial_odds[done]
            keep = ~done
            active = active[keep]
            replicate_shares = replicate_shares[keep]
            inverse = inverse[keep]
            slopes = (slopes + step)[keep]
            step = step[keep]
            last_gradient = gradient[keep]
            if not active.size:
                break
        odds[(odds > 1).all(axis=1)] = np.nan  # The arms are perfectly separated.
        if overlap:
            return 1 / (1 + odds)
        return 1 / odds + 1 if problem.focal is None else 1 / odds
