"""Weights from a logistic propensity score: what the methods that fit one share."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import (
    ArmWeights,
    Calibration,
    Problem,
    Propensity,
    Settings,
    Solution,
)
from mbpandas.weighting.solver.losses import LOSSES, tilted_ratio


def logit_design(problem: Problem) -> tuple[Array, Array]:
    """Return an intercept and orthonormal columns spanning the basis, and the treated mask."""
    shares = problem.base / problem.base.sum()
    centred = problem.all_points().centred(shares)
    eigenvalues, axes = centred.spectrum(shares)
    columns = centred.project(axes / np.sqrt(eigenvalues))
    treated = np.arange(len(shares)) >= problem.arms[1].start
    return np.vstack([np.ones(len(shares)), columns.T]).T, treated


def information(design: Array, curvature: Array) -> Array:
    """Return the Hessian for log odds that are linear in the design, in blocks by arm."""
    points, count = Points.of(design), len(curvature)
    # The off-diagonal blocks have negative weights throughout, which `gram` cannot take.
    return np.block(
        [
            [(1 if j == k else -1) * points.gram(np.abs(curvature[j, k])) for k in range(count)]
            for j in range(count)
        ]
    )


def separated(settings: Settings) -> InfeasibleError:
    """Return the error for arms that the covariates separate perfectly."""
    return InfeasibleError(
        f"method={settings.method!r} is infeasible: the covariates separate the arms, so the "
        f"propensity score has no finite estimate. Use {settings.switch_to_mb}, or fewer terms."
    )


def normalised(
    problem: Problem, weights: Array, sensitivity: Propensity, converged: bool
) -> Solution:
    """Return each arm's weights, with the sampling weights and a sum of 1."""
    solution = []
    for arm, rows in enumerate(problem.arms):
        if arm == problem.focal:
            solution.append(ArmWeights(problem.shares(arm)))
        else:
            raw = problem.base[rows] * weights[rows]
            solution.append(ArmWeights(raw / raw.sum(), sensitivity, converged=converged))
    return tuple(solution)


def from_odds(problem: Problem, arm: int, theta: Array, balanced: Array) -> ArmWeights:
    """Weight each row by its own part of the target, plus odds exp(θ'z) for the rest of it.

    The slopes of the ``balanced`` columns were chosen to fix those columns' gaps.
    """
    base, own = problem.base[problem.arms[arm]], problem.own_target(arm)
    scores = problem.points(arm).scores(theta)
    odds = base * np.exp(scores - scores.max())
    factor, floors = (1 - own.sum()) / odds.sum(), own / base
    odds *= factor
    ratio = None
    # In a subgroup, a row's own part does not follow from its covariates.
    if math.isclose(floors.min(), floors.max()):
        ratio = partial(
            tilted_ratio, LOSSES["entropy"], theta, 1 - scores.max(), factor, floor=floors[0]
        )
    sensitivity = Calibration(odds, 0.0, balanced) if balanced.size else None
    return ArmWeights(own + odds, sensitivity, theta, ratio=ratio)
