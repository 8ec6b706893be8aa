"""Design strata and sampling fractions; the overlap population; published targets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.common import ROOT, TOY, fit, lenient, numbered, reference, refused, toy

FILE = reference("survey")
MEANS = {"age": 30, "educ": 11, "married": 0.5, "race": {"hispan": 0.15, "white": 0.6}}
STRATIFIED = {"cluster": "cl", "design_strata": "stratum"}
DESIGNS = {
    "strata_psu": STRATIFIED,
    "psu_only": {"cluster": "cl", "fpc": 0},
    "rows_only": {"fpc": 0},
    "strata_psu_fpc": STRATIFIED | {"fpc": 0.25},
}


@pytest.fixture
def survey(df):
    return numbered(df).assign(stratum=lambda d: d.cl % 8)


def raked(frame, **options):
    options = {"outcome": "re78", "method": "ebal", "cov_type": "HC0"} | options
    return frame.mbal.reweight(FILE["covariates"], target=MEANS, sample_weight="s", **options)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("outcome", ["re78", "emp"])
def test_raking_matches_the_survey_package(survey, outcome, design):
    case, res = FILE["cases"][outcome], raked(survey, outcome=outcome, **DESIGNS[design])
    assert_allclose(res.params, case[design]["mean"], rtol=1e-8)
    assert_allclose(res.bse, case["own_final_weight_residuals"][design], rtol=1e-8)
    assert_allclose(res.df, case[design]["df"])
    quantile = np.ptp(case[design]["ci_t"]) / case[design]["se"]
    assert_allclose(np.ptp(res.conf_int().to_numpy()) / res.bse, quantile, rtol=1e-8)


@pytest.mark.parametrize("outcome", ["re78", "emp"])
def test_a_domain_mean_is_a_regression(survey, outcome):
    case = FILE["cases"][outcome]
    model = raked(survey, **STRATIFIED).regress(f"{outcome} ~ 0 + C(nodegree)", survey)
    assert_allclose(model.params.iloc[1], case["domain_strata_psu"]["mean"], rtol=1e-8)
    expected = case["own_final_weight_residuals"]["domain_strata_psu"]
    assert_allclose(model.bse.iloc[1], expected, rtol=1e-8)


def test_clusters_alone_have_normal_limits_and_an_fpc_of_0_gives_those_of_r(survey):
    expected = reference("cluster_survey")
    frame = survey.assign(psu=survey.index % 15)
    design = {"method": "unadjusted", "estimand": "ATE", "cluster": "psu", "sample_weight": "s"}
    with lenient():
        plain, res = (fit(frame, **design, cov_type="HC0", **more) for more in ({}, {"fpc": 0}))
    errors = [expected["effect_se"], *expected["means_se"]]
    assert_allclose([plain.bse, res.bse], [errors] * 2, rtol=1e-8)
    assert np.isinf(plain.df).all() and (res.df == expected["df"]).all()
    limits = [expected["effect_limits"], *expected["means_limits"]]
    assert_allclose(res.conf_int(), limits, rtol=1e-8)
    model = res.regress("re78 ~ treat", frame)
    assert_allclose(model.conf_int().loc["treat"], expected["effect_limits"], rtol=1e-8)


def test_labels_may_restart_and_fpc_may_count_units(survey):
    units = survey.groupby("stratum").cl.transform("nunique")
    other = raked(survey.assign(cl=survey.cl // 8, N=4 * units), **STRATIFIED, fpc="N")
    assert_allclose(other.bse, raked(survey, **STRATIFIED, fpc=0.25).bse)


@pytest.mark.parametrize("fpc", [0, 0.75])
def test_the_default_and_the_bootstrap_follow_the_design(survey, fpc):
    # The strata differ widely, and a design that ignored them would count that as error.
    survey = survey.assign(re78=survey.re78 + 5000 * survey.stratum)
    plain, res = (raked(survey, **STRATIFIED, fpc=fpc, cov_type=c) for c in ("HC0", "auto"))
    boot = res.bootstrap(2000, seed=0)
    assert_allclose([res.bse, boot.bse], [plain.bse] * 2, rtol=0.08)
    assert res.df.iloc[0] <= boot.df.iloc[0] == 42
    assert raked(survey, cluster="cl").bse.iloc[0] > 2 * res.bse.iloc[0]


def test_bad_designs_are_refused(survey):
    lone = survey.assign(stratum=survey.stratum.mask(survey.cl == 3, 99))
    with refused("at least two sampling units", "99"):
        raked(lone, **STRATIFIED)
    assert raked(lone, **STRATIFIED, fpc=1 * (lone.stratum == 99)).bse.iloc[0] > 0
    for phrase, options in {
        "varies in": {"fpc": survey.s / 10},
        "negative": {"fpc": -0.1},
        "below the number sampled": {"fpc": 2},
        "one cluster=": {"cluster": ["cl", "educ"]},
    }.items():
        with refused(phrase):
            raked(survey, **STRATIFIED | options)
    with refused("'fractional'", "design_strata="):
        raked(survey, **STRATIFIED).bootstrap(kind="fractional")


@pytest.mark.parametrize("case", reference("overlap")["cases"])
def test_overlap_weights_match_weightit_and_balance_exactly(df, case):
    options = {"method": "ipw", "estimand": "ATO", "sample_weight": case["sample_weight"]}
    res = fit(numbered(df), cov_type="HC0", **options)
    assert_allclose([res.effect, res.bse["ATO"]], [case["estimate"], case["se"]], rtol=1e-6)
    assert (
        res.balanced and res.balance_table().filter(regex="smd.*after").abs().max().max() < 1e-8
    )


def test_what_the_overlap_population_refuses(df):
    for phrase, options in {
        "method='ipw'": {"method": "mb"},
        "by=": {"by": "married"},
        "augment=": {"augment": True},
    }.items():
        with refused("ATO", phrase), lenient():
            fit(df, "treat ~ age", **{"estimand": "ATO", "method": "ipw"} | options)


@pytest.mark.parametrize("estimand", ["ATE", "ATT", "ATO"])
def test_ipw_of_three_arms_is_the_multinomial_logit(estimand):
    frame = toy(rows=300, arms=3)
    x = sm.add_constant(frame[["x0", "x1", "x2"]])
    scores = sm.MNLogit(frame.treat, x).fit(disp=0).predict()
    density = {"ATE": 1, "ATT": scores[:, 2], "ATO": 1 / (1 / scores).sum(axis=1)}[estimand]
    raw = pd.Series(density / scores[frame.index, frame.treat])
    with lenient():
        res = frame.mbal.fit(
            TOY, method="ipw", estimand=estimand, treated=2 if estimand == "ATT" else None
        )
    assert_allclose(res.weights, raw / raw.groupby(frame.treat).transform("sum"), rtol=1e-7)


def test_the_indirect_comparison_of_tsd_18():
    file = reference("maic_tsd18")
    trial, given = pd.read_csv(ROOT / "tests" / "reference" / "tsd18_ipd.csv"), file["target"]
    target = {"age": {"mean": given["age_mean"], "sd": given["age_sd"]}}
    res = trial.mbal.reweight("age", target=target, method="ebal")
    assert_allclose(res.arms["ess"], file["converged"]["ess"], rtol=1e-6)
    model = res.regress("y ~ trt", trial, family="binomial")
    assert_allclose(model.params["trt[T.B]"], file["converged"]["log_or_BA"], rtol=1e-6)
    # The published variance holds the weights fixed, as sampling weights do.
    options = {"method": "unadjusted", "sample_weight": res.weights, "cov_type": "HC0"}
    fixed = trial.mbal.reweight("age", target=trial.age > 0, **options)
    error = fixed.regress("y ~ trt", trial, family="binomial").bse["trt[T.B]"]
    assert_allclose(error**2, file["converged"]["var_BA_HC0"], rtol=1e-6)


def test_a_published_table_is_matched_or_approached(df):
    table = {"age": {"mean": 30, "sd": 8}, "re74": {"median": 2000}, "race": MEANS["race"]}
    weights = df.mbal.reweight("age + re74 + race", target=table, delta=0).weights
    found = weights @ df.age, np.sqrt(weights @ (df.age - 30) ** 2), weights @ (df.re74 > 2000)
    assert_allclose(found, [30, 8, 0.5])
    beyond = {"age": {"mean": 50, "sd": 16}}
    with refused("infeasible"):
        df.mbal.reweight("age", target=beyond, delta=0)
    with lenient():
        res = df.mbal.reweight("age", target=beyond)
    assert res.converged and not res.balanced
    for phrase, entry in ("needs its mean", {"sd": 3}), ("not 'iqr'", {"mean": 3, "iqr": 1}):
        with refused(phrase):
            df.mbal.reweight("age", target={"age": entry})
