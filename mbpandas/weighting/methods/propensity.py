"""Weights from a logistic propensity score: what `ipw` and `cbps` share."""

from __future__ import annotations

import numpy as np

from mbpandas.errors import InfeasibleError
from mbpandas.sample import Array
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Problem, Propensity, Settings, Solution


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
