"""Refit over a grid of the balance tolerance δ, starting from earlier solutions."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from mbpandas.errors import BalancingError, InfeasibleError
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.options import check_deltas
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.means import estimate_bias
from mbpandas.utils.memo import cached_property
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.methods.mb import arm_dual, idle_radius
from mbpandas.weighting.problem import DEFAULT_DELTA, Solution
from mbpandas.weighting.strata import Weighting, fit_weights, refit_weights

# To save time on at least this many rows, the last sampling variance that was computed is
# reused if no weight has changed by more than this fraction.
REUSE_MIN_ROWS, REUSE_RTOL = 100_000, 0.005

# The weights change most in this many powers of ten at the top, so the grid is finer there.
DENSE_DECADES = 4


@dataclass(frozen=True, eq=False)
class _UpdatedFit(Fit):
    """A fit whose estimates were updated from those of a fit with nearly the same weights."""

    known: Estimates | None = None

    @cached_property
    def estimates(self) -> Estimates:
        return cast(Estimates, self.known)


def fits_along_path(fit: Fit, deltas: Any) -> Iterator[tuple[float, Fit | None]]:
    """Yield each δ, largest first, with its fit, or with None where it is infeasible."""
    options, method = fit.options, fit.options.settings.method
    if "delta" not in METHODS[method].options:
        raise BalancingError(
            f"method={method!r} has no delta. Use {options.settings.switch_to_mb} for a path."
        )
    grid = usual_grid(fit.weighting) if deltas is None else check_deltas("deltas", deltas)
    # Starting values are interpolated from these (√δ, solution) pairs, at first the fit's own.
    seen = [(math.sqrt(options.settings.deltas[-1]), fit.weighting.solution)]
    last: Fit | None = None
    for delta in grid:
        settings = replace(
            fit.weighting.settings, deltas=(delta,), max_gmim=None, min_ess=None, slack=None
        )
        try:
            if fit.weighting.strata:
                weighting = fit_weights(fit.design.sample, options.focal, settings)
            else:
                weighting = refit_weights(
                    fit.weighting, settings, _warm_start(seen, math.sqrt(delta))
                )
        except InfeasibleError:
            yield delta, None
            continue
        seen = [seen[0], *seen[1:][-1:], (math.sqrt(delta), weighting.solution)]
        own = replace(options, settings=settings)
        if known := last and _updated_estimates(last, weighting):
            yield delta, _UpdatedFit(fit.design, own, weighting, known=known)
        else:
            yield delta, (last := Fit(fit.design, own, weighting))


def _warm_start(seen: list[tuple[float, Solution]], radius: float) -> Solution:
    """Interpolate starting values for each arm's θ in √δ. The solver discards poor ones."""
    known = dict(seen)
    coefficients = [math.prod((radius - b) / (a - b) for b in known if b != a) for a in known]
    return tuple(
        arms[0]
        if arms[0].theta is None
        else replace(arms[0], theta=np.dot(coefficients, [a.theta for a in arms]))
        for arms in zip(*known.values(), strict=True)
    )


def _updated_estimates(last: Fit, weighting: Weighting) -> Estimates | None:
    """Update the last fit's estimates for these weights, or return None if that is unsafe."""
    old, new = last.weighting.weights, weighting.weights
    if (
        len(old) < REUSE_MIN_ROWS
        or not last.has_outcome
        or last.response.risk
        or last.options.augment
    ):
        return None
    if last.constant is not None or not (np.abs(new - old) <= REUSE_RTOL * old).all():
        return None
    known, matrix = last.estimates, last.parameters.matrix
    known = replace(
        known, values=matrix @ [new[r] @ last.outcome[r] for r in last.design.sample.arms]
    )
    if (dof := known.dof) is None:
        return known
    # The default covariance sums the arms' variances, the target's and the squared bias. Only
    # the last part is recomputed.
    arms = estimate_bias(weighting, last.response)
    variances = dof.parts[:-2].sum(axis=0).diagonal()[-len(arms) :]
    bias = matrix @ np.where(arms**2 > constants.NEGLIGIBLE_BIAS**2 * variances, arms, 0.0)
    parts = np.array([*dof.parts[:-1], np.outer(bias, bias)])
    return replace(
        known,
        cov=known.cov - dof.parts[-1] + parts[-1],
        dof=replace(dof, parts=parts),
    )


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
