"""Weights from a logistic propensity score: what `ipw` and `cbps` share."""

from __future__ import annotations

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.sample import Array
from mbpandas.weighting.problem import ArmWeights, Problem, Propensity, Solution
from mbpandas.weighting.solver.losses import MAX_EXPONENT


def logit_design(problem: Problem) -> tuple[Array, Array]:
    """Return an intercept with orthonormal columns that span the basis, and T."""
    shares = problem.base / problem.base.sum()
    centred = problem.all_points().centred(shares)
    eigenvalues, axes = centred.spectrum(shares)
    columns = centred.project(axes / np.sqrt(eigenvalues))
    treated = np.arange(len(shares)) >= problem.arms[1].start
    return np.column_stack([np.ones(len(shares)), columns]), treated


def odds_against(log_odds: Array, treated: Array) -> Array:
    """Return each row's odds of being in the other arm."""
    return np.exp(np.minimum(np.where(treated, -log_odds, log_odds), MAX_EXPONENT))


def separated(method: str) -> InfeasibleError:
    """Return the error for arms that the covariates tell apart."""
    return InfeasibleError(
        f"method={method!r} is infeasible: the covariates separate the arms, so the "
        "propensity score has no finite estimate. Use method='mb', or fewer terms."
    )


def inverse_weights(
    problem: Problem,
    design: Array,
    treated: Array,
    odds: Array,
    score: Array,
    curvature: Array,
    converged: bool = True,
) -> Solution:
    """Return normalised weights: 1 / P(own arm) for the ATE, else the odds."""
    weights = 1 + odds if problem.focal is None else odds
    log_slopes = np.where(treated, -1.0, 1.0)
    if problem.focal is None:
        log_slopes *= odds / weights
    sensitivity = Propensity(design, problem.base * score, problem.base * curvature, log_slopes)
    solution = []
    for arm, rows in enumerate(problem.arms):
        if arm == problem.focal:
            solution.append(ArmWeights(problem.shares(arm)))
        else:
            raw = problem.base[rows] * weights[rows]
            solution.append(ArmWeights(raw / raw.sum(), sensitivity, converged=converged))
    return tuple(solution)
