"""The default interval: its coverage in hard designs, and its agreement with known ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import proportion

from benchmarks import interval_designs as designs
from tests.common import FORMULA, TOY, fit, lenient, toy

QUICK = 60


@pytest.mark.parametrize("name", designs.DESIGNS)
@pytest.mark.slow
def test_a_quick_form_of_each_design(name):
    """So few runs can show only a gross failure. `make coverage` holds the true bounds."""
    design = designs.DESIGNS[name]
    runs = QUICK if design.runs > 1000 else QUICK // 3
    figures = designs.measure(design, runs)
    for key, bound in design.least.items():
        assert figures[key] >= stats.binom.ppf(0.002, runs, bound) / runs, key
    for key, bound in design.most.items():
        if "width" in key:  # The RMSE that it is divided by is itself this uncertain.
            assert figures[key] <= bound / np.sqrt(stats.chi2.ppf(0.002, runs) / runs), key
        else:
            assert figures[key] <= stats.binom.ppf(0.998, runs, bound) / runs, key


def test_a_lone_dummy_does_not_inflate_ipw():
    assert designs.lone_dummy_error() < 1100


@pytest.mark.parametrize(
    "options", [{}, {"method": "ipw"}, {"outcome": "I(re78 > 0)"}], ids=str
)
def test_a_healthy_fit_stays_near_hc3(df, options):
    default, sandwich = fit(df, **options), fit(df, cov_type="HC3", **options)
    assert_allclose(default.bse["ATT"], sandwich.bse["ATT"], rtol=0.02)
    lengths = [np.diff(res.conf_int().loc["ATT"]) for res in (default, sandwich)]
    assert_allclose(*lengths, rtol=0.02)
    assert "Caution" not in str(default.summary())


def test_many_terms_do_not_blow_up_the_error(df):
    res = fit(df, degree=2, interactions=True)
    assert 0.75 < res.bse["ATT"] / res.bootstrap(60, seed=0, progress=False).bse["ATT"] < 1.5


def test_the_short_cut_on_large_data_cannot_be_seen():
    frame = toy(rows=60_000, columns=20, shift=0.15).drop(columns=["s", "g"])
    found = [frame.mbal.fit("treat ~ .", outcome="y", cov_type=c).bse for c in ("auto", "HC3")]
    assert_allclose(*found, rtol=2e-4)


def test_without_weights_it_is_welchs_test():
    frame = toy(rows=60).query("treat == 0 or index < 20")
    with lenient():
        res = frame.mbal.fit(TOY, outcome="y", method="unadjusted")
    welch = stats.ttest_ind(*(frame.y[frame.treat == t] for t in (1, 0)), equal_var=False)
    assert_allclose([res.pvalues["ATE"], res.df["ATE"]], [welch.pvalue, welch.df], rtol=0.05)


@pytest.mark.parametrize("events", [(0, 0), (0, 7), (3, 40), (100, 399)])
def test_unweighted_risks_get_newcombes_interval(events):
    y = np.concatenate([np.arange(n) < k for n, k in zip((100, 400), events, strict=True)])
    frame = pd.DataFrame({"t": np.repeat([1, 0], [100, 400]), "y": y, "x": np.arange(500) % 2})
    with lenient():
        res = frame.mbal.fit("t ~ x", outcome="y", method="unadjusted")
    if not any(events):
        assert np.isnan(res.pvalues["ATE"])
        return
    expected = proportion.confint_proportions_2indep(
        events[0], 100, events[1], 400, method="newcomb"
    )
    limits = res.conf_int()
    assert_allclose(limits.loc["ATE"], expected, atol=0.02 * np.ptp(expected))
    assert limits.iloc[1:].min().min() >= -1e-12 and limits.iloc[1:].max().max() <= 1 + 1e-12
    assert "Newcombe" in str(res.summary())


@pytest.mark.parametrize("outcome", ["re78", "I(re78 > 0)", "I(re78 > 26000)"])
@pytest.mark.parametrize("cov_type", ["auto", "HC3"])
def test_tests_and_intervals_agree(df, outcome, cov_type):
    res = fit(df, FORMULA, outcome=outcome, cov_type=cov_type)
    p, tested = res.pvalues["ATT"], res.t_test("POM1 - POM0 = 0")
    assert np.abs(res.conf_int(p).loc["ATT"]).min() < 1e-7 * res.bse["ATT"]
    assert_allclose([tested.pvalue, res.wald_test("ATT = 0").pvalue], p)
    assert_allclose(tested.conf_int(0.1)[0], res.conf_int(0.1).loc["ATT"])
    upper = res.conf_int().loc["ATT", 1]
    assert_allclose(res.t_test(([1, 0, 0], upper)).pvalue, 0.05)
    assert f"{p:.3f}" in str(res.summary()) and f"{p:.3f}" in str(tested)
    if cov_type == "auto":
        ratio = res.contrast("risk_ratio", alpha=p).iloc[0]
        assert_allclose(ratio["pvalue"], p)
        assert np.abs(ratio[["lower", "upper"]] - 1).min() < 1e-4


def test_a_ratio_survives_an_arm_without_events(df):
    res = fit(df, outcome="I((re78 > 20000) & (treat == 0))")
    for kind in "risk_ratio", "odds_ratio":
        ratio = res.contrast(kind).iloc[0]
        assert ratio["estimate"] == ratio["lower"] == 0 < ratio["upper"] < np.inf


def test_a_joint_test_is_an_f_test(df):
    res = fit(df, "race ~ age + educ", estimand="ATE")
    joint = res.wald_test(np.eye(5)[:2])
    effects, cov = res.params.iloc[:2], res.cov_params().iloc[:2, :2]
    statistic = effects @ np.linalg.solve(cov, effects) / 2
    assert_allclose(joint.pvalue, stats.f.sf(statistic, 2, res.df.iloc[:2].min()))


@pytest.mark.parametrize("cov_type", ["auto", "HC0"])
def test_copies_within_a_targets_clusters_add_nothing(cov_type):
    frame, target = toy().assign(cl=range(120)), toy(1, rows=30).assign(cl=range(30))
    once, often = (
        frame.mbal.fit(TOY, outcome="y", cluster="cl", target=rows, cov_type=cov_type)
        for rows in (target, pd.concat([target] * 20))
    )
    assert_allclose(once.bse, often.bse)
    assert_allclose(*(res.bootstrap(30, seed=0).bse for res in (once, often)))


def test_dummies_for_the_clusters_do_not_count_twice():
    frame = designs.few_clusters(np.random.default_rng(0), count=20)
    formula = "treat ~ x0 + x1 + x2 + C(cluster)"
    res = frame.mbal.fit(formula, outcome="y", cluster="cluster")
    rest = [frame[frame.cluster != c].mbal.fit(formula, outcome="y").effect for c in range(20)]
    assert_allclose(res.bse["ATE"], np.sqrt(19) * np.std(rest), rtol=0.15)
