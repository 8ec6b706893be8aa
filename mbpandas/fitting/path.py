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

# The weights change most in this many powers of ten at the top, so the grid is finer there.
DENSE_DECADES = 4
# To save time on at least this many rows, the last sampling variance that was computed is
# reused if no weight has changed by more than this fraction.
REUSE_MIN_ROWS, REUSE_RTOL = 100_000, 0.005


@dataclass(frozen=True, eq=False)
class _UpdatedFit(Fit):
    """A fit whose estimates were updated from those of a fit with nearly the same weights."""

    known: Estimates | None = None

    @cached_property
    def estimates(self) -> Estimates:
        return cast(Estimates, self.known)


def fits_along_path(fit: Fit, deltas: Any) -> Iterator[tuple[float, Fit | None]]:
    """Yield each δ, largest first, with its fit, or with None where it is infeasible."""
    options = fit.options
    method = fit.options.settings.method
    if "delta" not in METHODS[method].options:
        raise BalancingError(
            f"method={method!r} has no delta. Use {options.settings.switch_to_mb} for a path."
        )
    grid = _default_grid(fit.weighting) if deltas is None else check_deltas("deltas", deltas)
    # Starting values are interpolated from these (√δ, solution) pairs, at first the fit's own.
    solutions = [(math.sqrt(options.settings.deltas[-1]), fit.weighting.solution)]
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
                    fit.weighting, settings, _warm_start(solutions, math.sqrt(delta))
                )
        except InfeasibleError:
            yield delta, None
            continue
        # The fit's own solution is kept, with the latest two on the path.
        solutions = [solutions[0], *solutions[1:][-1:], (math.sqrt(delta), weighting.solution)]
        step_options = replace(options, settings=settings)
        estimates = None if last is None else _updated_estimates(last, weighting)
        if estimates is None:
            last = Fit(fit.design, step_options, weighting)
            yield delta, last
        else:
            yield delta, _UpdatedFit(fit.design, step_options, weighting, known=estimates)


def _default_grid(weighting: Weighting) -> list[float]:
    """Return the default grid of δ, from uniform weights down to the default δ.

    It has two values per power of ten at first, then one.
    """
    radius = math.sqrt(DEFAULT_DELTA)
    for part in weighting.parts:
        stratum = part.weighting
        for arm in stratum.problem.reweighted:
            selected = stratum.solution[arm].selected
            dual = arm_dual(stratum.problem, arm, stratum.settings, selected)
            radius = max(radius, idle_radius(dual))
    top = math.ceil(2 * math.log10(radius))
    bottom = round(math.log10(DEFAULT_DELTA))
    grid = [float(f"1e{power}") for power in range(bottom, top + 1)]
    grid += [float(f"3e{power}") for power in range(max(top - DENSE_DECADES, bottom), top)]
    return sorted(grid, reverse=True)


def _warm_start(solutions: list[tuple[float, Solution]], radius: float) -> Solution:
    """Interpolate starting values for each arm's θ in √δ. The solver discards poor ones."""
    by_radius = dict(solutions)
    lagrange_weights = [
        math.prod((radius - b) / (a - b) for b in by_radius if b != a) for a in by_radius
    ]
    starts = []
    for arm_solutions in zip(*by_radius.values(), strict=True):
        start = arm_solutions[0]
        if start.theta is not None:
            thetas = [solution.theta for solution in arm_solutions]
            start = replace(start, theta=np.dot(lagrange_weights, thetas))
        starts.append(start)
    return tuple(starts)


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
    estimates = last.estimates
    matrix = last.parameters.matrix
    estimates = replace(
        estimates,
        values=matrix @ [new[rows] @ last.outcome[rows] for rows in last.design.sample.arms],
    )
    dof = estimates.dof
    if dof is None:
        return estimates
    if len(dof.parts) > len(weighting.plain.reweighted) + 2:
        return None  # A pooled variance follows the bias among the parts.
    # The default covariance sums the arms' variances, the target's and the squared bias. Only
    # the last part is recomputed.
    arm_biases = estimate_bias(weighting, last.response)
    variances = dof.parts[:-2].sum(axis=0).diagonal()[-len(arm_biases) :]
    bias = matrix @ np.where(
        arm_biases**2 > constants.NEGLIGIBLE_BIAS**2 * variances, arm_biases, 0.0
    )
    parts = np.array([*dof.parts[:-1], np.outer(bias, bias)])
    return replace(
        estimates,
        cov=estimates.cov - dof.parts[-1] + parts[-1],
        dof=replace(dof, parts=parts),
        bias=bias,
    )
