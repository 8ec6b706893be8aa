"""The numbers and words of the summary, the balance table and the comparison."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mbpandas
from mbpandas.datasets import simulate
from tests.common import FORMULA, TOY, fit, lenient, refused, toy, warned


def words(summary):
    return " ".join(str(summary).split())


def test_the_summary_answers_at_a_glance(clean):
    text = words(clean.summary())
    for phrase in (
        "Estimand: ATT",
        "Rows: 614",
        "Effective rows: 283.5",
        "Balance: reached",
        "Interval: robust t, 169 df",
        "ATT 1273.3 816.1 1.560 0.121 -337.7 2884.2",
        "treat = 0 429 98.5",
    ):
        assert phrase in text
    assert "[0.05 0.95]" in words(clean.summary(alpha=0.1))
    assert "augment=True" not in text and "Caution" not in text


def test_failed_balance_names_the_worst_columns_and_what_to_try():
    frame = toy().assign(x1=lambda d: d.x1 + 6 * d.treat)
    with warned(
        mbpandas.BalanceWarning, "Balance was not reached", "target: 'x1'", "augment=True"
    ):
        res = frame.mbal.fit(TOY, outcome="y")
    assert not res.balanced
    assert "Balance: NOT reached" in words(res.summary()) and "target: 'x1'" in words(
        res.summary()
    )
    with warned(mbpandas.BalanceWarning, "Very few effective rows", "of 60"):
        frame.mbal.fit(TOY)


def test_the_verdict_takes_in_every_stratum():
    # The strata are off in opposite directions, so that their pool looks balanced.
    half = toy(shift=0).assign(x1=lambda d: d.x1 + 6 * d.treat)
    frame = half.loc[[*half.index] * 2].assign(g=np.repeat([0, 1], 120))
    frame["x1"] *= 1 - 2 * frame["g"]
    with warned(mbpandas.BalanceWarning, "not reached where g = 0"):
        res = frame.mbal.fit("treat ~ x1", by="g")
    assert res.gmim < 1e-9 and not res.balanced


def test_a_large_bias_brings_the_advice_to_augment():
    frame = simulate("G", p=100, seed=0)
    for method in "mb", "hd":
        with lenient():
            res = frame.mbal.fit("treat ~ .", outcome="y", method=method)
        text = words(res.summary())
        assert "Balance was not reached" in text and "Estimated bias of the ATE" in text
        assert ("use augment=True to correct it" in text) == (
            abs(res.bias / res.bse).iloc[0] > 0.25
        )
        assert res.bias.iloc[0] < -0.1


@pytest.mark.parametrize("sd", ["pooled", "all", "treated", "control", "target"])
def test_an_smd_can_be_redone_by_hand(df, sd):
    with lenient():
        table = fit(df, estimand="ATC", delta=10).balance_table(sd=sd)
    control, treated = df.groupby("treat").age.var()
    variance = {"pooled": (control + treated) / 2, "all": df.age.var(), "treated": treated}
    assert_allclose(table.loc["age", "sd"] ** 2, variance.get(sd, control))
    for stage in "before", "after":
        assert_allclose(
            table[f"smd_{stage}"],
            (table[f"mean1_{stage}"] - table[f"mean0_{stage}"]) / table["sd"],
        )
        assert_allclose(
            table[f"tasmd1_{stage}"],
            abs(table[f"mean1_{stage}"] - table["mean_target"]) / table["sd"],
        )
    assert "SD is the" in words(table)


def test_ks_of_three_arms_is_the_largest_of_any_pair(df):
    table = df.mbal.balance_table("race ~ age + married")
    assert not any(column.endswith("after") for column in table)
    for name in "age", "married":
        a, b, c = (values for _, values in df.groupby("race")[name])
        expected = max(
            stats.ks_2samp(*pair, method="asymp").statistic for pair in ((a, b), (a, c), (b, c))
        )
        assert_allclose(table.loc[name, "ks_before"], expected)


def test_extra_columns_are_measured_but_not_balanced(df):
    res = fit(df, "treat ~ age + educ")
    expected = df.mbal.balance_table(
        "treat ~ age + educ + re74 + I(age**2)", res.weights, estimand="ATT"
    )
    for row, options in (
        ("re74", {"extra": df.re74[::-1]}),
        ("re74", {"extra": df[["re74", "age"]]}),
        ("re74", {"extra": ["re74"], "data": df}),
        ("I(age ** 2)", {"extra": "I(age**2)"}),
    ):
        table = res.balance_table(**options)
        assert list(table.index) == ["age", "educ", row]
        assert_allclose(table.loc[row], expected.loc[row], atol=1e-12)
    with refused("data=df"):
        res.balance_table(extra=["re74"])


def test_anyones_weights_are_checked(df):
    with refused("negative", "row 0"):
        df.mbal.balance_table(FORMULA, np.arange(614) - 1)
    with refused("zero throughout the arm treat = 0"):
        df.assign(w=df.treat * df.age).mbal.balance_table(FORMULA, "w")


def test_compare_goes_on_past_an_infeasible_method():
    frame = toy(shift=1.7)
    table = frame.mbal.compare(
        TOY, outcome="y", estimand="ATT", methods=["ebal", "mb", "mb2"], delta=0.1
    )
    assert list(table["status"]) == ["infeasible", "not balanced", "not balanced"]
    assert np.isnan(table.loc["ebal", "estimate"]) and "least attainable GMIM" in words(table)
    with lenient():
        res = frame.mbal.fit(TOY, outcome="y", estimand="ATT", delta=0.1)
    expected = [
        res.effect,
        res.bse["ATT"],
        res.gmim,
        res.balance_table()["smd_after"].abs().max(),
    ]
    assert_allclose(
        table.loc["mb", ["estimate", "se", "gmim", "max_smd"]].astype(float), expected
    )
    with refused("delta= does not apply to any"):
        frame.mbal.compare(TOY, methods=["ipw"], delta=1)


def test_compare_with_several_arms_or_own_labels(df):
    assert "estimate[white vs black]" in df.mbal.compare("race ~ age", outcome="re78").as_csv()
    table = df.mbal.compare(FORMULA, methods={"loose": {"delta": 100}, "tight": "mb"})
    assert table.loc["loose", "gmim"] > table.loc["tight", "gmim"] and "estimate" not in table


def test_a_table_is_still_a_dataframe(clean):
    table = clean.balance_table()
    part = table.sort_values("smd_before")[["smd_before", "smd_after"]].head(2)
    assert "race[white] -1.408" in words(part) and "SD is the" in words(part)
    assert "smd_before" in str(table.T) and "count" in str(table.describe())
    assert "Covariate balance" in str(table[table.sd < 0])
