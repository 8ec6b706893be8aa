"""Each method against its definition, computed another way."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist, pdist

import mbpandas
from mbpandas.datasets import simulate
from mbpandas.weighting.methods.catalogue import METHODS
from tests.common import FORMULA, TOY, assert_same_fit, fit, lenient, reference, refused, toy

NUMBERS = ["age", "educ", "re74", "re75"]
SMALL = "treat ~ " + " + ".join(NUMBERS)


@pytest.fixture
def wide(df):
    frame = df.assign(black=1 * (df.race == "black"), hispan=1 * (df.race == "hispan"))
    return frame, reference("conic")["bases"]["wide"]


def pooled_covariance(df):
    return sum(arm[NUMBERS].cov() for _, arm in df.groupby("treat")) / 2


def test_a_given_metric_equals_the_named_ones(df):
    covariance = pooled_covariance(df)
    inverse = pd.DataFrame(np.linalg.inv(covariance), NUMBERS, NUMBERS)
    for name, matrix in (
        ("diagonal", np.diag(1 / np.diag(covariance))),
        ("full", inverse.to_numpy()),
        ("full", inverse.iloc[::-1, ::-1]),
    ):
        given, named = (fit(df, SMALL, metric=m, delta=10) for m in (matrix, name))
        assert_same_fit(given, named)
        assert_allclose(given.gmim, named.gmim, rtol=1e-6)
        assert_allclose(given.dual_params, named.dual_params, rtol=1e-6)


def test_md_mim_and_gmim_follow_their_definitions(df):
    with lenient():
        res, covariance = fit(df, SMALL, estimand="ATE", delta=30), pooled_covariance(df)
    before = df.groupby("treat")[NUMBERS].mean()
    after = df[NUMBERS].mul(res.weights, axis=0).groupby(df.treat).sum()
    for found, means in (res.md, before), (res.mim, after):
        gap = means.loc[1] - means.loc[0]
        assert_allclose(found, gap @ np.linalg.solve(covariance, gap))
    gmim = ((after - df[NUMBERS].mean()) ** 2 / np.diag(covariance)).sum(axis=1)
    assert_allclose(res.arms["gmim"], gmim)
    assert_allclose(res.gmim, gmim.sum())


@pytest.mark.parametrize("metric", ["diagonal", "full"])
def test_dual_params_give_the_weights(df, metric):
    res = fit(df, metric=metric)
    tilt = np.exp(res.model.basis @ res.dual_params[0])[df.treat == 0]
    assert_allclose(res.weights[df.treat == 0], tilt / tilt.sum())


def test_a_grid_takes_the_least_gmim(df):
    res = fit(df, delta=[1, 1e-3, 100])
    assert res.arms.loc[0, "delta"] == 1e-3
    assert_same_fit(res, fit(df, delta=1e-3))


def test_a_grid_passes_over_an_infeasible_zero(wide):
    assert list(fit(*wide, estimand="ATE", delta=[0, 1]).arms["delta"]) == [0, 1]


@pytest.mark.parametrize(
    "options", [{"delta": 0}, {"method": "ebal"}, {"max_gmim": 0.01}], ids=str
)
def test_infeasible_balance_gives_the_least_gmim(wide, options):
    with refused(
        "treat = 1", "least attainable GMIM is 0.036", error=mbpandas.InfeasibleError
    ) as caught:
        fit(*wide, estimand="ATE", **options)
    nearly = fit(*wide, estimand="ATE", delta=1e-100).gmim
    assert caught.value.least_gmim <= nearly <= 1.002 * caught.value.least_gmim


@pytest.mark.parametrize("loss", ["entropy", "quadratic", "empirical_likelihood"])
def test_max_gmim_is_met_exactly_or_leaves_weights_uniform(df, loss):
    assert_allclose(fit(df, max_gmim=0.02, loss=loss).gmim, 0.02, rtol=1e-6)
    with lenient():
        assert_allclose(fit(df, max_gmim=50, loss=loss).arms["ess"], [429, 185])


def test_kernel_is_mb_on_gaussian_features():
    frame = toy(rows=60)
    x = frame[["x0", "x1", "x2"]]
    x = (x - x.mean()) / x.std()
    features = np.exp(-cdist(x, x, "sqeuclidean") / np.median(pdist(x, "sqeuclidean")))
    with lenient():
        direct = mbpandas.MahalanobisBalancing(frame.y, frame.treat, features).fit(delta=0.01)
        res = frame.mbal.fit(TOY, outcome="y", method="kernel", delta=0.01)
    assert_same_fit(res, direct, rtol=1e-6)
    assert list(res.balance_table().index) == ["x0", "x1", "x2"]


def test_kernel_memory_is_linear_in_the_rows():
    peaks = []
    for rows in 4_000, 16_000:
        frame = toy(rows=rows)
        tracemalloc.start()
        frame.mbal.fit(TOY, method="kernel", n_landmarks=50)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]


def test_hd_keeps_the_longest_prefix_that_balances():
    frame = simulate("F", seed=0)
    with lenient():
        res = frame.mbal.fit("treat ~ .", outcome="y", method="hd")
        ranked = list(
            res.balance_table()["smd_before"].abs().sort_values(ascending=False).index
        )
        for arm, chosen in res.selected_columns.items():
            assert chosen == ranked[: len(chosen)]
            for count, balances in (len(chosen), True), (len(chosen) + 1, False):
                prefix = frame.mbal.fit(treatment="treat", covariates=ranked[:count])
                assert (prefix.arms.loc[arm, "gmim"] / count < 1e-6) == balances
        options = {"outcome": "y", "cov_type": "HC3"}  # The default also sees the columns left.
        by_hand = frame.mbal.fit("treat ~ .", method="hd", n_columns=6, **options)
        assert_same_fit(
            by_hand, frame.mbal.fit(treatment="treat", covariates=ranked[:6], **options)
        )


def test_mdabw_solves_its_quadratic_programme():
    frame = toy(rows=60, shift=0.5)
    with lenient():
        res = frame.mbal.fit(TOY, estimand="ATT", method="mdabw", tolerance=0.1)
    x = frame.groupby("treat")[["x0", "x1", "x2"]]
    z = ((x.get_group(0) - x.mean().loc[1]) / np.sqrt(x.var().mean())).to_numpy()
    constraints = [
        {"type": "eq", "fun": lambda w: w.mean() - 1},
        {"type": "ineq", "fun": lambda w: 0.1 + np.append(w @ z, -w @ z) / 30},
    ]
    best = minimize(
        lambda w: (w - 1) @ (w - 1),
        np.ones(30),
        jac=lambda w: 2 * (w - 1),
        bounds=[(0, None)] * 30,
        constraints=constraints,
        tol=1e-13,
    )
    assert_allclose(30 * res.weights[frame.treat == 0], best.x, atol=1e-5)


def test_mdabw_takes_the_least_feasible_tolerance(wide):
    with lenient():
        res = fit(*wide, estimand="ATE", method="mdabw")
    assert res.converged
    assert "Tolerance for treat = 1: 0.1 " in str(res.summary())
    with refused("least attainable", error=mbpandas.InfeasibleError):
        fit(*wide, estimand="ATE", method="mdabw", tolerance=0.05)


def test_ipw_uses_the_logit_score(df):
    score = smf.logit(FORMULA, df).fit(disp=0).predict()
    odds = ((1 - score) / score)[df.treat == 1]
    with lenient():
        assert_allclose(
            fit(df, method="ipw", estimand="ATC").weights[df.treat == 1],
            odds / odds.sum(),
            rtol=1e-6,
        )


@pytest.mark.parametrize("method", ["ipw", "cbps"])
def test_separated_arms_have_no_propensity_score(method):
    with refused("separate the arms", error=mbpandas.InfeasibleError):
        toy(shift=9).mbal.fit(TOY, method=method)


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
def test_unadjusted_is_ols_on_the_treatment(df, cov_type):
    ols = smf.ols("re78 ~ treat", df).fit(cov_type=cov_type)
    with lenient():
        res = fit(df, method="unadjusted", estimand="ATE", cov_type=cov_type)
    assert_allclose([res.effect, res.bse.iloc[0]], [ols.params["treat"], ols.bse["treat"]])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{}, {"by": "g", "estimand": "ATT", "augment": True}], ids=str
)
@pytest.mark.slow
def test_every_method_is_a_full_citizen(method, options):
    frame = toy(rows=120 if method == "rkhs" else 200)  # Its time grows with their cube.
    with lenient():
        res = frame.mbal.fit(TOY, outcome="y", method=method, sample_weight="s", **options)
        boot = res.bootstrap(30, seed=0)
    assert res.converged and boot.n_failed == 0
    assert_allclose(res.weights.groupby(frame.treat).sum(), 1)
    assert METHODS[method].title in str(res.summary())
    assert res.balance_table().notna().all().all()
    if method != "kernel":  # With a column for each row, HC3 is far on the safe side.
        assert 0.5 < boot.bse.iloc[0] / res.bse.iloc[0] < 1.6


@pytest.mark.parametrize("formula", ["treat ~ race", FORMULA, FORMULA + " + race:age"])
def test_mdabw_with_all_levels_of_a_factor(df, formula):
    with lenient():
        res = fit(df, formula, estimand="ATE", method="mdabw", tolerance=0.05)
        assert (
            fit(df, formula, estimand="ATE", method="mdabw").bootstrap(15, seed=0).n_failed == 0
        )
    basis = res.model.basis
    spread = np.sqrt(basis.groupby(df.treat).var().mean())
    for arm in 0, 1:
        gaps = (res.weights[df.treat == arm] @ basis[df.treat == arm] - basis.mean()) / spread
        theta = res.dual_params[arm]
        assert gaps.abs().max() <= 0.05 + 1e-8
        assert_allclose(gaps[theta != 0], -0.05 * np.sign(theta[theta != 0]), atol=1e-8)


@pytest.mark.parametrize("loss", ["entropy", "quadratic", "empirical_likelihood"])
def test_a_target_thousands_of_deviations_away(df, loss):
    with lenient():
        res = df.mbal.reweight("age + re74", target={"age": 27, "re74": 1e7}, loss=loss)
    assert res.converged and res.weights.idxmax() == df.re74.idxmax()
