"""A benchmark that moves the estimate is never shown as harmless."""

import re

import numpy as np
import pytest

from mbpandas import BalanceWarning
from mbpandas.studies.sensitivity.estimator import benchmark_figures
from tests.common import FORMULA, TOY, fit, kinds, lenient, refused, toy, warned


def test_a_benchmark_without_which_the_weights_are_less_even(df):
    with lenient():
        full, short = (
            fit(df, formula, estimand="ATE", method="ebal")
            for formula in (FORMULA, f"{FORMULA} - educ - nodegree")
        )
    assert (short.weights**2).sum() > (full.weights**2).sum()
    change = short.effect - full.effect
    with warned(BalanceWarning, "'educ + nodegree'", "not harmless", f"moves by {change:.0f}"):
        found = full.sensitivity(benchmark=["re74", ["educ", "nodegree"]])
    row = found.benchmarks.loc["educ + nodegree"]
    assert row.isna().tolist() == [False, True, True, False]
    assert row["delta_theta"] == pytest.approx(change)
    assert re.search(r"educ \+ nodegree +0.019 +unknown +unknown", str(found.summary()))

    lines = {line.get_label(): len(line.get_xdata()) for line in found.plot().axes[0].lines}
    assert (lines["re74"], lines["educ + nodegree (cannot be placed)"]) == (1, 0)

    remedy = found.cautions[kinds(found).index("unplaced_benchmark")].remedy
    bounds = eval("full." + re.search(r"sensitivity\(.*\)", remedy)[0]).bounds
    assert bounds["upper"] - full.effect == pytest.approx(change, rel=0.01)


@pytest.mark.parametrize(
    ("short", "unknown"),
    [
        ([1, 0.9, 3], [True, False, True]),  # The residuals are smaller without it.
        ([1, 1.5, 4], [False, True, True]),  # The weights are as even.
        ([1, 1.5, 4 - 1e-6], [True, True, True]),  # They are all but as even.
        ([1, 1.5, 2.5], [False, False, False]),  # The bound is passed by chance alone.
        ([0.01, 1.5, 4.1], [False, False, False]),  # Nothing moves, so it is harmless.
    ],
)
def test_which_figures_are_unknown(short, unknown):
    figures = benchmark_figures(np.array([0, 1, 4.0]), np.array(short), error=1)
    assert np.isnan(figures[:3]).tolist() == unknown


def test_confounders_and_noise_are_placed_quietly():
    frame = toy(rows=600).assign(noise=np.random.default_rng(1).normal(size=600))
    res = frame.mbal.fit(f"{TOY} + noise", outcome="y")
    assert res.sensitivity(benchmark=["x0", "x1", "noise"]).benchmarks.notna().all(axis=None)


def test_an_unadjusted_fit_places_no_benchmark():
    with lenient():
        res = toy().mbal.fit(TOY, outcome="y", method="unadjusted")
    with warned(BalanceWarning, "this fit is unadjusted"):
        assert res.sensitivity(benchmark="x0").benchmarks["cf_d"].isna().all()


def test_a_column_is_refused_with_its_name(df):
    with lenient():
        result = fit(df, FORMULA)
        for benchmark in df.educ, ["age", df.educ]:
            with refused("not their values", "benchmark='educ'"):
                result.sensitivity(benchmark=benchmark)
        names = df.columns.to_series()[["educ"]]
        assert list(result.sensitivity(benchmark=names).benchmarks.index) == ["educ"]
