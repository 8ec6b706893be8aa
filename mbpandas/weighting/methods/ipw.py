"""Inverse probability weighting with statsmodels' logistic regression."""

from __future__ import annotations

import warnings

import numpy as np

from mbpandas.weighting.methods import propensity
from mbpandas.weighting.problem import Problem, Settings, Solution


def weigh(problem: Problem, settings: Settings, start: Solution | None = None) -> Solution:
    """Weight two arms by a maximum-likelihood propensity score."""
    from statsmodels.genmod.families import Binomial
    from statsmodels.genmod.generalized_linear_model import GLM

    design, treated = propensity.logit_design(problem)
    if design.shape[1] >= design.shape[0]:
        raise propensity.separated("ipw")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # Separation is judged and reported below.
        model = GLM(treated * 1.0, design, family=Binomial(), var_weights=problem.base)
        fitted = model.fit(tol=1e-10)
    odds = propensity.odds_against(design @ fitted.params, treated)
    if (odds < 1).all():
        raise propensity.separated("ipw")
    other = odds / (1 + odds)
    score, curvature = np.where(treated, other, -other), other * (1 - other)
    return propensity.inverse_weights(
        problem, design, treated, odds, score, curvature, bool(fitted.converged)
    )
