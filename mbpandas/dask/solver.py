"""Solve each arm's dual problem with the in-memory solver, summing over partitions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import Coordinates
from mbpandas.dask.passes import Largest, Passes, Sums
from mbpandas.dask.reading.moments import FrameMoments
from mbpandas.dask.shared_passes import SharedPasses
from mbpandas.inference.arm import ArmRows
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.metric import diagonal_root, inverse_root
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.problem import ArmWeights, Problem, Settings, build_problem
from mbpandas.weighting.solver.dual import Dual, Iterate, add_penalty_hessian, norm
from mbpandas.weighting.solver.hull import nearest_gap
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.solver.newton import converged, solve

# The distance to an arm's convex hull is refined in at most this many passes.
HULL_PASSES = 20


def arm_covariances(moments: FrameMoments) -> Array:
    """Return each arm's unbiased covariance of the basis, exactly 0 for a constant column."""
    sample = moments.design.sample
    covariances = []
    for arm, rows in zip(moments.arms, sample.arms, strict=True):
        varies = np.ptp(sample.basis[rows], axis=0) > 0
        bessel = 1 - 1 / arm.effective
        covariances.append(
            arm.scatter.cov[:-1, :-1]
            * np.outer(varies, varies)
            / (bessel if bessel > 0 else np.inf)
        )
    return np.array(covariances)


def frame_problem(moments: FrameMoments, focal: int | None) -> tuple[Problem, Array]:
    """Return the problem on the sample of rows, with the whole frame's target and scale."""
    plain, constant = build_problem(moments.design.sample, focal)
    scatters = [arm.scatter for arm in moments.arms]
    target_scatter = reduce(add, scatters) if focal is None else scatters[focal]
    target = target_scatter.means[:-1] if plain.external is None else plain.target
    means = np.array([*(scatter.means[:-1] for scatter in scatters), target])
    scale = diagonal_root(means, arm_covariances(moments).diagonal(axis1=1, axis2=2))
    return replace(plain, target=target, scale=scale), constant


def summed_root(moments: FrameMoments, scale: Array) -> Array:
    """Return the square root of the full metric, the inverse of the pooled covariance."""
    correlations = arm_covariances(moments).mean(axis=0) * scale * scale[:, None]
    return inverse_root(*positive_spectrum(correlations), scale)


@dataclass(frozen=True, eq=False)
class SummedDual:
    """An `Objective` whose every evaluation is a sum over the frame."""

    total: Callable[[Callable[[ArmRows], Sums]], Sums]
    loss: str
    radius: float
    columns: int
    idle_value: float
    known: dict[bytes, Sums] = field(default_factory=dict)
    wide: bool = False
    sketch_size: int = 0

    def at(self, theta: Array) -> Iterate:
        key = theta.tobytes()
        if key not in self.known:
            self.known[key] = self.total(partial(_evaluate, self.loss, theta))
        sums = self.known[key]
        length = norm(theta)
        gradient = sums["gradient"] + self.radius / (length or math.inf) * theta
        value = sums["value"] + self.radius * length
        return Iterate(
            theta, value, gradient, np.empty(0), sums["mass"], sums["top"].value, self.radius
        )

    def hessian(self, point: Iterate, sample_size: int | None = None) -> Array:
        return add_penalty_hessian(
            self.known[point.theta.tobytes()]["hessian"].copy(), point.theta, self.radius
        )


def _evaluate(loss: str, theta: Array, rows: ArmRows) -> Sums:
    dual = Dual(rows.points, rows.sample_weight, LOSSES[loss])
    point = dual.at(theta)
    return {
        "value": point.value,
        "gradient": point.gradient,
        "mass": point.mass,
        "top": Largest(point.top_score),
        "hessian": rows.points.gram(rows.sample_weight * dual.loss.slope(point.weights)),
    }


def _solve_all(
    moments: FrameMoments,
    coordinates: Coordinates,
    arms: list[int],
    radius: float,
    passes: Passes,
) -> dict[int, Iterate]:
    """Solve each arm on the whole frame, starting from its solution on the sampled rows."""
    sample = moments.design.sample
    shared = SharedPasses(passes, coordinates)

    def on_frame(arm: int, pilot: Dual, start: Iterate) -> Iterate:
        total = partial(shared.total, [arm])
        dual = SummedDual(total, coordinates.loss, radius, pilot.columns, pilot.idle_value)
        return solve(dual, start.theta if converged(start) or start.proves_infeasible else None)

    steps = []
    for arm in arms:
        rows = sample.arms[arm]
        mass = moments.arms[arm].scatter.mass
        sample_weight = sample.sample_weight[rows] * (mass / sample.sample_weight[rows].sum())
        pilot = Dual(
            coordinates.points(sample.basis[rows]),
            sample_weight,
            LOSSES[coordinates.loss],
            radius,
        )
        steps.append(partial(on_frame, arm, pilot, solve(pilot)))
    return dict(zip(arms, shared.run(steps), strict=True))


def solve_arms(
    moments: FrameMoments,
    plain: Problem,
    coordinates: Coordinates,
    settings: Settings,
    passes: Passes,
) -> tuple[Coordinates, tuple[ArmWeights, ...]]:
    """Return the coordinates with θ filled in, and each arm's weights on the sampled rows."""
    delta = 0.0 if settings.method == "ebal" else settings.deltas[0]
    iterates = _solve_all(moments, coordinates, plain.reweighted, math.sqrt(delta), passes)
    loss = LOSSES[coordinates.loss]
    solved = {}
    solution = []
    for arm, rows in enumerate(plain.arms):
        z = coordinates.points(plain.features[rows])
        if arm == plain.focal:
            solved[arm] = (
                np.zeros(z.shape[1]),
                moments.arms[arm].scatter.mass * loss.conjugate(np.zeros(1))[1][0],
            )
            solution.append(ArmWeights(plain.shares(arm)))
            continue
        if not (delta or converged(iterates[arm])):
            least = _least_gmim(z.dense(), coordinates, arm, passes)
            raise mb.infeasible(least, plain.arm_names[arm], "Exact balance")
        solved[arm] = iterates[arm].theta, iterates[arm].mass
        weights = plain.shares(arm) * loss.conjugate(z.scores(iterates[arm].theta))[1]
        weights /= weights.sum() or 1.0
        # The slopes equal the weights only for the entropy loss, and callers test with `is`.
        slopes = weights if coordinates.loss == "entropy" else weights.copy()
        solution.append(mb.solution_at(iterates[arm], delta, weights, slopes))
    return replace(coordinates, solved=solved), tuple(solution)


def _least_gmim(z: Array, coordinates: Coordinates, arm: int, passes: Passes) -> float:
    """Return the least attainable GMIM: the squared distance to the arm's convex hull.

    The search starts from the sampled rows ``z``. Each pass adds rows that bring the hull
    closer to the target.
    """
    for _ in range(HULL_PASSES):
        gap = nearest_gap(Points.of(z))
        nearest = np.vstack(passes(partial(_nearest_rows, coordinates, arm, gap))["rows"])
        if (nearest @ gap).min() >= (1 - 1e-6) * (gap @ gap) - 1e-20:
            break
        z = np.vstack([z, nearest])
    return float(gap @ gap)


def _nearest_rows(coordinates: Coordinates, arm: int, gap: Array, part: pd.DataFrame) -> Sums:
    rows = coordinates(part).get(arm)
    if rows is None:
        return {}
    nearest = np.argsort(rows.points.scores(gap))[: len(gap) + 1]
    return {"rows": [rows.points.take(nearest).dense()]}
