"""Kernel balancing of a Sobolev space (Wong and Chan 2018).

Let b be an arm's gaps in the kernel's eigenfunctions, before its weights are normalised,
and D hold λ₁ over their eigenvalues. The weights w ≥ 1 minimise the largest eigenvalue of
bb' - D, plus λ₂ mean(T w²). The 1 is a row's own part of the target.

With D shifted to a least entry of 0, that eigenvalue is the largest 2v'b - τ - v'Dv / τ over
τ ≥ ‖v‖². So the dual is smooth, and the weights are max(1, θ'φ) with θ = -v / λ₂.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.landmarks import LANDMARKS, choose_landmarks, nystrom, standardised
from mbpandas.weighting.methods.mb import gmim
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.problem import ArmWeights, Problem, Settings
from mbpandas.weighting.solver.dual import Iterate
from mbpandas.weighting.solver.newton import converged, descend

# λ₁ goes down this grid, for a kernel whose largest eigenvalue is 1.
SMOOTHNESS = np.logspace(-1, -6, 11)
# λ₂ is this multiple of λ₁.
EVENNESS = 0.01


def expand(problem: Problem, settings: Settings) -> Problem:
    """Return the problem on the leading eigenfunctions, scaled by their eigenvalues' roots."""
    points = standardised(problem)
    low = problem.features.min(axis=0)
    spans = problem.features.max(axis=0) - low
    in_unit_cube = Points(problem.features, low, 1 / np.where(spans > 0, spans, np.inf))
    landmarks = choose_landmarks(problem, points, settings)
    raw_landmarks = landmarks / np.where(points.scale > 0, points.scale, 1) + points.center
    expanded = nystrom(
        problem, in_unit_cube, replace(in_unit_cube, values=raw_landmarks).dense(), sobolev
    )
    features = Points.of(expanded.features)
    eigenvalues, axes = positive_spectrum(
        features.gram(problem.sample_weight / problem.sample_weight.sum())
    )
    max_functions = settings.n_landmarks or LANDMARKS
    roots = np.sqrt(eigenvalues[::-1][:max_functions])
    axes = axes[:, ::-1][:, :max_functions]
    external = None if expanded.external is None else expanded.external @ (axes / roots)
    return expanded.with_features(features.project(axes / roots), external, roots / roots[0])


def sobolev(rows: Array, landmarks: Array) -> Array:
    """Return the product of second-order Sobolev kernels on [0, 1], up to a constant."""
    product = np.ones((len(rows), len(landmarks)))
    for s, t in zip(np.clip(rows.T, 0, 1) - 0.5, landmarks.T - 0.5, strict=True):
        apart = (np.abs(s[:, None] - t) - 0.5) ** 2
        factor = 1 - (apart * (apart - 0.5) + 7 / 240) / 24
        factor += np.outer(s, t) + np.outer(s**2 - 1 / 12, t**2 - 1 / 12) / 4
        product *= factor / (1 + np.mean(t**2))  # The divisor keeps a long product in range.
    return product


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Lower λ₁ for as long as that brings the arm nearer the target, in the kernel's norm."""
    if not len(problem.other_target(arm)[1]):
        return ArmWeights(problem.own_target(arm))
    best = ArmWeights(problem.shares(arm), converged=False)
    least_distance = math.inf
    theta = None
    for smoothness in SMOOTHNESS:
        weights, point = solve_at(problem, arm, smoothness, theta)
        distance = gmim(problem.points(arm), weights)
        if distance > least_distance * (1 + 1e-6):
            break
        if converged(point):
            best = ArmWeights(weights)
            least_distance = distance
            theta = point.theta
    return best


def solve_at(
    problem: Problem, arm: int, smoothness: float, start: Array | None = None
) -> tuple[Array, Iterate]:
    """Return an arm's normalised weights at one λ₁, and the dual's solution."""
    rows = problem.arms[arm]
    functions = Points.of(problem.features[rows])
    shares = problem.sample_weight[rows] / problem.sample_weight.sum()
    floors = problem.own_target(arm) / shares
    penalties = smoothness / problem.scale**2
    shifted = penalties - penalties.min()
    dual = _Dual(functions, shares, floors, problem.target, shifted, EVENNESS * smoothness)
    if start is None:
        # Without floors the dual has a kink at 0, where Newton's method can stall. The best
        # multiple of the smoothest function is below that, and descent never returns.
        smoothest = problem.features[rows, 0]
        start = np.zeros(dual.columns)
        start[0] = problem.target[0] / (shares @ smoothest**2 + dual.evenness)
    with np.errstate(over="ignore", invalid="ignore"):
        point = descend(dual, dual.at(start))
    return shares * point.weights / point.mass, point


@dataclass(frozen=True, eq=False)
class _Dual:
    """The dual over 2λ₂, as a function of θ."""

    functions: Points
    shares: Array
    floors: Array
    target: Array
    penalties: Array  # D
    evenness: float  # λ₂

    radius = 0.0
    idle_value = 0.0
    wide = False
    sketch_size = 0

    @property
    def columns(self) -> int:
        return len(self.target)

    def _parts(self, theta: Array) -> tuple[Array, float, float, float]:
        """Return Dθ, θ'Dθ, λ₂‖θ‖², and the best τ over λ₂."""
        d_theta = self.penalties * theta
        roughness = float(theta @ d_theta)
        ridge_term = self.evenness * float(theta @ theta)
        return d_theta, roughness, ridge_term, max(ridge_term, math.sqrt(roughness), 1e-300)

    def at(self, theta: Array) -> Iterate:
        d_theta, roughness, _, tau = self._parts(theta)
        scores = self.functions.scores(theta)
        weights = np.maximum(scores, self.floors)
        value = self.shares @ (weights * (scores - weights / 2)) - self.target @ theta
        value += (tau + roughness / tau) / 2
        gradient = self.functions.total(self.shares * weights) - self.target
        gradient += d_theta / tau + (1 - roughness / tau / tau) * self.evenness * theta
        mass = float(self.shares @ weights)
        return Iterate(theta, value, gradient, weights, mass, top_score=math.inf, radius=0.0)

    def hessian(self, point: Iterate, sample_size: int | None = None) -> Array:
        theta = point.theta
        d_theta, roughness, ridge_term, tau = self._parts(theta)
        above_floor = np.flatnonzero(point.weights > self.floors)
        rows = self.functions.values[above_floor] * np.sqrt(self.shares[above_floor, None])
        hessian = rows.T @ rows
        hessian += np.diag(self.penalties / tau + (1 - roughness / tau**2) * self.evenness)
        if tau > ridge_term:
            return hessian - np.outer(d_theta, d_theta) / tau**3
        log_tau_gradient = 2 * self.evenness * theta / tau
        mixed = np.outer(log_tau_gradient, roughness * log_tau_gradient / 2 - d_theta) / tau
        return hessian + mixed + mixed.T
