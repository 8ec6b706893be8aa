"""One estimate has the same df by every route, and no more than its clusters allow."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbpandas
from tests.common import TOY, lenient, toy


def heavy_tailed(rows=300, arms=2):
    frame, rng = toy(rows=rows, arms=arms), np.random.default_rng(2)
    time = rng.exponential(size=rows)
    return frame.assign(
        y=frame.y + 3 * rng.standard_t(2.5, rows),
        time=time,
        event=True,
        early=1 * (time <= 0.3),
        site=rng.integers(30, size=rows),
        year=frame.index % 6,
    )


DATA = heavy_tailed()
DESIGNS = {
    "rows": {},
    "ATT": {"estimand": "ATT"},
    "clusters": {"cluster": "site"},
    "survey": {"cluster": "site", "design_strata": "g", "estimand": "ATT"},
    "propensity": {"method": "ipw"},
    "heavy rows": {"sample_weight": np.exp(2 * np.random.default_rng(3).normal(size=300))},
}
by_design = pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)


@pytest.fixture(autouse=True)
def _lenient():
    with lenient():
        yield


def fit(frame=DATA, **options):
    return frame.mbal.fit("treat ~ x0 + x1 + x2", **{"outcome": "y"} | options)


@by_design
def test_an_effect_has_the_df_of_its_fit(options):
    res = fit(**options)
    model = res.regress("y ~ treat", DATA)
    of_means = res.regress("y ~ 0 + C(treat)", DATA).t_test([-1, 1]).df_denom
    routes = [model.df["treat"], model.effects().df.iloc[0], res.estimate(DATA.y).df.iloc[0]]
    assert_allclose([*routes, of_means], res.df.iloc[0], rtol=1e-6)
    # Barnard and Rubin's rule takes about 2 off, even if the imputations agree.
    df = res.df.iloc[0]
    pooled = [mbpandas.pool([one] * 2).df.iloc[0] for one in (res, model.effects())]
    assert_allclose(pooled, df * (df + 1) / (df + 3), rtol=1e-6)


@pytest.mark.parametrize("design", ["rows", "ATT", "clusters", "propensity"])
def test_a_subgroup_has_the_df_of_its_stratum(design):
    """A stratum's jackknife counts only its own units, so its SE differs a little too."""
    res = fit(by="g", **DESIGNS[design])
    model = res.regress("y ~ treat * g", DATA)
    routes = [
        model.effects(by="g")[1].df.iloc[0],
        model.t_test("treat + treat:g").df_denom,
        model.df["treat"],
    ]
    assert_allclose(routes, [res.strata[g].df.iloc[0] for g in (1, 1, 0)], rtol=0.02)


@by_design
def test_a_risk_has_the_same_df_from_a_model_and_from_a_curve(options):
    res = fit(outcome="early", **options)
    routes = [
        res.regress("early ~ treat", DATA, family="binomial").effects(),
        res.survival(DATA.time, DATA.event).risk(0.3),
    ]
    assert_allclose([route.df.iloc[0] for route in routes], res.df.iloc[0], rtol=1e-3)


def test_a_slope_has_satterthwaites_df_from_its_rows_coefficients():
    res = DATA.mbal.reweight("x0", target={"x0": DATA.x0.mean()})
    squares = (DATA.x1 - DATA.x1.mean()) ** 2
    by_hand = squares.sum() ** 2 / (squares @ squares) * 299 / 300
    assert_allclose(res.regress("y ~ x1", DATA).df["x1"], by_hand, rtol=1e-6)


def test_a_subgroups_mean_has_its_rows_less_one():
    res = DATA.mbal.reweight("x0", target={"x0": DATA.x0.mean()})
    means = res.regress("y ~ 0 + C(year)", DATA)
    assert_allclose(means.df, 49, rtol=1e-6)


# Uniform weights leave a large bias, which counts as known.
BIASED = heavy_tailed(arms=3).assign(x0=lambda d: d.x0 + d.treat, y=lambda d: d.y + 30 * d.x0)
UNIFORM = {"outcome": "y", "delta": 1e4}


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 299),
        ({"cluster": "year"}, 5),
        ({"cluster": ["site", "year"]}, 5),
        ({"cluster": "year", "design_strata": "g"}, 10),
        ({"cluster": "year", "target": DATA.drop(columns="year")}, 5),
    ],
    ids=["rows", "clusters", "two-way", "survey", "target"],
)
def test_a_bias_raises_the_df_no_higher_than_the_units_allow(options, most):
    res = BIASED.mbal.fit(TOY, **UNIFORM, **options)
    model = res.regress("y ~ C(treat)", BIASED)
    assert res.df.max() == model.df.max() == most
    assert model.wald_test(np.eye(3)[1:]).df_denom <= most
    assert mbpandas.pool([res] * 2).df.max() < most


@pytest.mark.parametrize(("options", "most"), [({}, 299), ({"cluster": "year"}, 5)])
def test_dask_has_the_same_cap(options, most):
    with dask.config.set(scheduler="synchronous"):
        res = dd.from_pandas(BIASED, npartitions=2).mbal.fit(TOY, **UNIFORM, **options)
        assert res.df.max() == most


@pytest.mark.parametrize("outcome", ["y", "early"])
def test_the_path_and_the_comparison_show_the_bias_that_their_errors_include(outcome):
    res = fit(outcome=outcome, delta=1e4)
    path = res.path([1e4])
    methods = {"crude": {"method": "unadjusted"}, "uniform": {"delta": 1e4}}
    table = DATA.mbal.compare("treat ~ x0 + x1 + x2", outcome=outcome, methods=methods)
    expected = [res.params.iloc[0], res.bse.iloc[0], abs(res.bias.iloc[0])]
    columns = ["estimate", "se", "bias_allowance"]
    assert_allclose([path[columns].iloc[0], table[columns].loc["uniform"]], [expected] * 2)
    crude = fit(outcome=outcome, method="unadjusted")
    assert_allclose(table[columns].loc["crude"], [expected[0], crude.bse.iloc[0], 0])
    assert all("Bias is the allowance" in text.as_text() for text in (path, table))
