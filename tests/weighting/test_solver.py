"""The solver against the optimality conditions, on seeded problems of every awkward kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mbpandas.weighting.points import Points
from mbpandas.weighting.solver import row_space
from mbpandas.weighting.solver.dual import Dual
from mbpandas.weighting.solver.hull import nearest_gap
from mbpandas.weighting.solver.losses import LOSSES
from mbpandas.weighting.solver.newton import converged, solve
from tests.common import lenient, toy

WEIGHT_AT = {
    "entropy": lambda eta: np.exp(eta - 1),
    "quadratic": lambda eta: np.maximum(1 + eta, 0),
    "empirical_likelihood": lambda eta: 1 / (1 - eta),
}
KINDS = ["plain", "outside", "far outside", "wide", "duplicated", "heavy", "dummies"]


def problem(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    rows, columns = int(rng.integers(5, 150)), int(rng.integers(1, 12))
    if kind == "wide":
        rows, columns = int(rng.integers(2, 30)), int(rng.integers(30, 90))
    z = rng.normal(size=(rows, columns))
    if kind == "heavy":
        z = rng.standard_t(1.5, size=z.shape)
        z /= z.std(axis=0)
    if kind == "duplicated":
        z = np.tile(z, (2, 2))
    if kind == "dummies":
        levels = np.eye(columns + 1)[rng.integers(columns + 1, size=rows)]
        z = 3 * (levels - rng.dirichlet(np.ones(columns + 1)))
    else:
        z += {"outside": 2, "far outside": 30}.get(kind, 0.3) * rng.normal(size=z.shape[1])
    base = rng.lognormal(size=len(z)) if seed % 2 else np.ones(len(z))
    return np.asfortranarray(z), base / base.mean()


def assert_optimal(z, base, loss, radius, theta, tolerance=1e-6):
    weights = base * WEIGHT_AT[loss](z @ theta)
    if theta.any():
        residual = weights @ z + radius * theta / np.linalg.norm(theta)
        assert np.linalg.norm(residual) <= tolerance * weights.sum()
    else:
        assert np.linalg.norm(weights @ z) <= radius + 1e-8 * weights.sum()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", KINDS)
def test_optimality_and_falling_gmim(kind, loss):
    for seed in range(12):
        z, base = problem(kind, seed)
        gmims = []
        for delta in 1e4, 1, 1e-2, 1e-6:
            point = solve(Dual(Points.of(z), base, LOSSES[loss], delta**0.5))
            assert converged(point), (seed, delta, point.error)
            assert_optimal(z, base, loss, delta**0.5, point.theta)
            gap = np.average(z, axis=0, weights=base * point.weights)
            gmims.append(gap @ gap)
        assert np.all(np.diff(gmims) <= 1e-7 * np.array(gmims[:-1])), seed
        least = nearest_gap(Points.of(z))
        assert gmims[-1] >= least @ least * (1 - 1e-7) - 1e-12


@pytest.mark.parametrize("shift", [0.1, 0.8, 3])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_quasi_newton_route_reaches_the_same_conditions(shift, loss):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(40_000, 10)) + shift
    # Sorted rows and a rare level are what a sketch of some blocks gets wrong.
    level = np.sort(rng.choice(4, len(numbers), p=[0.6, 0.3, 0.0997, 0.0003]))
    z = np.asfortranarray(
        np.hstack([numbers, 3 * (np.eye(4)[level] - [0.5, 0.3, 0.199, 0.001])])
    )
    points = Points.of(z)
    assert points.costly
    point = solve(Dual(points, np.ones(len(z)), LOSSES[loss], 1e-3))
    assert converged(point)
    assert_optimal(z, 1.0, loss, 1e-3, point.theta, 1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_derivatives_agree_with_finite_differences(loss):
    z, base = problem("plain", 3)
    dual, step = Dual(Points.of(z), base, LOSSES[loss], 0.7), 1e-6
    theta = np.full(z.shape[1], 0.03)
    pairs = [(dual.at(theta + step * e), dual.at(theta - step * e)) for e in np.eye(len(theta))]
    point = dual.at(theta)
    assert_allclose(
        point.gradient, [(a.value - b.value) / 2 / step for a, b in pairs], atol=1e-5
    )
    slopes = [(a.gradient - b.gradient) / 2 / step for a, b in pairs]
    assert_allclose(dual.hessian(point), slopes, atol=1e-5)


def test_a_bad_warm_start_does_no_harm():
    z, base = problem("outside", 1)
    dual = Dual(Points.of(z), base, LOSSES["entropy"], 1e-3)
    for size in 1e3, -1e3, 1e-9:
        assert_allclose(
            solve(dual, np.full(z.shape[1], size)).theta, solve(dual).theta, rtol=1e-5
        )


def test_the_nearest_gap_of_a_square():
    corners = np.array([[3.0, -1], [3, 1], [5, -1], [5, 1]])
    assert_allclose(nearest_gap(Points.of(corners)), [3, 0], atol=1e-12)


def test_passes_over_blocks_equal_dense_algebra():
    rng = np.random.default_rng(0)
    values, weights = np.asfortranarray(rng.normal(5, 2, (150_001, 8))), rng.random(150_001)
    points, axes = Points(values, rng.normal(5, size=8), rng.random(8)), rng.normal(size=(8, 3))
    z = points.dense()
    assert len(points.blocks()) > 1
    assert_allclose(points.gram(weights), z.T * weights @ z, rtol=1e-10)
    assert_allclose(points.squared_lengths(axes), ((z @ axes) ** 2).sum(axis=1), rtol=1e-9)


@pytest.mark.parametrize(
    ("rows", "shift", "delta"), [(1500, 0.3, 1e-6), (1600, 0, 0), (600, 0.1, 1)]
)
def test_wide_data_get_the_weights_of_plain_newton(monkeypatch, rows, shift, delta):
    monkeypatch.setattr(row_space, "MIN_COLUMNS", 100)
    monkeypatch.setattr(row_space, "MAX_ROWS_PER_COLUMN", 10)
    frame = toy(rows=rows // 2, columns=120, shift=shift).drop(columns="y")
    with lenient():
        wide = frame.mbal.fit("treat ~ .", delta=delta)
        monkeypatch.setattr(row_space, "MIN_COLUMNS", 1000)
        plain = frame.mbal.fit("treat ~ .", delta=delta)
    assert wide.converged
    np.testing.assert_allclose(wide.weights, plain.weights, rtol=1e-5, atol=1e-12)
