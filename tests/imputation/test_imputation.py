"""Rubin's rules."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.imputation.estimator import pooled_estimates
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from tests.common import fit, reference, refused

CASES = reference("pooling")["cases"]


@pytest.fixture
def imputed(df):
    rng, gaps = np.random.default_rng(0), df.index % 3 == 0
    return [df.assign(re78=df.re78.mask(gaps, rng.permutation(df.re78))) for _ in range(5)]


@pytest.mark.parametrize("name", CASES)
def test_mice(name):
    case, each = CASES[name], []
    for value, variance in zip(case["Q"], case["U"], strict=True):
        cov = np.array([[variance]], float)
        dof = case["n"] and DegreesOfFreedom.fixed(cov, case["n"] - case["k"])
        each.append(Estimates(("q",), np.array([value]), cov, dof))
    pooled, fmi = pooled_estimates(each)
    expected = case["qbar"], case["se"], case["df_mice_3_19"] or np.inf
    assert_allclose(np.ravel([pooled.values, pooled.errors, pooled.df]), expected, rtol=1e-10)
    if case["b"]:  # Otherwise the older mice, which gave these, has a floor under λ.
        found = [*fmi, *pooled.limits(0.05)[0], *pooled.pvalues()]
        assert_allclose(found, [case["fmi"], *case["ci"], case["p"]], rtol=1e-10)


@pytest.mark.parametrize(
    "analysis",
    [
        fit,
        lambda d: fit(d).bootstrap(50, seed=0),
        lambda d: fit(d).regress("re78 ~ treat * age", d),
        lambda d: fit(d).regress("re78 ~ treat * age", d).effects(),
        lambda d: fit(d).survival(d.re78, d.age > 18).cox(),
    ],
)
def test_any_like_estimates_pool(imputed, analysis):
    each = [analysis(frame) for frame in imputed]
    pooled, values = mbpandas.pool(each), np.array([own.params for own in each])
    variance = np.mean([own.bse**2 for own in each], axis=0) + 1.2 * values.var(axis=0, ddof=1)
    assert_allclose(pooled.params, values.mean(axis=0))
    assert_allclose(pooled.bse**2, variance)
    assert pooled.fmi.between(0, 1).all() and pooled.balanced
    assert_allclose(pooled.t_test(np.eye(len(variance))).pvalue, pooled.pvalues)


def test_ratios_pool_on_the_log_scale(imputed):
    each = [fit(frame, outcome="I(re78 > 0)") for frame in imputed]
    logs = [np.log(own.contrast("odds_ratio")["estimate"].iloc[0]) for own in each]
    pooled = mbpandas.pool(each)
    assert_allclose(pooled.contrast("odds_ratio")["estimate"], np.exp(np.mean(logs)))
    assert pooled.conf_int().iloc[1:].stack().between(0, 1).all()


def test_fits_that_do_not_belong_together(df, clean):
    for phrase, other in {
        "estimand": fit(df, estimand="ATC", formula="treat ~ age"),
        "outcome": fit(df, outcome="I(re78 > 0)"),
        "covariates": fit(df, "treat ~ age"),
        "number of rows": fit(df.iloc[1:]),
        "kind of estimate": clean.regress("re78 ~ treat", df).effects(),
    }.items():
        with refused("do not belong together", phrase):
            mbpandas.pool([clean, other])
    with refused("at least two"):
        mbpandas.pool(clean)
    with refused("not a DataFrame"):
        mbpandas.pool([df, df])


def test_other_events_do_not_pool_but_imputed_ones_do(df, clean):
    died = (df.age > 25).rename("died")
    first = clean.survival(df.educ, died)
    for event in df.married, ~died:
        other = clean.survival(df.educ, event)
        for pick in lambda s: s, lambda s: s.cox(), lambda s: s.rmst(9):
            with refused("differ in their event"):
                mbpandas.pool([pick(first), pick(other)])
    imputed = died ^ (df.index % 5 == 0)
    for event in imputed.rename("died_2"), imputed.to_numpy(), died.rename("status"):
        assert mbpandas.pool([first, clean.survival(df.educ, event)]).balanced


def test_other_targets_do_not_pool_but_imputed_ones_do(df):
    for targets, alike in [
        ([{"age": 24}, {"age": 30}], False),
        ([df.age < 30, df.age > 24], False),
        ([df[df.age < 30], df], False),
        ([{"age": 27}, {"age": 27.3}], True),
        ([df[:40], df[:40].assign(age=df.age + 3)], True),
    ]:
        each = [fit(df, "treat ~ age", target=target) for target in targets]
        if alike:
            assert mbpandas.pool(each).balanced
        else:
            with refused("target's mean of 'age'"):
                mbpandas.pool(each)


@pytest.mark.parametrize(
    "pick", [lambda r, d: r, lambda r, d: r.survival(d.age, d.re78 > 0).at(25)]
)
def test_pooled_bootstraps_have_ratios(df, pick):
    res = pick(fit(df, "treat ~ educ", outcome="I(re78 > 0)"), df)
    pooled = mbpandas.pool(res.bootstrap(100, seed=seed) for seed in (0, 1))
    ours, plain = (own.contrast("risk_ratio").iloc[0] for own in (pooled, res))
    assert_allclose([pooled.effect, ours["estimate"]], [res.effect, plain["estimate"]])
    assert ours["log_se"] == pytest.approx(plain["log_se"], rel=0.2)
