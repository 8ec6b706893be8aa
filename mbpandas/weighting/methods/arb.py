"""Approximate residual balancing (Athey, Imbens and Wager 2018).

The weights minimise Σp² + max_k g_k² over the simplex, which is that paper's ζ = ½. They
reweight the residuals of an elastic net, so the estimate is always augmented.
"""

from __future__ import annotations

from dataclasses import replace

from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.mdabw import least_dispersed
from mbpandas.weighting.problem import ArmWeights, LassoModel, Problem, Settings

MIXING = 0.9


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Trade one arm's largest gap against its weights' variance."""
    price = 1 / problem.sample_weight[problem.arms[arm]].sum()
    arm_weights = least_dispersed(problem, arm, 0.0, price)
    return replace(arm_weights, lasso=LassoModel(problem.shares(arm), MIXING))
