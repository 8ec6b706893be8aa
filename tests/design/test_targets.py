"""Other populations, several arms, and reweighting one sample."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import mbpandas
from tests.common import FORMULA, assert_same_fit, fit, refused, warned

MEANS = {"age": 27, "married": 0.4, "race": {"black": 0.5, "hispan": 0.1, "white": 0.4}}


def test_three_ways_to_aim_at_the_treated(df, clean):
    rows = df.treat == 1
    means = clean.model.basis[rows].mean()
    for target in rows, rows[::-1], rows.to_numpy(), df[rows], means, means.to_dict():
        res = fit(df, target=target)
        assert_allclose(res.params, clean.params, rtol=1e-7)
        assert_allclose(res.weights, clean.weights, rtol=1e-6)


def test_a_target_frame_gets_the_samples_knots_levels_and_centres(df):
    terms = "bs(age, df=4) + center(educ) + race"
    target = df[(df.race != "hispan") & df.age.between(20, 40)].drop(columns=["treat", "re78"])
    res = fit(df, f"treat ~ {terms}", target=target.astype({"race": "category"}), delta=1)
    info = patsy.dmatrix(f"0 + {terms}", df).design_info
    expected = patsy.dmatrix(info, target, return_type="dataframe").mean()
    assert_allclose(
        res.balance_table()["mean_target"], expected[res.model.exog_names], atol=1e-12
    )


def test_a_target_frames_weights_and_gaps(df):
    frame = df.assign(s=1.0 + df.index % 3)
    target = frame.iloc[::2].assign(age=lambda d: d.age.mask(d.index < 10))
    with warned(mbpandas.DataWarning, "5 rows of the target", "age 5"):
        res = fit(frame, "treat ~ age", target=target, sample_weight="s", degree=2)
    kept = target.dropna()
    centred = kept.age - np.average(frame.age, weights=frame.s)
    expected = np.average([kept.age, centred**2], axis=1, weights=kept.s)
    assert_allclose(res.balance_table()["mean0_after"], expected, rtol=1e-5)


def test_reweighting_to_published_means(df):
    res = df.mbal.reweight("age + married + race", target=MEANS, outcome="re78")
    assert_allclose(res.weights @ res.model.basis, [27, 0.4, 0.5, 0.1, 0.4], rtol=1e-5)
    assert list(res.params.index) == ["mean"]
    assert_allclose(res.params["mean"], res.weights @ df.re78)
    assert_allclose(res.bootstrap(500, seed=0).bse, res.bse, rtol=0.12)
    assert "given means" in str(res.summary())
    shorter = MEANS | {"race": {"black": 0.5, "hispan": 0.1}}
    assert_same_fit(
        df.mbal.reweight(["age", "married", "race"], target=shorter, outcome="re78"), res
    )


def test_reweighting_on_one_factor_is_post_stratification(df):
    population = pd.DataFrame({"race": ["black"] * 2 + ["hispan"] * 3 + ["white"] * 5})
    res = df.mbal.reweight("race", target=population, outcome="re78", delta=0)
    assert_allclose(res.params["mean"], df.groupby("race").re78.mean() @ [0.2, 0.3, 0.5])
    assert_allclose(res.balance_table()[["smd_after", "ks_after"]], 0, atol=1e-8)


def test_the_att_of_a_focal_arm(df):
    res = fit(df, "race ~ age + educ + married", treated="hispan", reference="white", delta=0)
    assert list(res.params.index[:2]) == ["ATT[black vs white]", "ATT[hispan vs white]"]
    pair = fit(df[df.race != "black"], "race ~ age + educ + married", treated="hispan", delta=0)
    assert_allclose(
        [res.params.iloc[1], res.bse.iloc[1]], [pair.effect, pair.bse.iloc[0]], rtol=1e-7
    )


def test_several_arms_need_their_roles_named(df):
    with refused("needs treated=", "'black', 'hispan', 'white'"):
        fit(df, "race ~ age")
    with refused("method='cbps'", "two arms"):
        fit(df, "race ~ age", estimand="ATE", method="cbps")
    with refused("Read params"):
        _ = fit(df, "race ~ age", estimand="ATE").effect


@pytest.mark.parametrize(
    ("formula", "options", "phrase"),
    [
        (
            "treat ~ age + married + race",
            {"target": MEANS | {"married": 40}},
            "share from 0 to 1",
        ),
        (
            "treat ~ age + married + race",
            {"target": MEANS | {"race": {"black": 50, "white": 40}}},
            "add up to 90",
        ),
        ("treat ~ age", {"target": {"age": 27, "educ": 10}}, "'educ', which the basis lacks"),
        ("treat ~ age", {"target": {"age": 27}, "degree": 2}, "cannot be combined"),
        ("treat ~ age", {"target": {"age": 27}, "estimand": "ATT"}, "only one of them"),
        ("treat ~ age", {"target": np.zeros(614, bool)}, "picks no rows"),
        (FORMULA, {"target": pd.DataFrame({"age": [30]})}, "no column 'educ' in the target"),
        (
            "treat ~ I(age - age.mean())",
            {"target": pd.DataFrame({"age": [30, 50]})},
            "depends on the other rows",
        ),
        ("treat ~ bs(age, df=4)", {"target": pd.DataFrame({"age": [30, 80]})}, "upper_bound="),
    ],
    ids=range(9),
)
def test_targets_that_are_refused(df, formula, options, phrase):
    with refused(phrase):
        fit(df, formula, **options)


@pytest.mark.parametrize(
    ("labels", "shares"),
    [
        ("fm", {"f": 0.6}),
        ("fm", {"m": 0.4}),
        ("fm", {"f": 0.6, "m": 0.4}),
        (["no", "yes"], {"yes": 0.4, "no": 0.6}),
    ],
    ids=str,
)
def test_a_pair_is_given_by_either_level_or_both(df, labels, shares):
    frame = df.assign(k=[labels[v] for v in df.married])
    assert_allclose(
        frame.mbal.reweight("k", target={"k": shares}).weights @ df.married, 0.4, rtol=1e-5
    )
    with refused("other", "'k"):
        frame.mbal.reweight("k", target={"k": {"other": 0.4}})
