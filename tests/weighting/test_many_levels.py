"""A factor that is kept as codes gives the results of its dummies."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import mbpandas
from mbpandas.design.basis import matrix
from mbpandas.inference.balance import largest_gaps
from tests.common import lenient, refused, toy, warned

FORMULA = "C(treat) ~ x0 + C(county) + x1"


def counties(rows=3000, levels=110, uneven=False, seed=0, **options):
    frame, rng = toy(seed, rows, **options), np.random.default_rng(seed + 1)
    county = (levels * rng.random(rows) ** (3 if uneven else 1)).astype(int)
    local = rng.normal(size=levels)[county]
    return frame.assign(
        county=county,
        state=county // 9,
        trade=rng.integers(12, size=rows),
        local=local,
        y=frame.y + local,
    )


EVEN, UNEVEN = counties(), counties(900, uneven=True)
CASES = {
    "ATE": (EVEN, {}),
    "exact ATT, HC2": (EVEN, {"estimand": "ATT", "method": "ebal", "cov_type": "HC2"}),
    "quadratic, weighted": (EVEN, {"loss": "quadratic", "sample_weight": "s"}),
    "empirical likelihood": (EVEN, {"loss": "empirical_likelihood", "cov_type": "HC0"}),
    "a second factor": (EVEN, {"formula": FORMULA + " + C(trade)"}),
    "nested and collinear": (EVEN, {"formula": FORMULA + " + C(state) + local"}),
    "nothing else": (EVEN, {"formula": "treat ~ C(county)"}),
    "a duplicated level": (EVEN, {"formula": "treat ~ I(county == 5) + x0 + C(county)"}),
    "powers": (EVEN, {"degree": 2}),
    "clustered by it": (EVEN, {"cluster": "county"}),
    "clustered above it": (EVEN, {"cluster": "state", "estimand": "ATT"}),
    "clustered across it": (EVEN, {"cluster": "trade", "max_gmim": 0.01}),
    "three arms": (counties(arms=3, rows=4000), {"delta": 100}),
    "strata": (EVEN, {"by": "g"}),
    "a target": (EVEN, {"target": counties(500, 112, seed=5)}),
    "levels that an arm lacks": (UNEVEN, {}),
    "augmented": (UNEVEN, {"augment": True, "cluster": "state"}),
    "a risk": (UNEVEN, {"outcome": "I(y > 1)", "augment": True, "cluster": "trade"}),
    "ipw": (EVEN, {"method": "ipw"}),
    "the full metric": (EVEN, {"metric": "full"}),
}


def both(monkeypatch, frame, options):
    options = {"formula": FORMULA, "outcome": "y"} | options
    with lenient():
        coded = frame.mbal.fit(**options)
        monkeypatch.setattr(matrix, "MANY_LEVELS", np.inf)
        return coded, frame.mbal.fit(**options)


@pytest.mark.parametrize("name", CASES)
def test_codes_equal_dummies(monkeypatch, name):
    coded, dummies = both(monkeypatch, *CASES[name])
    assert_allclose(coded.weights, dummies.weights, rtol=1e-5, atol=1e-12)
    assert_allclose(coded.params, dummies.params, rtol=1e-6)
    assert_allclose([coded.bse, coded.df], [dummies.bse, dummies.df], rtol=1e-4)
    assert_allclose([coded.md, coded.mim], [dummies.md, dummies.mim], rtol=1e-4, atol=1e-8)
    assert_allclose(coded.bias, dummies.bias, rtol=1e-4, atol=1e-7)
    pd.testing.assert_frame_equal(coded.balance_table(), dummies.balance_table(), atol=1e-7)
    assert coded.balanced == dummies.balanced and "Balance" in str(coded.summary())
    assert_allclose(coded.model.exog, dummies.model.exog, atol=1e-12)


def test_what_follows_the_fit_is_the_same(monkeypatch):
    for follow in (
        lambda res: res.path([1e4, 1]),
        lambda res: res.regress("y ~ treat * x0", EVEN).effects().bse,
        lambda res: res.sensitivity(benchmark=["x0", "county"]).benchmarks,
        lambda res: res.balance_table(extra="I(x0**2)").iloc[-1],
    ):
        monkeypatch.undo()
        assert_allclose(*map(follow, both(monkeypatch, EVEN, {})), rtol=1e-4, atol=1e-7)
    monkeypatch.undo()
    coded, dummies = both(monkeypatch, EVEN, {})
    assert_allclose(coded.bootstrap(60, seed=0).bse, dummies.bse, rtol=0.3)
    assert "x0" in coded.check_formula().index[0]


def test_a_level_that_an_arm_lacks_is_named(monkeypatch):
    frame = EVEN[(EVEN.county != 7) | (EVEN.treat == 1)]
    with warned(mbpandas.DataWarning, "Impossible to balance", "C(county)[7]"):
        frame.mbal.fit(FORMULA)
    least = []
    for _ in range(2):
        with refused("infeasible") as caught:
            frame.mbal.fit(FORMULA, delta=0)
        least.append(caught.value.least_gmim)
        monkeypatch.setattr(matrix, "MANY_LEVELS", np.inf)
    assert_allclose(*least, rtol=1e-3)


def test_thousands_of_levels_stay_small_and_readable():
    frame = counties(80_000, 2000)
    tracemalloc.start()
    res = frame.mbal.fit(FORMULA, outcome="y")
    table, _ = res.balance_table(), res.bse
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(frame) * 2000 / 20
    assert len(table) == 2002 == len(table.as_csv().splitlines()) - 1
    assert len(repr(table).splitlines()) < 40 and "for C(county) (2,000 levels)" in repr(table)
    assert len(table.iloc[100:130].as_text().splitlines()) > 60
    assert len(res.plot_balance().axes[0].get_yticklabels()) == 7
    assert "25 commonest" in res.plot_distribution("C(county)").axes[0].get_xlabel()
    pyplot.close("all")


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: x,
        lambda x: np.exp(4 * x),
        np.round,
        lambda x: x * (x > 3.2),
        lambda x: x.round(2),
        lambda x: np.where(x > 0, x.round(1), x),
    ],
)
def test_the_binned_ks_statistic_is_exact(shape):
    rng = np.random.default_rng(0)
    column, counts = shape(rng.normal(size=50_000)), rng.integers(1, 4, 50_000)
    groups = slice(0, 20_000), slice(20_000, 50_000)
    shares = np.concatenate([counts[rows] / counts[rows].sum() for rows in groups])
    expected = stats.ks_2samp(
        *(column[rows].repeat(counts[rows]) for rows in groups), method="asymp"
    )
    assert_allclose(largest_gaps(column, groups, [shares]), expected.statistic, atol=1e-12)
