"""Clusters held out in batches give what refitting without each of them gives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas.inference import held_out as module
from mbpandas.inference.augmentation.ridge import regress, regress_arm
from mbpandas.inference.held_out import Clusters, held_out, target_shifts
from mbpandas.utils.sparse_factors import Dummies, SparseBasis
from mbpandas.weighting.points import Points
from tests.common import lenient


@pytest.mark.parametrize("block", [1, 480_000])
@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("coded", [False, True])
def test_batches_equal_refits(monkeypatch, coded, nested, count, block):
    monkeypatch.setattr(module, "BLOCK_VALUES", block)
    monkeypatch.setattr(module.constants, "LIGHT_CLUSTER", 0)
    rng, n, penalties = np.random.default_rng(0), 150, np.logspace(-2, 1, count)
    level, other = rng.integers(13, size=n), rng.integers(3, size=n)
    factors = Dummies(level, np.arange(1, 13)), Dummies(other, np.array([14, 15]))
    basis = SparseBasis(rng.normal(size=(2, n)).T, np.array([0, 13]), factors)
    points = Points(basis if coded else np.asarray(basis), rng.random(16), 1 + rng.random(16))
    codes = level // 2 if nested else rng.integers(20, size=n)
    y, shares, z = rng.normal(size=n), rng.dirichlet(np.full(n, 5)), points.dense()
    x = np.column_stack([np.ones(n), z])

    fitted = regress(points, shares, y)
    in_sample = fitted.along(penalties, slice(None))
    held, moves = held_out(fitted, penalties, *in_sample, Clusters(codes))
    changes = [(some, fitted.slope_change(move, count - 1)) for some, move in moves]
    in_target = np.where(codes == 1, 2, codes)  # One cluster has no rows there.
    shifts = target_shifts(changes, points, shares, Clusters(in_target))

    def refit(weights, penalty):
        ridge = np.diag([0] + [penalty] * 16)
        return np.linalg.solve(x.T * weights @ x + ridge, x.T * weights @ y)

    expected = {}
    for code in np.unique(codes):
        own = codes == code
        without = np.array([refit(shares * ~own, penalty) for penalty in penalties])
        assert_allclose(held[own], y[own, None] - x[own] @ without.T, atol=1e-7)
        if (rows := np.flatnonzero(in_target == code)).size:
            change = without[-1] - refit(shares, penalties[-1])
            expected[rows[0]] = shares[rows] @ z[rows] @ change[1:]
    assert shifts == pytest.approx(expected, abs=1e-8)


def test_kept_scores_of_wide_data_give_the_hat_matrix():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 500))).add_prefix("x").assign(treat=[0, 1] * 30)
    with lenient():
        problem = frame.mbal.fit("treat ~ .")._fit.weighting.plain
    for arm in 0, 1, 0:
        y, x = rng.normal(size=30), np.column_stack([np.ones(30), problem.points(arm).dense()])
        hat = x @ np.linalg.solve(x.T @ x + np.diag([0] + [30 * 2.0] * 500), x.T)
        fitted = regress_arm(problem, arm, y)
        assert fitted.scores is not None
        found = np.hstack(fitted.along(np.array([2.0]), slice(5, 20)))
        assert_allclose(found.T, [(y - hat @ y)[5:20], hat.diagonal()[5:20]], atol=1e-9)
