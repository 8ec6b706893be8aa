"""A dominant row borrows its variance from the next-heaviest rows, under any metric."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.common import lenient


def places(population):
    """Places whose noise falls with their population. The first 40 are treated."""
    rng = np.random.default_rng(0)
    population = np.append(np.ones(40), population)
    x, noise = rng.normal(size=(2, len(population)))
    treat = 1 * (np.arange(len(population)) < 40)
    y = x + noise / np.sqrt(population)
    return pd.DataFrame({"treat": treat, "x": x, "y": y, "population": population})


def control_error(frame, **options):
    with lenient():
        res = frame.mbal.fit(
            "treat ~ x", outcome="y", sample_weight="population", estimand="ATT", **options
        )
    return res.bse["POM0"]


DISTINCT = np.append(400.0, np.arange(60, 0, -1))
TIED = np.repeat([400.0, 30, 20, 1], [1, 15, 15, 30])


@pytest.mark.parametrize(
    ("population", "lenders"), [(DISTINCT, 20), (TIED, 30), (DISTINCT[:8], 7)]
)
def test_the_variance_of_a_mean_with_a_dominant_row_is_the_formula(population, lenders):
    frame = places(population)
    y, n = frame["y"].to_numpy()[40:], len(population)
    p = population / population.sum()
    squares = ((y - p @ y) / (1 - p)) ** 2
    retained = 1 / (1 + 4 * (p[0] ** 2 / (p @ p) - max(0.1, 2 / n)))
    squares[0] = retained * squares[0] + (1 - retained) * squares[1 : 1 + lenders].mean()
    expected = np.sqrt(p**2 @ squares * (n - 1) / n)
    shuffled = frame.sample(frac=1, random_state=0)
    assert_allclose(control_error(shuffled, method="unadjusted"), expected)


def test_noisy_rows_of_no_weight_do_not_widen_the_interval():
    with_hamlets = places(np.append(DISTINCT, np.full(200, 1e-4)))
    without = with_hamlets[with_hamlets["population"] >= 1]
    assert_allclose(control_error(with_hamlets), control_error(without), rtol=0.02)


@pytest.mark.parametrize("population", [DISTINCT, TIED], ids=["distinct", "tied"])
def test_dask_finds_the_same_lenders_across_partitions(population):
    frame = places(population).sample(frac=1, random_state=0, ignore_index=True)
    frame["x"] = 1.0 * (frame["x"] > -1)  # Balancing then leaves rows tied.
    lazy = dd.from_pandas(frame, npartitions=3)
    assert_allclose(control_error(lazy), control_error(frame), rtol=1e-6)


@pytest.mark.parametrize(
    ("lazy", "options"),
    [
        (False, {"metric": "full"}),
        (False, {"metric": np.eye(8) + 0.5}),
        (False, {"metric": "full", "cov_type": "conditional", "cluster": "cluster"}),
        (True, {"metric": "full"}),
    ],
    ids=["full", "matrix", "conditional", "dask"],
)
def test_the_same_weights_have_the_same_error_under_any_metric(lazy, options):
    rng = np.random.default_rng(0)
    treat = np.repeat([1, 0], [30, 70])
    x = rng.normal(size=(100, 8)) + rng.normal(size=(100, 1)) + 0.5 * treat[:, None]
    frame = pd.DataFrame(x).add_prefix("x")
    formula = "treat ~ " + " + ".join(frame)
    frame = frame.assign(
        treat=treat, y=x[:, 0] + rng.normal(size=100), cluster=frame.index // 2
    )
    options = {"outcome": "y", "estimand": "ATT"} | options
    with lenient():
        diagonal = frame.mbal.fit(formula, **options | {"metric": "diagonal"})
        other = (dd.from_pandas(frame, 2) if lazy else frame).mbal.fit(formula, **options)
    assert_allclose(other.params, diagonal.params, atol=1e-4)
    assert_allclose(other.bse, diagonal.bse, rtol=1e-4)
