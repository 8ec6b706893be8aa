"""The runner, and a quick version of the paper's simulations."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.datasets import simulate
from tests.common import refused

# The RMSE of an exact solver at δ = 1e-6, from an independent implementation.
EXACT = {
    ("A", None): {"mb": 3.08},
    ("B", None): {"mb": 1.00},
    ("C", None): {"mb": 0.99},
    ("D", None): {"mb": 0.47},
    ("E", None): {"mb": 0.57},
    ("F", 100): {"mb": 0.85, "kernel": 0.91, "hd": 0.31},
    ("F", 500): {"mb": 2.46, "kernel": 2.53, "hd": 0.33},
    ("G", 100): {"mb": 0.41, "kernel": 0.37, "hd": 0.67},
    ("G", 500): {"mb": 0.28, "kernel": 0.27, "hd": 0.45},
    ("M1", None): {"mb": 1.59, "kernel": 1.58, "hd": 1.07},
    ("M2", None): {"mb": 0.52, "kernel": 0.41, "hd": 0.81},
}


@pytest.mark.parametrize(("scenario", "p"), EXACT)
@pytest.mark.slow
def test_rmse_is_that_of_an_exact_solver(scenario, p):
    expected = pd.Series(EXACT[scenario, p])
    study = mbpandas.monte_carlo(
        partial(simulate, scenario, None, p),
        40 if len(expected) > 1 else 200,
        methods=list(expected.index),
        cov_type="HC0",  # The quickest, since only the estimates count here.
        seed=0,
        progress=False,
    ).summary()
    assert not study["failed"].any()
    # The bound that 1,000 runs must meet, with room for the Monte Carlo error of a few.
    assert (study["rmse"] <= 1.1 * expected + 2 * study["rmse_mcse"]).all()


@pytest.mark.parametrize("scenario", ["C", "D"])
@pytest.mark.slow
def test_augmented_intervals_cover_under_poor_overlap(scenario):
    row = (
        mbpandas.monte_carlo(scenario, 300, augment=True, seed=0, progress=False)
        .summary()
        .iloc[0]
    )
    assert abs(row["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)


def own_data(rng):
    x = rng.normal(size=25)
    treat = rng.logistic(size=25) < 2 * x
    return pd.DataFrame({"t": treat, "x": x, "gain": x + 2 * treat + rng.normal(size=25)})


@pytest.mark.slow
def test_a_users_generator_serially_and_in_parallel():
    options = {"formula": "t ~ x", "outcome": "gain", "truth": 2, "seed": 0, "progress": False}
    run = partial(
        mbpandas.monte_carlo,
        own_data,
        40,
        methods=["mb", "ebal"],
        record=lambda r: {"rows": r.nobs},
        **options,
    )
    study = run()
    pd.testing.assert_frame_equal(run(n_jobs=2).runs, study.runs)
    summary, mb = study.summary(), study.runs.query("method == 'mb'")
    assert summary.loc["mb", "failed"] == 0 < summary.loc["ebal", "failed"]
    assert (
        study.runs["error"].dropna().str.contains("infeasible").all()
        and (mb["rows"] == 25).all()
    )
    assert_allclose(summary.loc["mb", "rmse"], np.sqrt(np.mean((mb["estimate"] - 2) ** 2)))
    assert_allclose(
        summary.loc["mb", "coverage"], np.mean((mb["lower"] < 2) & (mb["upper"] > 2))
    )


def test_mistakes_are_not_passed_off_as_failed_runs():
    with refused("Give truth="):
        mbpandas.monte_carlo("A", 2, estimand="ATT")
    with refused("Every fit failed", "no column 'z'"):
        mbpandas.monte_carlo("A", 2, formula="treat ~ z")
