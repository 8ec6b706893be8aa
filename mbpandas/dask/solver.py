"""The arms' duals as sums over partitions, for the one solver.

Passes are what cost, so the arms share them. Each arm's solver runs until it needs a value
that is not known. One pass then finds those of all arms, and the solvers run again from
their start, which on known values costs next to nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.passes import Largest, Passes, Sums
from mbpandas.dask.reading.moments import FrameMoments
from mbpandas.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.metric import diagonal_root, inverse_root
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.problem import ArmWeights, Problem, Settings, build_problem
from mbpandas.weighting.solver.dual import Dual, Iterate, bent, norm
from mbpandas.weighting.solver.hull import nearest_gap
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.solver.newton import converged, solve

HULL_PASSES = 20


def arm_covariances(moments: FrameMoments) -> Array:
    """Return each arm's unbiased covariance of the basis, exactly 0 for a constant column."""
    sample, found = moments.design.sample, []
    for arm, rows in zip(moments.arms, sample.arms, strict=True):
        varies, spare = np.ptp(sample.basis[rows], axis=0) > 0, 1 - 1 / arm.effective
        found.append(
            arm.scatter.cov[:-1, :-1]
            * np.outer(varies, varies)
            / (spare if spare > 0 else np.inf)
        )
    return np.array(found)


def frame_problem(moments: FrameMoments, focal: int | None) -> tuple[Problem, Array]:
    """Return `build_problem` of the sample, with the whole frame's target and scale."""
    plain, constant = build_problem(moments.design.sample, focal)
    scatters = [arm.scatter for arm in moments.arms]
    own = reduce(add, scatters) if focal is None else scatters[focal]
    target = own.means[:-1] if plain.external is None else plain.target
    means = np.array([*(scatter.means[:-1] for scatter in scatters), target])
    scale = diagonal_root(means, arm_covariances(moments).diagonal(axis1=1, axis2=2))
    return replace(plain, target=target, scale=scale), constant


def summed_root(moments: FrameMoments, scale: Array) -> Array:
    """Return the root of the full metric."""
    correlations = arm_covariances(moments).mean(axis=0) * scale * scale[:, None]
    return inverse_root(*positive_spectrum(correlations), scale)


class _Unknown(Exception):
    """Stops a solver at a θ that the next pass is to evaluate."""


@dataclass(frozen=True, eq=False)
class SummedDual:
    """An `Objective` that knows the sums at the θ of earlier passes."""

    radius: float
    columns: int
    idle_value: float
    known: dict[bytes, Sums] = field(default_factory=dict)
    wide: bool = False
    sketch_size: int = 0

    def at(self, theta: Array) -> Iterate:
        if (sums := self.known.get(theta.tobytes())) is None:
            raise _Unknown(theta)
        length = norm(theta)
        gradient = sums["gradient"] + self.radius / (length or math.inf) * theta
        value = sums["value"] + self.radius * length
        return Iterate(
            theta, value, gradient, np.empty(0), sums["mass"], sums["top"].value, self.radius
        )

    def hessian(self, point: Iterate, sample_size: int | None = None) -> Array:
        return bent(
            self.known[point.theta.tobytes()]["hessian"].copy(), point.theta, self.radius
        )


def _evaluate(coordinates: Coordinates, thetas: dict[int, Array], part: pd.DataFrame) -> Sums:
    sums = {}
    for arm, rows in coordinates(part).items():
        if arm in thetas:
            dual = Dual(rows.points, rows.base, LOSSES[coordinates.loss])
            point = dual.at(thetas[arm])
            sums[arm] = {
                "value": point.value,
                "gradient": point.gradient,
                "mass": point.mass,
                "top": Largest(point.top_score),
                "hessian": rows.points.gram(rows.base * dual.loss.slope(point.weights)),
            }
    return sums


def _solve_all(
    moments: FrameMoments,
    coordinates: Coordinates,
    arms: list[int],
    radius: float,
    passes: Passes,
) -> dict[int, Iterate]:
    sample, loss = moments.design.sample, LOSSES[coordinates.loss]
    duals, starts, found = {}, {}, dict[int, Iterate]()
    for arm in arms:
        rows, mass = sample.arms[arm], moments.arms[arm].scatter.mass
        base = sample.base[rows] * (mass / sample.base[rows].sum())
        small = Dual(coordinates.points(sample.basis[rows]), base, loss, radius)
        point = solve(small)
        duals[arm] = SummedDual(radius, small.columns, small.idle_value)
        starts[arm] = point.theta if converged(point) or point.refutes else None
    while len(found) < len(arms):
        wanted = {}
        for arm in set(arms) - set(found):
            try:
                found[arm] = solve(duals[arm], starts[arm])
            except _Unknown as unknown:
                wanted[arm] = unknown.args[0]
        for arm, sums in (
            passes(partial(_evaluate, coordinates, wanted)).items() if wanted else ()
        ):
            duals[arm].known[wanted[arm].tobytes()] = sums
    return found


def solve_arms(
    moments: FrameMoments,
    plain: Problem,
    coordinates: Coordinates,
    settings: Settings,
    passes: Passes,
) -> tuple[Coordinates, tuple[ArmWeights, ...]]:
    """Return the space with its weights, and each arm's solution on the sample's rows."""
    delta = 0.0 if settings.method == "ebal" else settings.deltas[0]
    points = _solve_all(moments, coordinates, plain.reweighted, math.sqrt(delta), passes)
    loss, solved, solution = LOSSES[coordinates.loss], {}, []
    for arm, rows in enumerate(plain.arms):
        z = coordinates.points(plain.features[rows])
        if arm == plain.focal:
            solved[arm] = (
                np.zeros(z.shape[1]),
                moments.arms[arm].scatter.mass * loss.conjugate(np.zeros(1))[1][0],
            )
            solution.append(ArmWeights(plain.shares(arm)))
            continue
        if not (delta or converged(points[arm])):
            least = _least_gmim(z.dense(), coordinates, arm, passes)
            raise mb.infeasible(least, plain.arm_names[arm], "Exact balance")
        solved[arm] = points[arm].theta, points[arm].mass
        weights = plain.shares(arm) * loss.conjugate(z.scores(points[arm].theta))[1]
        weights /= weights.sum() or 1.0
        solution.append(mb.solution_at(points[arm], delta, weights, weights))
    return replace(coordinates, solved=solved), tuple(solution)


def _least_gmim(z: Array, coordinates: Coordinates, arm: int, passes: Passes) -> float:
    """Find the hull's nearest point from the rows ``z``, and any that come nearer."""
    for _ in range(HULL_PASSES):
        gap = nearest_gap(Points.of(z))
        found = np.vstack(passes(partial(_nearest_rows, coordinates, arm, gap))["rows"])
        if (found @ gap).min() >= (1 - 1e-6) * (gap @ gap) - 1e-20:
            break
        z = np.vstack([z, found])
    return float(gap @ gap)


def _nearest_rows(coordinates: Coordinates, arm: int, gap: Array, part: pd.DataFrame) -> Sums:
    if not (rows := coordinates(part).get(arm)):
        return {}
    return {
        "rows": [rows.points.take(np.argsort(rows.points.scores(gap))[: len(gap) + 1]).dense()]
    }
