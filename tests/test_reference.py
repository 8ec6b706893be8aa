"""Agreement with a conic solver, and with R's WeightIt and cobalt."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.common import FORMULA, fit, lenient, reference

CONIC, WEIGHTIT, COBALT = (
    reference("conic"),
    reference("weightit")["cases"],
    reference("cobalt")["cases"],
)
EXACT = {"delta": 0, "cov_type": "HC0"}
BY_MARRIED = {"formula": FORMULA.replace(" + married", ""), "by": "married"}
ARGUMENTS = {
    "ebal_ATE": EXACT,
    "ebal_ATT": EXACT,
    "ebal_ATC": EXACT,
    "ebal_sweights_ATE": EXACT | {"sample_weight": "s"},
    "ebal_sweights_ATT": EXACT | {"sample_weight": "s"},
    "ebal_cluster_ATT": EXACT | {"cluster": "cl"},
    "ebal_by_married_ATT": EXACT | BY_MARRIED,
    "glm_ATE": {"method": "ipw", "cov_type": "HC0"},
    "glm_ATT": {"method": "ipw", "cov_type": "HC0"},
    "cbps_ATE": {"method": "cbps", "cov_type": "HC0"},
    "cbps_ATT": {"method": "cbps", "cov_type": "HC0"},
}


def weightit_fit(df, name):
    frame = df.assign(s=1 + df.index % 3, cl=df.index % 50)
    with lenient():
        return fit(frame, estimand=name[-3:], **ARGUMENTS[name])


@pytest.mark.parametrize(
    "case", CONIC["cases"], ids=lambda c: "-".join(map(str, [*c.values()][:5]))
)
def test_conic_solver(df, case):
    frame = df.assign(black=1 * (df.race == "black"), hispan=1 * (df.race == "hispan"))
    names = "estimand", "metric", "loss", "delta", "max_gmim"
    with lenient():
        res = fit(
            frame, CONIC["bases"][case["basis"]], **{n: case[n] for n in names if n in case}
        )
    assert res.converged
    assert_allclose(res.params[["POM0", "POM1"]], [case["POM0"], case["POM1"]], rtol=1e-5)
    assert_allclose(res.arms["ess"], [case["ess0"], case["ess1"]], rtol=1e-5)
    assert_allclose(res.gmim, case["gmim"], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_weightit(df, name):
    case, res = WEIGHTIT[name], weightit_fit(df, name)
    assert_allclose(
        [res.effect, res.bse.iloc[0]], [case["estimate"], case["se_mest"]], rtol=1e-6
    )
    assert_allclose(res.params[["POM0", "POM1"]], list(case["means"].values()), rtol=1e-6)
    assert_allclose(res.arms["ess"], list(case["ess"].values()), rtol=1e-6)
    if "weights" in case:
        assert_allclose(res.weights, case["weights"], rtol=1e-6)


def test_ebal_is_exact_balance(df):
    assert_allclose(fit(df, method="ebal").weights, WEIGHTIT["ebal_ATT"]["weights"], rtol=1e-6)


def test_weightit_with_three_arms(df):
    case = WEIGHTIT["ebal_multi_ATE"]
    res = fit(df, "race ~ age + educ + married + nodegree + re74", estimand="ATE", **EXACT)
    means = [f"POM[{level}]" for level in case["levels"]]
    assert list(res.params.index) == ["ATE[hispan vs black]", "ATE[white vs black]", *means]
    assert_allclose(res.params[means], list(case["means"].values()), rtol=1e-6)
    assert_allclose(res.cov_params().loc[means, means], case["vcov_mest"], rtol=1e-6)
    assert_allclose(res.arms["ess"], list(case["ess"].values()), rtol=1e-6)


@pytest.mark.parametrize(("kind", "name"), [("risk_ratio", "rr"), ("odds_ratio", "or")])
def test_weightit_ratios(df, kind, name):
    case = WEIGHTIT[f"ebal_binary_log_{name}_ATT"]
    (row,) = fit(df, outcome="I(re78 > 0)", **EXACT).contrast(kind).itertuples()
    assert_allclose(
        [np.log(row.estimate), row.log_se], [case["estimate"], case["se_mest"]], rtol=1e-6
    )
    limits = case["estimate"] + np.array([-1, 1]) * 1.959964 * case["se_mest"]
    assert_allclose([row.lower, row.upper], np.exp(limits), rtol=1e-6)


def test_weightit_with_missing_indicators(df):
    case = WEIGHTIT["ebal_missing_indicator_ATT"]
    frame = df.assign(
        re74=df.re74.mask(df.index % 10 == 3), educ=df.educ.mask(df.index % 17 == 5)
    )
    with lenient():
        res = fit(frame, missing="indicator", **EXACT)
    assert res.nobs == 614
    assert_allclose(
        [res.effect, res.bse.iloc[0]], [case["estimate"], case["se_mest"]], rtol=1e-6
    )


@pytest.mark.parametrize("name", COBALT)
def test_cobalt(df, name):
    res = weightit_fit(df, name)
    theirs = {"mean0": "M.0", "mean1": "M.1", "smd": "Diff", "var_ratio": "V.Ratio", "ks": "KS"}
    given = df.mbal.balance_table(FORMULA, res.weights * 7, estimand=name[-3:])
    for table in res.balance_table(), given:
        assert len(table) == 9
        for column, row in table.iterrows():
            expected = COBALT[name]["balance"][column.replace("[", "_").rstrip("]")]
            for stage, suffix in ("before", "Un"), ("after", "Adj"):
                values = np.array(
                    [expected[f"{key}.{suffix}"] for key in theirs.values()], float
                )
                assert_allclose(
                    row[[f"{k}_{stage}" for k in theirs]], values, rtol=1e-6, atol=1e-8
                )
