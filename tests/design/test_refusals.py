"""Ambiguous input is refused, with the cause and the remedy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import mbpandas
from mbpandas.limits import check_size
from tests.common import FORMULA, fit, refused, toy


def at(series, row, value):
    return series.astype(object if isinstance(value, str) else float).mask(
        series.index == row, value
    )


def days(d):
    return pd.Timestamp("2020-01-01") + pd.to_timedelta(d.age, "D")


CHANGED = {
    "A and B": (
        {"treat": lambda d: d.treat.map({0: "A", 1: "B"})},
        "treated='B'",
        "'A' (429 rows)",
    ),
    "1 and 2": ({"treat": lambda d: d.treat + 1}, "treated=2"),
    "a stray 9": (
        {"treat": lambda d: at(d.treat, 3, 9)},
        "0 (429 rows), 1 (184 rows), 9 (1 row)",
        "C(treat)",
    ),
    "a dose": ({"treat": lambda d: d.treat * d.age}, "I(treat > 0)", "C(treat)"),
    "a third answer": (
        {"treat": lambda d: np.resize(["yes", "no", "unsure"], 614)},
        "'unsure'",
        "C(treat)",
    ),
    "case twins": (
        {"treat": lambda d: np.resize(["yes", "no", "Yes"], 614)},
        "letter case",
        "'Yes', 'yes'",
    ),
    "one arm": ({"treat": 1}, "one arm only", "614 rows"),
    "an arm of one row": ({"treat": lambda d: d.index == 0}, "1 row", "613 rows"),
    "no rows left": ({"age": np.nan}, "No rows are left", "'age' in 614 rows"),
    "an arm lost": ({"age": lambda d: d.age.where(d.treat == 0)}, "one arm only", "age 185"),
    "thousands": (
        {"re74": lambda d: d.re74.map("{:,.0f}".format)},
        "'re74'",
        "thousands=",
        "C(re74)",
    ),
    "decimal commas": (
        {"age": lambda d: d.age.map("{},5".format)},
        ",5'",
        "decimal=",
        "pd.to_numeric",
    ),
    "dollars": ({"age": lambda d: d.age.map("${}".format)}, "'$", "pd.to_numeric"),
    "percent": ({"age": lambda d: d.age.map("{}%".format)}, "%'", "pd.to_numeric"),
    "some n/a": ({"age": lambda d: at(d.age, 5, "n/a")}, "'n/a'", "na_values="),
    "plain digits": ({"age": lambda d: d.age.astype(str)}, "typed as text", "C(age)"),
    "a text outcome": (
        {"re78": lambda d: d.re78.map("{:,}".format)},
        "outcome",
        "'re78'",
        "pd.to_numeric",
    ),
    "dates": ({"age": days}, "age.dt.year"),
    "date objects": ({"age": lambda d: days(d).dt.date}, "age.dt.year"),
    "dates as text": (
        {"age": lambda d: days(d).dt.strftime("%d/%m/%Y")},
        "pd.to_datetime",
        "age.dt.year",
    ),
    "dates in words": ({"age": lambda d: days(d).dt.strftime("%d %b %Y")}, "pd.to_datetime"),
    "an identifier": (
        {"race": lambda d: d.index.map("id{}".format)},
        "identifier",
        "Leave it out",
    ),
    "inf": ({"age": lambda d: at(d.age, 17, np.inf)}, "'age'", "row 17"),
    "inf in the outcome": ({"re78": lambda d: at(d.re78, 17, -np.inf)}, "'re78'", "row 17"),
    "huge": ({"age": lambda d: d.age * 1e200}, "'age'", "too large"),
    "tiny": ({"age": lambda d: d.age * 1e-200}, "'age'", "too small"),
    "a copy of the treatment": (
        {"age": lambda d: 5 - 2 * d.treat},
        "'age' copies the treatment",
    ),
    "the treatment in words": (
        {"race": lambda d: d.treat.map({0: "psid", 1: "nsw"})},
        "copies the treatment",
    ),
    "a copy of the outcome": ({"age": lambda d: d.re78}, "'age' copies the outcome"),
    "lists": ({"age": lambda d: [[1]] * 614}, "'age'", "containers"),
    "complex": ({"age": lambda d: d.age * 1j}, "'age'", "complex"),
}


@pytest.mark.parametrize("name", CHANGED)
def test_columns(df, name):
    changes, *phrases = CHANGED[name]
    with refused(*phrases):
        fit(df.assign(**changes))


@pytest.mark.parametrize(
    ("formula", "phrases"),
    [
        ("treat ~ log(re74)", ["log(re74)", "rows 0, 1, 2, 3, 4 and"]),
        ("treat ~ age**2", ["I(age**2)"]),
        ("treat ~ I(age^2)", ["I(age**2)"]),
        ("treat ~ age^2", ["I(age**2)"]),
        ("treat ~ (age + educ)^2", ["(a + b)**2"]),
        ("treat ~ agee", ["'agee'", "Did you mean 'age'"]),
        ("treat ~ . - id", ["no column 'id'"]),
        ("treat ~ age + treat", ["treatment, 'treat', is among the covariates"]),
        ("treat ~ age + log1p(re78)", ["outcome, 're78', is among the covariates"]),
        ("treat ~ spline(age)", ["no function 'spline'"]),
        ("treat ~ age +", ["cannot be read"]),
        ("treat ~ I(age", ["cannot be read"]),
        ("treat ~ 2*age", ["I(...)"]),
        ("treat ~ 1", ["no covariates"]),
        ("age + educ", ["Name the treatment"]),
        ("treat + married ~ age", ["one treatment"]),
        ("treat ~ I(race > 1)", ["needs numbers", "'race'"]),
        ("treat ~ I(age > 30 & educ > 10)", ["parentheses"]),
        ("treat ~ np.mean(age)", ["one value for each row"]),
        ("treat ~ pd.cut(age, [20, 30, 40])", ["undefined in rows"]),
        ("treat ~ C(race, levels=['black'])", ["leaves out 'hispan', 'white'"]),
    ],
)
def test_formulas(df, formula, phrases):
    with refused(*phrases):
        fit(df, formula)


def test_text_is_never_compared_with_a_number(df):
    with refused("needs numbers", "pd.to_numeric"):
        fit(df.astype({"re74": str}), "treat ~ age + I(re74 == 0)")


def test_a_series_from_outside_the_frame(df):
    other = df.age[::-1]  # noqa: F841
    with refused("'other'", "df.assign"):
        df.mbal.fit("treat ~ I(educ * other)")


def test_names_in_a_list_are_never_evaluated(df):
    with refused("no column 'log(age)'"):
        df.mbal.fit(treatment="treat", covariates=["log(age)"])


def test_column_names(df):
    with refused("Did you mean 'Age', ' age '", "spaces"):
        fit(df.rename(columns={"age": "Age", "educ": " age "}))
    with refused("2 columns", "'age'"):
        fit(pd.concat([df, df.age], axis=1))
    assert fit(pd.concat([df, df.age], axis=1), "treat ~ educ").nobs == 614
    with refused("reset_index"):
        fit(df.set_index("age"))
    with refused("'Unnamed: 0'", "index_col=0"):
        fit(df.rename_axis("Unnamed: 0").reset_index(), "treat ~ .")


def test_missing_raise(df):
    with refused("'age' in 1 row", "missing='drop'"):
        fit(df.assign(age=at(df.age, 0, np.nan)), missing="raise")


def test_weights_clusters_and_strata(df):
    for value, word in (-1, "negative"), (np.nan, "missing"), (np.inf, "infinite"):
        with refused("'s'", word, "row 12"):
            fit(df.assign(s=at(df.age, 12, value)), sample_weight="s")
    for clusters in 1, df.treat:
        with refused("at least two clusters", "429 rows"):
            fit(df.assign(cl=clusters), cluster="cl")
    with refused("old = True", "0 rows of the arm treat = 1"):
        fit(df.assign(old=df.age > 50), by="old")


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"estimand": "LATE"}, "'ATE', 'ATT', 'ATC'"),
        ({"method": "ipw", "delta": 1}, "delta= does not apply to method='ipw'"),
        ({"method": "ebal", "loss": "quadratic"}, "loss= does not apply"),
        ({"method": "kernel", "metric": "full"}, "metric= does not apply"),
        ({"n_columns": 3}, "It goes with 'hd'"),
        ({"delta": 1, "max_gmim": 1}, "not both"),
        ({"delta": -1}, "at least 0"),
        ({"delta": np.nan}, "finite"),
        ({"delta": []}, "empty"),
        ({"degree": 0}, "degree="),
        ({"augment": "False"}, "True or False"),
        ({"augment": True, "outcome": None}, "needs outcome="),
        ({"cov_type": "HC1"}, "'HC0', 'HC2', 'HC3'"),
        ({"metric": np.eye(3)}, "9 by 9"),
        ({"metric": np.ones((9, 9))}, "positive definite"),
        ({"treated": 2}, "not a value of 'treat'"),
        ({"treatment": "treat"}, "so does treatment="),
        ({"covariates": ["age"]}, "either a formula"),
        ({"cluster": ["age", "educ", "race"]}, "two for two-way"),
        ({"sample_weight": ["age", "educ"]}, "one column"),
        ({"target": {"age": 30}, "estimand": "ATT"}, "no mean for"),
        ({"by": "re78"}, "is the outcome"),
        ({"target": "treated"}, "target= must be"),
    ],
    ids=lambda value: "" if isinstance(value, str) else "-".join(value),
)
def test_arguments(df, options, phrase):
    with refused(phrase):
        fit(df, **options)


SIXTY = " + ".join(f"x{j}" for j in range(60))


@pytest.mark.parametrize(
    ("formula", "options", "phrases"),
    [
        (f"treat ~ ({SIXTY})**6", {}, ["56,049,057 columns", "20,000"]),
        (f"treat ~ ({SIXTY}):({SIXTY}):({SIXTY}):({SIXTY})", {}, ["columns", "20,000"]),
        ("treat ~ " + " * ".join(f"x{j}" for j in range(40)), {}, ["columns", "20,000"]),
        ("treat ~ C(x0 // 0.01):C(x1 // 0.01)", {}, ["columns, past the limit of 20,000"]),
        ("treat ~ bs(x0, df=100000)", {}, ["100,000 columns"]),
        ("treat ~ x0 + x1", {"degree": 10**6}, ["2,000,000 columns"]),
        (
            "treat ~ x0",
            {"method": "kernel", "n_landmarks": 20_000},
            ["2.98 GiB", "limit of 1 GiB"],
        ),
        ("treat ~ x0" + " + x1" * 200_000, {}, ["1,000,010 characters", "500,000"]),
    ],
    ids=range(8),
)
@pytest.mark.slow
def test_a_basis_past_the_limits_is_refused_before_it_is_made(formula, options, phrases):
    frame = toy(rows=20_000, columns=60)
    tracemalloc.start()
    with mbpandas.set_limits(max_bytes=2**30), refused(*phrases, "set_limits"):
        frame.mbal.fit(formula, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def test_the_limits_allow_real_use_and_can_be_changed(df):
    check_size("The basis", 50, 10_000_000)
    check_size("The basis", 5_000, 100_000)
    with mbpandas.set_limits(max_columns=8), refused("9 columns", "limit of 8"):
        fit(df, FORMULA)
    assert mbpandas.get_limits() == mbpandas.Limits()
