"""Inverse probability weighting, with a maximum-likelihood logistic score."""

from __future__ import annotations

import numpy as np

from mbpandas.weighting.methods import propensity
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import Problem, Settings, Solution
from mbpandas.weighting.solver.dual import Dual
from mbpandas.weighting.solver.losses import Logistic
from mbpandas.weighting.solver.newton import converged, solve


def weigh(problem: Problem, settings: Settings, start: Solution | None = None) -> Solution:
    """Weight two arms by the inverse of their propensity scores."""
    design, treated = propensity.logit_design(problem)
    if design.shape[1] >= design.shape[0]:
        raise propensity.separated("ipw")
    # With u = -x for the treated and x for the controls, the deviance is Σ q log(1 + exp(θ'u)).
    signed = design * np.where(treated, -1.0, 1.0)[:, None]
    point = solve(Dual(Points.of(signed), problem.base, Logistic()))
    odds = propensity.odds_against(design @ point.theta, treated)
    if (odds < 1).all():
        raise propensity.separated("ipw")
    other = odds / (1 + odds)
    score, curvature = np.where(treated, other, -other), other * (1 - other)
    return propensity.inverse_weights(
        problem, design, treated, odds, score, curvature, converged(point)
    )
