"""The just-identified covariate balancing propensity score."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mbpandas.weighting.methods import ebal, propensity
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Problem, Propensity, Settings, Solution
from mbpandas.weighting.solver.dual import Dual
from mbpandas.weighting.solver.losses import LOSSES, MAX_EXPONENT
from mbpandas.weighting.solver.newton import converged, solve


def weigh(problem: Problem, settings: Settings, start: Solution | None = None) -> Solution:
    """Fit the logistic propensity score whose inverse weights equalise two arms' totals."""
    if problem.focal is not None:
        # For the ATT and ATC these equations are those of entropy balancing.
        focal = ArmWeights(problem.shares(problem.focal))
        reweighted = ebal.weigh_arm(problem, 1 - problem.focal, settings)
        return (focal, reweighted) if problem.focal == 0 else (reweighted, focal)

    # With u = -x for the treated and x for the controls, the equations are
    # Σ q (1 + exp(θ'u)) u = 0: an entropy dual. Scaling q by e turns exp(η - 1) into exp(η).
    columns = propensity.logit_columns(problem)
    treated = propensity.treated_rows(problem)
    design = columns(problem.all_points())
    sign = np.where(treated, -1.0, 1.0)
    signed = design * sign[:, None]
    linear = problem.sample_weight @ signed
    point = solve(
        Dual(Points.of(signed), math.e * problem.sample_weight, LOSSES["entropy"], 0, linear)
    )
    if not converged(point):
        raise propensity.separated(settings)
    # These are each row's odds of being in the other arm.
    odds = np.exp(np.minimum(signed @ point.theta, MAX_EXPONENT))
    score = -problem.sample_weight * sign * (1 + odds)
    curvature = problem.sample_weight * odds
    log_slopes = sign * odds / (1 + odds)
    sensitivity = Propensity(design, score[None], curvature[None, None], log_slopes[None])
    log_odds = partial(propensity.linear_log_odds, columns, point.theta[None])
    return propensity.normalised(problem, 1 + odds, sensitivity, True, log_odds)
