"""A formula means the same, or is refused alike, in every call that takes one."""

import dask
import dask.dataframe as dd
import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import mbpandas
from tests.common import fit, lenient, refused, warned


@pytest.fixture
def frame(df):
    return df.assign(
        years=1 + df.index * 7 % 613, died=df.index % 4 > 0, day=np.datetime64("2020-01-01")
    )


@pytest.mark.parametrize(
    "terms",
    [
        "age**2",
        "I(age^2)",
        "age^2",
        "factor(race)",
        "agee",
        "log(re74)",
        "day",
        "age + 2",
        "(" + "age+" * 3,
    ],
)
def test_the_same_message(frame, clean, terms):
    calls = [
        lambda: frame.mbal.fit(f"treat ~ {terms}"),
        lambda: dd.from_pandas(frame, npartitions=1).mbal.fit(f"treat ~ {terms}"),
        lambda: clean.regress(f"re78 ~ {terms}", frame),
        lambda: clean.survival(frame.years, frame.died).cox(terms, frame),
        lambda: clean.balance_table(extra=terms, data=frame),
    ]
    messages = set()
    for call in calls:
        with dask.config.set(scheduler="synchronous"), refused() as caught:
            call()
        messages.add(str(caught.value).splitlines()[0].partition(" in rows")[0])
    assert len(messages) == 1


def test_the_same_limits(frame, clean):
    with mbpandas.set_limits(max_columns=10):
        for call in clean.regress, lambda f, d: clean.survival(d.years, d.died).cox(f[6:], d):
            with refused("limit of 10"):
                call("re78 ~ (age + educ + re74 + re75 + married)**4", frame)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + race",
        "race - 1",
        "(race - 1) + age",
        "race - 1 + 1",
        "-1 + age:race",
        "1",
        "age - 0",
    ],
)
def test_intercepts_are_those_of_patsy(df, clean, terms):
    expected = smf.wls(f"re78 ~ {terms}", df, weights=clean.weights).fit().params
    found = clean.regress(f"re78 ~ {terms}", df).params
    assert list(found.index) == list(expected.index)
    assert_allclose(found, expected)


def test_a_dot_leaves_out_columns_with_another_role(frame):
    frame = frame[["treat", "age", "re78", "years", "died"]].assign(s=1 + frame.index % 3)
    res = fit(frame, "treat ~ age", sample_weight="s")
    assert list(res.regress("years ~ . - died", frame).params.index) == [
        "Intercept",
        "treat",
        "age",
    ]
    assert list(res.survival(frame.years, frame.died).cox(".", frame).params.index)[1:] == [
        "age"
    ]


def test_missing_values_are_flagged_as_the_fit_flagged_them(df):
    gappy = df.assign(age=df.age.where(df.index % 9 > 0))
    with lenient():
        res = fit(gappy, "treat ~ age + educ", missing="indicator")
    filled = gappy.assign(age=gappy.age.fillna(gappy.age.median()), flag=1 * gappy.age.isna())
    expected = smf.wls("re78 ~ treat + age + flag", filled, weights=res.weights).fit().params
    for formula in "re78 ~ treat + age", "re78 ~ treat + age + age[missing]":
        assert_allclose(res.regress(formula, gappy).params, expected)


def test_constant_and_duplicated_columns_are_dropped_and_named(df, clean):
    df = df.assign(one=1, again=df.age)
    expected = clean.regress("re78 ~ treat + age", df).effects().params
    for name, phrase in {"one": "constant column: 'one'", "again": "(same as 'age')"}.items():
        with warned(mbpandas.DataWarning, phrase):
            assert_allclose(
                clean.regress(f"re78 ~ treat + age + {name}", df).effects().params, expected
            )
    # The ATT needs no treated rows at a site that only controls have, but the reverse it does.
    spared = df.assign(site=(df.index % 3 == 0) & (df.treat == 0))
    others = ~spared.site & (df.treat == 0)
    with lenient():
        untreated = clean.regress("re78 ~ treat * site", spared).effects().params["POM0"]
    assert_allclose(untreated, np.average(df.re78[others], weights=clean.weights[others]))
    spared = df.assign(site=(df.index % 3 == 0) & (df.treat == 1))
    with lenient(), refused("needs a coefficient for 'treat:site[T.True]'"):
        clean.regress("re78 ~ treat * site", spared).effects()


@pytest.mark.parametrize(
    "terms", ["treat * married", "race * married", "cr(age, df=3)", "C(race, Sum)"]
)
def test_a_cox_model_has_the_columns_of_patsy(frame, terms):
    frame = frame.groupby("treat").head(185)  # Arms of one size get equal weights.
    with lenient():
        res = frame.mbal.fit("treat ~ age", method="unadjusted")
    columns = patsy.dmatrix(f"treat + {terms}", frame, return_type="dataframe").drop(
        columns="Intercept"
    )
    columns = columns.iloc[:, :-1] if terms.startswith("cr") else columns
    found = res.survival(frame.years, frame.died).cox(terms, frame).params
    found = found.rename({"log_hazard_ratio": "treat"})
    assert set(found.index) == set(columns)
    assert_allclose(
        found[columns.columns], PHReg(frame.years, columns, frame.died).fit().params, rtol=1e-6
    )


def test_short_names_still_find_a_cox_coefficient(frame, clean):
    cox = clean.survival(frame.years, frame.died).cox("race + I(age > 30)", frame)
    for short, full in {
        "race[white]": "race[T.white]",
        "I(age > 30)": "I(age > 30)[T.True]",
    }.items():
        assert cox.params[short] == cox.params[full] and short in cox.bse
        assert cox.conf_int().loc[[short]].to_numpy().tolist() == [
            list(cox.conf_int().loc[full])
        ]
        assert cox.t_test(f"{short} = 0").pvalue == pytest.approx(cox.pvalues[full])
