import copy
import gc
import pickle
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import mbpandas
from mbpandas.datasets import load_lalonde
from tests.common import FORMULA, ROOT, TOY, assert_same_fit, fit, lenient, refused, toy


def test_the_statsmodels_members(clean):
    assert list(clean.params.index) == ["ATT", "POM0", "POM1"]
    assert_allclose(clean.effect, clean.params["POM1"] - clean.params["POM0"])
    assert_allclose(clean.bse**2, np.diag(clean.cov_params()))
    assert_allclose(clean.pvalues, 2 * stats.t.sf(abs(clean.params / clean.bse), clean.df))
    assert_allclose(
        clean.conf_int(0.1).T, stats.t.interval(0.9, clean.df, clean.params, clean.bse)
    )
    assert list(clean.arms.columns) == [
        "nobs",
        "ess",
        "max_weight",
        "delta",
        "gmim",
        "converged",
    ]
    assert clean.nobs == 614 and list(clean.arms["nobs"]) == [429, 185]


def test_hypothesis_tests(df, clean):
    z = (clean.effect - 500) / clean.bse["ATT"]
    assert_allclose(clean.t_test("ATT = 500").tvalue, z)
    assert_allclose(clean.t_test([0, -1, 1]).pvalue, clean.pvalues["ATT"])
    assert_allclose(clean.wald_test("POM1 - POM0 = 500").statistic, z**2)
    assert "c0" in str(clean.t_test("ATT = 0"))
    arms = fit(df, "race ~ age + educ", estimand="ATE", cov_type="HC3")
    joint = arms.wald_test("ATE[hispan vs black] = 0, ATE[white vs black] = 0")
    effects, cov = arms.params.iloc[:2], arms.cov_params().iloc[:2, :2]
    assert_allclose(joint.pvalue, stats.chi2.sf(effects @ np.linalg.solve(cov, effects), 2))
    with refused("'ATT', 'POM0', 'POM1'"):
        clean.t_test("ATE = 0")


def test_summary_col_and_maketables_beside_ols(df, clean):
    from maketables import ETable

    ols = smf.ols("re78 ~ treat + age", df).fit()
    text = str(summary_col([ols, clean], float_format="%.1f"))
    assert f"{clean.effect:.1f}" in text and f"({clean.bse['ATT']:.1f})" in text
    assert "1,273" in ETable([ols, clean]).make(type="tex").replace("1273", "1,273")
    assert clean.params.index.name is None


def test_a_fit_without_an_outcome(df, clean):
    res = fit(df, outcome=None)
    assert_allclose(res.weights, clean.weights)
    assert "POM0" not in str(res.summary())
    assert "estimate" not in res.path([1, 0.1])
    for attempt in lambda: res.params, res.bootstrap:
        with refused("no outcome"):
            attempt()
    assert_same_fit(res.estimate(df.re78[::-1]), clean)
    assert_same_fit(res.estimate(df.re78.to_numpy(), augment=True), fit(df, augment=True))
    with refused("'re78' is missing in row 3"):
        res.estimate(df.re78.drop(3))


def test_strata_are_fits_of_their_own_pooled_by_target_share(df):
    formula = FORMULA.replace(" + married", "")
    res = fit(df, formula, by="married")
    shares = df.married[df.treat == 1].value_counts(normalize=True)
    for label, stratum in res.strata.items():
        assert_same_fit(stratum, fit(df[df.married == label], formula))
        assert stratum.weights.notna().equals(df.married == label)
    assert_allclose(res.effect, sum(shares[k] * r.effect for k, r in res.strata.items()))
    assert "married = 1" in str(res.summary())


def test_the_path_refits_at_each_delta(df, clean):
    path = clean.path()
    assert (np.diff(path["gmim"]) <= 1e-12).all()
    assert_allclose(path["ess"].iloc[0], 429)
    row, direct = clean.path([1e-6, 10]).iloc[0], fit(df, delta=10)
    expected = [10, direct.gmim, direct.arms.loc[0, "ess"], direct.effect, direct.bse["ATT"]]
    assert_allclose(row[["delta", "gmim", "ess", "estimate", "se"]], expected)
    with refused("has no delta"):
        fit(df, method="ebal").path()


def test_ratios_need_a_fitting_outcome(clean):
    assert_allclose(
        clean.contrast("risk_ratio")["estimate"], clean.params["POM1"] / clean.params["POM0"]
    )
    with refused("between 0 and 1", "'re78'"):
        clean.contrast("odds_ratio")


@pytest.mark.parametrize(
    "options",
    [{}, {"by": "g", "cluster": "g2"}, {"method": "kernel"}, {"method": "ipw"}],
    ids=str,
)
def test_results_pickle_and_copy(options):
    frame = toy().assign(g2=np.arange(120) % 40)
    with lenient():
        res = frame.mbal.fit(TOY + " + bs(s, df=3)", outcome="y", **options)
    boot = res.bootstrap(10, seed=0)
    for again in pickle.loads(pickle.dumps(res)), copy.deepcopy(res):
        assert str(again.summary()) == str(res.summary())
        assert_allclose(again.bootstrap(10, seed=0).replicates, boot.replicates)
    assert str(pickle.loads(pickle.dumps(boot)).summary()) == str(boot.summary())
    assert (
        pickle.loads(pickle.dumps(res.balance_table())).as_text()
        == res.balance_table().as_text()
    )


def test_results_keep_nothing_of_the_frame():
    frame = load_lalonde().assign(s=1.0, secret="do not ship", cl=np.arange(614) % 40)
    options = {"sample_weight": "s", "cluster": "cl", "target": frame.age > 20}
    res, expected = fit(frame, **options), fit(frame.copy(), **options)
    frame.loc[:, ["age", "re78", "s", "treat", "cl"]] = 0
    frame.index.name = "changed"
    assert_same_fit(res, expected)
    assert res.weights.index.name is None and res.balance_table().equals(
        expected.balance_table()
    )
    assert b"do not ship" not in pickle.dumps(res)
    alive = weakref.ref(frame)
    del frame, options
    gc.collect()
    assert alive() is None


def test_what_results_hand_out_is_a_copy(df, clean):
    res = fit(df)
    for values in res.params, res.bse, res.weights, res.bias, res.model.basis, res.dual_params:
        values.iloc[:] = 0
    assert_same_fit(res, clean)
    assert res.balance_table().equals(clean.balance_table())


def test_a_function_in_a_formula_cannot_change_the_frame(df):
    def spoil(column):
        column.iloc[:10] = 0
        return column

    df.mbal.fit("treat ~ spoil(re75)")
    pd.testing.assert_frame_equal(df, load_lalonde())


def test_one_model_fits_many_ways(df, clean):
    model = mbpandas.MahalanobisBalancing.from_formula(FORMULA, df, outcome="re78")
    assert_same_fit(model.fit(estimand="att"), clean)
    assert_same_fit(model.fit(), fit(df, estimand="ATE"))
    with refused("delta= goes to fit()"):
        mbpandas.MahalanobisBalancing.from_formula(FORMULA, df, delta=1)
    with refused("Did you mean outcome=", error=TypeError):
        df.mbal.compare(FORMULA, outcom="re78")


@pytest.mark.slow
def test_heavy_libraries_wait_for_first_use():
    heavy = {"scipy", "statsmodels", "patsy", "matplotlib", "joblib", "tqdm", "tabulate"}
    code = f"import sys, mbpandas; print({heavy} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip()
        == "set()"
    )


def test_matched_pairs_of_clusters():
    rng, village = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    frame = pd.DataFrame({"village": village, "pair": village // 2, "t": village % 2})
    frame = frame.assign(
        x=np.resize([0, 1], 1200), y=rng.normal(size=60)[village] + rng.normal(size=1200)
    )
    with refused("single cluster", "cluster='pair'"):
        frame.mbal.fit("t ~ x", outcome="y", by="pair", cluster="village")
    res = frame.mbal.fit("t ~ x", outcome="y", by="pair", cluster="pair", cov_type="HC0")
    effects = frame.groupby(["pair", "t"]).y.mean().unstack().diff(axis=1)[1]
    assert_allclose([res.effect, res.bse["ATE"]], [effects.mean(), effects.sem()])
    assert res.strata[0].bse.isna().all() and "single cluster" in str(res.strata[0].summary())
    with refused("single cluster"):
        res.strata[0].bootstrap()
    default = frame.mbal.fit("t ~ x", outcome="y", by="pair", cluster="pair")
    paired = stats.ttest_1samp(effects, 0)
    assert_allclose([default.pvalues["ATE"], default.df["ATE"]], [paired.pvalue, paired.df])
    coarse = frame.mbal.fit(
        "t ~ x", outcome="y", by=frame.pair // 2, cluster="village", cov_type="HC3"
    )
    assert "only 2 clusters in an arm of a stratum" in str(coarse.summary())
