"""Frames that fit, with a warning and a note in the summary that say what was done."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mbpandas import DataWarning
from tests.common import FORMULA, assert_same_fit, fit, warned


def noted(frame, formula, *phrases, **options):
    with warned(DataWarning, *phrases):
        res = fit(frame, formula, **options)
    assert any(all(phrase in note for phrase in phrases) for note in res.summary().notes)
    return res


def test_missing_values_are_counted_by_column_and_arm(df):
    frame = df.astype({"age": float, "treat": float})
    frame.loc[[0, 1, 300], "age"] = frame.loc[[1, 301], "re78"] = frame.loc[302, "treat"] = (
        np.nan
    )
    phrases = (
        "Dropped 5 of 614",
        "treat 1, re78 2, age 3",
        "treat = 0: 2, treat = 1: 2, unknown: 1",
    )
    assert_same_fit(noted(frame, FORMULA, *phrases), fit(frame.dropna()))


def test_a_missing_value_in_an_unused_column_costs_nothing(df, clean):
    assert_same_fit(fit(df.assign(unused=np.nan)), clean)


def test_indicators_keep_rows_that_lack_only_covariates(df):
    gaps = df.index % 9 == 0
    frame = df.assign(age=df.age.mask(gaps), race=df.race.mask(df.index % 7 == 0))
    res = noted(frame, FORMULA, "medians", "age 69, race 88", missing="indicator")
    by_hand = frame.assign(
        age=frame.age.fillna(frame.age.median()), race=frame.race.fillna("x"), flag=gaps
    )
    assert_same_fit(res, fit(by_hand, FORMULA + " + flag"))
    assert (
        noted(
            frame.assign(re78=df.re78.mask(df.index == 1)),
            FORMULA,
            "Dropped 1",
            missing="indicator",
        ).nobs
        == 613
    )


@pytest.mark.parametrize(
    ("values", "phrase"),
    [
        (lambda d: 3.7, "constant column: 'extra'"),
        (lambda d: 0, "constant column: 'extra'"),
        (lambda d: (d.age / 7 + 1) - d.age / 7, "constant column: 'extra'"),
        (lambda d: "same", "constant column: 'extra[same]'"),
        (lambda d: d.age, "'extra' (same as 'age')"),
        (lambda d: d.race == "white", "'extra' (same as 'race[white]')"),
    ],
    ids=["constant", "zero", "constant but for rounding", "one label", "copy", "copied level"],
)
def test_columns_that_add_nothing_are_dropped(df, clean, values, phrase):
    res = noted(df.assign(extra=values), FORMULA + " + extra", phrase)
    assert_same_fit(res, clean)
    assert res.model.exog_names == clean.model.exog_names


def test_a_level_that_an_arm_lacks(df):
    frame = df.assign(race=df.race.mask(df.index < 4, "other"))
    res = noted(frame, FORMULA, "Impossible to balance", "'race[other]' in the arm treat = 0")
    assert res.converged
    assert_allclose(
        res.balance_table().loc["race[other]", ["mean0_after", "mean_target"]], [0, 4 / 185]
    )


def test_a_level_that_only_the_target_has(df):
    target = df.assign(race=df.race.mask(df.index % 3 == 0, "other"))
    assert not noted(
        df, FORMULA, "Impossible to balance", "'race[other]'", target=target
    ).balanced


def test_labels_that_differ_in_case_stay_apart(df):
    frame = df.assign(race=df.race.mask(df.index % 2 == 0, df.race.replace("black", "Black")))
    res = noted(frame, FORMULA, "letter case", "'Black', 'black'")
    assert {"race[Black]", "race[black]"} <= set(res.model.exog_names)


def test_doubtful_text(df):
    noted(df.assign(educ=(df.educ // 7).astype(str)), FORMULA, "'educ'", "taken as categories")
    noted(df.assign(race=df.race.replace("hispan", "n/a")), FORMULA, "'n/a'", "na_values")
    noted(
        df.sample(frac=1, random_state=0).assign(row=range(614)),
        "treat ~ .",
        "'row'",
        "numbers the rows",
    )


def test_missing_text_inside_an_expression_is_flagged(df):
    gaps = df.index % 5 == 0
    res = noted(
        df.assign(race=df.race.mask(gaps)),
        'treat ~ I(race != "white")',
        "race 123",
        missing="indicator",
    )
    assert_allclose(res.model.basis["race[missing]"], gaps)


def test_filling_invents_no_level(df):
    frame = df.assign(k=np.resize([2, 3, np.nan, 2, 3, np.nan], 614))
    assert noted(frame, "treat ~ C(k)", "k 204", missing="indicator").model.exog_names == [
        "C(k)[T.3]",
        "k[missing]",
    ]


@pytest.mark.parametrize("options", [{}, {"augment": True}, {"by": "married"}], ids=str)
def test_a_constant_outcome_has_no_significant_effect(df, options):
    res = noted(df.assign(re78=3.3), "treat ~ age + educ", "3.3 in every row", **options)
    assert list(res.params) == [0, 3.3, 3.3] and not res.bse.any() and not res.bias.any()
    assert np.isnan(res.pvalues.iloc[0]) and not res.bootstrap(5).replicates["ATT"].any()
    with warned(DataWarning, "in every row"):
        assert np.isnan(res.estimate(df.age > 0).contrast("risk_ratio")["pvalue"].iloc[0])
