"""The default grid of δ for `path()`, from uniform weights down to the default δ."""

from __future__ import annotations

import math

from mbpandas.weighting.methods.mb import arm_dual, idle_radius
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.strata import Weighting

# The weights change most in this many powers of ten at the top, so the grid is finer there.
DENSE_DECADES = 4


def usual_grid(weighting: Weighting) -> list[float]:
    """Return δ in decreasing order: two values per power of ten at first, then one."""
    radius = math.sqrt(DEFAULT_DELTA)
    for part in weighting.parts:
        own = part.weighting
        for arm in own.problem.reweighted:
            dual = arm_dual(own.problem, arm, own.settings, own.solution[arm].selected)
            radius = max(radius, idle_radius(dual))
    top, bottom = math.ceil(2 * math.log10(radius)), round(math.log10(DEFAULT_DELTA))
    grid = [float(f"1e{power}") for power in range(bottom, top + 1)]
    grid += [float(f"3e{power}") for power in range(max(top - DENSE_DECADES, bottom), top)]
    return sorted(grid, reverse=True)
