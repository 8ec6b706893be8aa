"""Weighted outcome models, and their average and subgroup effects."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.common import TOY, fit, lenient, numbered, reference, refused, toy

CASES = reference("outcome_models")["cases"]


def assert_matches(estimate, error, expected):
    assert_allclose(
        [estimate, error], [expected["estimate"], expected["se_unconditional"]], rtol=1e-5
    )


@pytest.mark.parametrize("name", CASES)
def test_weightit_and_g_computation(df, name):
    case, df = CASES[name], numbered(df)
    options = {key: case[key] for key in ("estimand", "sample_weight", "cluster")}
    res = fit(df, method="ebal", cov_type="HC0", **options)
    model = res.regress(case["formula"], df, family=case["family"])
    names = [name.strip("()") for name in case["coef"]]
    assert_allclose(model.params[names], list(case["coef"].values()), rtol=1e-5)
    assert_allclose(model.bse[names], list(case["se"].values()), rtol=1e-5)

    effects, expected = model.effects(), case["gcomp"]
    for ours, theirs in zip(effects.params.index, ("effect", "POM0", "POM1"), strict=True):
        assert_matches(effects.params[ours], effects.bse[ours], expected[theirs])
    for kind, key in ("risk_ratio", "log_ratio"), ("odds_ratio", "log_odds_ratio"):
        if key in expected:
            ratio = effects.contrast(kind).iloc[0]
            assert_matches(np.log(ratio["estimate"]), ratio["log_se"], expected[key])
    if "subgroup0" in expected:
        groups = model.effects(by="married")
        for level, own in groups.items():
            assert_matches(own.effect, own.bse.iloc[0], expected[f"subgroup{level}"])
        gap = groups.differences
        assert_matches(gap.params.iloc[0], gap.bse.iloc[0], expected["subgroup_difference"])
        assert groups.test.pvalue == pytest.approx(gap.pvalues.iloc[0])


def test_names_and_coefficients_are_those_of_statsmodels(df, clean):
    formula = "re78 ~ treat * race + I(age**2) + C(nodegree) + np.log1p(re74)"
    ours, theirs = clean.regress(formula, df), smf.wls(formula, df, weights=clean.weights).fit()
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)


@pytest.mark.parametrize("cov_type", ["auto", "HC0"])
def test_a_model_of_the_treatment_alone_repeats_the_fit(df, cov_type):
    res = fit(df, cov_type=cov_type, delta=0)
    effects = res.regress("re78 ~ treat", df).effects()
    assert_allclose(effects.params, res.params)
    assert_allclose(effects.bse, res.bse, rtol=0.01 if cov_type == "auto" else 1e-6)


def test_dropped_shuffled_and_counted_rows_stay_aligned(df):
    df = df.assign(n=1 + df.index % 2, age=df.age.where(df.index % 40 > 0))
    long = df.dropna().loc[lambda d: d.index.repeat(d.n)].reset_index(drop=True)
    formula = "re78 ~ treat * married + age"
    with lenient():
        ours = fit(df, freq_weight="n").regress(formula, df.sample(frac=1, random_state=0))
    theirs = fit(long).regress(formula, long)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.effects().bse, theirs.effects().bse)


def test_effects_average_over_a_target_frame():
    frame, target = toy(rows=200), toy(5, rows=60)
    model = frame.mbal.fit(TOY, target=target.drop(columns="y")).regress(
        "y ~ treat * x0", frame
    )
    slopes = model.params
    assert model.effects().effect == pytest.approx(
        slopes["treat"] + slopes["treat:x0"] * target.x0.mean()
    )


def test_bad_models_are_refused(df, clean):
    df = df.assign(emp=df.re78 > 0, rich=1 * (df.re78 > 5000), twice=2 * df.treat)
    gappy = df.assign(age=df.age.where(df.index != 7))
    for phrase, formula, data, family in [
        ("Separation: 're78'", "rich ~ treat + re78", df, "binomial"),
        ("Separation", "emp ~ treat + rich", df, "binomial"),
        ("Separation", "re78 ~ treat + emp", df, "poisson"),
        ("from 0 to 1", "re78 ~ treat", df, "binomial"),
        ("at least 0", "I(re78 - 1) ~ treat", df, "poisson"),
        ("'age' is missing in row 7", "re78 ~ treat + age", gappy, "gaussian"),
        ("missing in rows", "re78 ~ treat", df.iloc[5:], "gaussian"),
        ("a combination of 'twice'", "re78 ~ treat + twice", df, "gaussian"),
        ("no column 'agee'", "re78 ~ agee", df, "gaussian"),
        ("one outcome", "~ treat", df, "gaussian"),
        ("both sides", "re78 ~ treat + re78", df, "gaussian"),
        ("family=", "re78 ~ treat", df, "gamma"),
    ]:
        with refused(phrase):
            clean.regress(formula, data, family=family)
    with refused("needs the treatment"):
        clean.regress("re78 ~ age", df).effects()
    with refused("by= must name a covariate", "'age'"):
        clean.regress("re78 ~ treat + age", df).effects(by="married")
    with refused("reweight() has none"):
        df.mbal.reweight("age", target={"age": 30}).regress("re78 ~ treat", df).effects()


@pytest.mark.parametrize("cov_type", ["auto", "HC0"])
def test_the_subgroup_test_has_the_rank_of_the_differences(df, cov_type):
    df["k"] = df.index % 4
    res = fit(df, cov_type=cov_type)
    model = res.regress("re78 ~ treat * k", df)
    groups = model.effects(by="k")
    assert_allclose(groups.differences.bse / groups.differences.bse.iloc[0], [1, 2, 3])
    assert groups.test.pvalue == pytest.approx(model.pvalues["treat:k"], abs=0.02)
    if cov_type == "auto":
        assert res.regress("re78 ~ treat * C(k)", df).effects(by="k").test.df_num == 3
        df["k"] = df.index % 7
        curved = res.regress("I(re78 > 0) ~ treat * k", df, family="binomial")
        assert curved.effects(by="k").test.df_num <= 4
