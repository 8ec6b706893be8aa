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
COSTLY, BFGS_STEPS = 20_000_000, 15
# Bootstrap replicates start near their solutions, so they get fewer steps and a looser
# tolerance.
BATCH_STEPS, BATCH_TOLERANCE = 25, 1e-8


def weigh(problem: Problem, settings: Settings, start: Solution | None = None) -> Solution:
    """Weight each row by the target's density over its own arm's."""
    columns, count = propensity.logit_columns(problem), len(problem.arms)
    design = columns(problem.all_points())
    member = np.repeat(np.eye(count), [rows.stop - rows.start for rows in problem.arms], axis=1)
    if design.shape[1] >= design.shape[0]:
        raise propensity.separated(settings)
    scores, fitted, solved = _fit_multinomial(design, member, problem.sample_weight)
    own = (scores * member).sum(axis=0)
    # If the fitted scores separate two arms perfectly, the log odds have no finite estimate.
    for a, b in zip(*np.triu_indices(count, 1), strict=True):
        first, second = problem.arms[a], problem.arms[b]
        if (own[first] > scores[b, first]).all() and (own[second] > scores[a, second]).all():
            raise propensity.separated(settings)
    density, slopes = (
        propensity.target_density(scores, problem.focal, settings.overlap),
        scores - member,
    )
    if settings.overlap:
        slopes = density / scores - member
    elif problem.focal is not None:
        slopes = np.eye(count)[problem.focal, :, None] - member
    residuals = problem.sample_weight * (member - scores)[1:]
    sensitivity = Propensity(
        design, residuals, _curvature(scores, problem.sample_weight), slopes[1:]
    )
    log_odds = partial(propensity.linear_log_odds, columns, fitted.reshape(count - 1, -1))
    return propensity.normalised(
        problem, density / own, sensitivity, solved, log_odds, settings.overlap
    )


def _curvature(scores: Array, base: Array) -> Array:
    rest = scores[1:]
    return base * rest * (np.eye(len(rest))[..., None] - rest[:, None])


def _fit_multinomial(design: Array, member: Array, base: Array) -> tuple[Array, Array, bool]:
    """Return each arm's probabilities (arms, n) and the slopes, by damped Newton steps."""
    shares = base / base.sum()

    def at(slopes: Array) -> tuple[float, Array, Array]:
        logits = np.zeros(member.shape)
        np.clip(slopes.reshape(len(member) - 1, -1) @ design.T, -300, 300, out=logits[1:])
        scores = np.exp(logits)
        total = scores.sum(axis=0)
        scores /= total
        value = shares @ np.log(total) - np.vdot(logits[1:], observed)
        return float(value), ((scores[1:] * shares - observed) @ design).ravel(), scores

    observed, sizes = member[1:] * shares, member @ shares
    slopes: Array = np.zeros((len(observed), design.shape[1]))
    slopes[:, 0] = np.log(sizes[1:] / sizes[0])
    slopes, costly = slopes.ravel(), design.size * design.shape[1] > COSTLY
    value, gradient, scores = at(slopes)
    for count in range(MAX_STEPS):
        if np.abs(gradient).max() < TOLERANCE * sizes.min():
            return scores, slopes, True
        if not count:  # The design's columns are orthonormal.
            spread = np.diag(sizes[1:]) - np.outer(sizes[1:], sizes[1:])
            inverse = np.kron(np.linalg.inv(spread), np.eye(design.shape[1]))
        elif not costly or count >= BFGS_STEPS:
            hessian = propensity.information(design, _curvature(scores, shares))
            inverse = np.linalg.pinv(hessian, 1e-15, hermitian=True)
        step = -inverse @ gradient
        for length in 0.5 ** np.arange(40):
            trial_value, trial_gradient, trial_scores = at(slopes + length * step)
            if trial_value <= value + ARMIJO * length * (gradient @ step) + 1e-13:
                break
        inverse = bfgs_update(inverse, length * step, trial_gradient - gradient)
        slopes, value, gradient, scores = (
            slopes + length * step,
            trial_value,
            trial_gradient,
            trial_scores,
        )
    return scores, slopes, False


def batch_weights(problem: Problem, overlap: bool, bases: Array) -> Array:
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
    inverse = np.tile(np.linalg.pinv(hessian, hermitian=True), (len(bases), 1, 1))
    slopes = np.tile(shares * np.log(scores[1] / scores[0]) @ design, (len(bases), 1))
    signed = design * np.where(treated, 1.0, -1.0)[:, None]
    odds, active = np.full(bases.shape, np.nan), np.arange(len(bases))  # of a row's own arm
    masses, step, before = bases / bases.sum(axis=1, keepdims=True), 0 * slopes, 0 * slopes
    with np.errstate(all="ignore"):
        for _ in range(BATCH_STEPS):
            own = np.exp(slopes @ signed.T)
            gradient = -(masses / (1 + own)) @ signed
            inverse = bfgs_update(inverse, step, gradient - before)
            step = -(inverse @ gradient[..., None])[..., 0]
            keep = ~(np.abs(step).max(axis=1) < BATCH_TOLERANCE)
            odds[active[~keep]] = own[~keep]
            active, masses, inverse = (active[keep], masses[keep], inverse[keep])
            slopes, step, before = ((slopes + step)[keep], step[keep], gradient[keep])
            if not active.size:
                break
        odds[(odds > 1).all(axis=1)] = np.nan  # The arms are perfectly separated.
        return 1 / (1 + odds) if overlap else 1 / odds + (problem.focal is None)
