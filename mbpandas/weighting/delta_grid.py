"""The default grid of δ for `path()`, from uniform weights down to the default δ."""

from __future__ import annotations

import math

from mbpandas.weighting.methods.mb import idle_radius
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.strata import Weighting

# The weights change most in this many powers of ten at the top, so the grid is finer there.
DENSE_DECADES = 4


def usual_grid(weighting: Weighting) -> list[float]:
    """Return δ in decreasing order: two values per power of ten at first, then one."""
    loss, radius = LOSSES[weighting.settings.loss], math.sqrt(DEFAULT_DELTA)
    for part in weighting.parts:
        problem = part.weighting.problem
        for arm in problem.reweighted:
            points = problem.points(arm).select(part.weighting.solution[arm].selected)
            radius = max(radius, idle_radius(points, problem.base[problem.arms[arm]], loss))
    top, bottom = math.ceil(2 * math.log10(radius)), round(math.log10(DEFAULT_DELTA))
    grid = [float(f"1e{power}") for power in range(bottom, top + 1)]
    grid += [float(f"3e{power}") for power in range(max(top - DENSE_DECADES, bottom), top)]
    return sorted(grid, reverse=True)
