"""Columns as Stata, SPSS, SAS and CSV files give them, and their users' formulas."""

import threading

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas import DataWarning
from tests.common import FORMULA, assert_same_fit, fit, lenient, refused, warned

cutoff = 20


@pytest.mark.parametrize(
    "age",
    [
        lambda d: d.age.astype("category"),
        lambda d: d.age.astype(object).mask(d.age >= 50, "50 or older").astype("category"),
        lambda d: (d.age / 2).astype(pd.CategoricalDtype(ordered=True)),
        lambda d: d.age.astype(str).astype("category"),
    ],
)
def test_numbers_in_a_categorical_are_pointed_out(df, age):
    with warned(DataWarning, "'age' is a categorical", "pd.to_numeric", "C(age)"):
        fit(df.assign(age=age))


@pytest.mark.parametrize(
    "term", ["log(age)", "I(age**2)", "I(age > 30)", "bs(age, df=4)", "center(age)"]
)
def test_arithmetic_on_categories_that_are_numbers(df, term):
    formula = f"treat ~ educ + {term}"
    assert_same_fit(fit(df.astype({"age": "category"}), formula), fit(df, formula))
    labelled = df.age.astype(object).mask(df.age >= 50, "50 or older").astype("category")
    with refused("'50 or older'", "pd.to_numeric"):
        fit(df.assign(age=labelled), formula)


@pytest.mark.parametrize(
    "scaled", [lambda w, t: w, lambda w, t: 614 * w, lambda w, t: w * np.where(t, 185, 40)]
)
@pytest.mark.parametrize("estimand", ["ATT", "ATC"])
def test_earlier_weights_under_the_dot(df, scaled, estimand):
    with lenient():
        weights = fit(df, "treat ~ age + educ + re74", estimand=estimand).weights
    with warned(DataWarning, "'weight'", "looks like balancing weights", ". - weight"):
        fit(df.assign(weight=scaled(weights, df.treat)), "treat ~ .")


def test_a_body_weight_is_a_covariate(df):
    assert fit(df.assign(weight=70 + np.sin(df.index)), "treat ~ .").balanced


@pytest.mark.parametrize(
    "contrast", ["[[0], [1], [5], [20]]", "Poly(scores=[0, 1, 5, 20])", "Helmert"]
)
def test_a_contrast_keeps_the_rows_of_unused_levels(df, contrast):
    frame = df.assign(dose=np.resize(["none", "mid", "high"], 614))
    term = f"C(dose, {contrast}, levels=['none', 'low', 'mid', 'high'])"
    assert_allclose(
        fit(frame, f"treat ~ {term}").model.exog, np.asarray(patsy.dmatrix(term, frame))[:, 1:]
    )


def test_a_contrast_follows_a_categoricals_levels_or_is_refused(df):
    dose = pd.Categorical(
        np.resize(["none", "mid", "high"], 614), ["none", "low", "mid", "high"]
    )
    res = fit(df.assign(dose=dose), "treat ~ C(dose, [[0], [1], [5], [20]])")
    assert list(res.model.exog[:3, 0]) == [0, 5, 20]
    with refused("5 rows for the levels"):
        fit(df.assign(dose=dose), "treat ~ C(dose, [[0], [1], [5], [20], [9]])")


def older_than_30(df):
    cutoff = 30  # noqa: F841
    formula = "treat ~ I(age > cutoff)"

    def inner(frame):
        return [frame.mbal.fit(formula) for _ in range(1)][0]  # noqa: RUF015

    found = [
        df.pipe(lambda d: d.mbal.fit(formula)),
        *[d.mbal.fit(formula) for d in [df]],
        inner(df),
    ]
    return found, lambda **options: df.mbal.fit(formula, **options)


def test_a_variable_of_the_enclosing_function(df):
    found, later = older_than_30(df)
    for res in *found, later(eval_env={"cutoff": 30}):
        assert_allclose(res.model.exog[:, 0], df.age > 30)
    with refused("'cutoff'", "eval_env="):
        later()
    for call in df.mbal.balance_table, df.mbal.compare:
        assert len(call("treat ~ I(age > k)", eval_env={"k": 30}))


def test_bytes_as_sas_gives_them(df, clean):
    frame = df.assign(
        race=df.race.str.encode("ascii"),
        arm=np.where(df.treat, b"DRUG  ", b"CAF\xc9").astype(object),
        status=np.where(df.re78 > 0, b"ALIVE", b"DIED").astype(object),
    )
    formula, dead = FORMULA.replace("treat", "arm"), b"DIED"  # noqa: F841
    assert_same_fit(fit(frame, formula, treated=b"DRUG"), clean)
    assert_same_fit(fit(frame, formula, reference=b"CAF\xc9"), clean)
    for outcome in 'I(status == b"DIED")', 'status.isin([b"DIED"])', "I(status == dead)":
        res = frame.mbal.fit(FORMULA, outcome=outcome, estimand="ATT")
        assert_same_fit(res, fit(df, outcome="I(re78 == 0)"))
    shares = {"race": {b"black": 0.5, b"hispan": 0.2}}
    assert frame.mbal.reweight("race", target=shares).balanced


@pytest.mark.parametrize("role", ["cluster", "by"])
@pytest.mark.parametrize("label", ["nan", "NA", "."])
def test_a_placeholder_among_groups(df, role, label):
    with warned(DataWarning, f"'site' has the label '{label}'"):
        fit(df.assign(site=np.resize(["a", "b", label], 614)), "treat ~ age", **{role: "site"})


@pytest.mark.parametrize(
    "no, yes", [("No", "Yes"), ("false", "true"), ("N", "Y"), (b"NO", b"YES"), ("0", "1")]
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_an_outcome_of_yes_and_no(df, clean, no, yes, dtype):
    column = (df.re78 > 0).map({False: no, True: yes}).astype(dtype)
    for res in fit(df.assign(job=column), outcome="job"), clean.estimate(column):
        assert_same_fit(res, fit(df, outcome="I(re78 > 0)"))
        word = yes.decode() if isinstance(yes, bytes) else yes
        assert f"Outcome is 1 for: {word}" in " ".join(str(res.summary()).split())
    assert "is 1 for" not in str(res.estimate(df.re78).summary())


@pytest.mark.parametrize("rename", [str.upper, str.title, " {} ".format, "\ufeff{}".format])
def test_headers_in_another_case_or_padded(df, rename):
    frame = df.assign(wt=1 + df.educ / 10, site=df.index % 60)
    formula, options = FORMULA + " + I(age**2)", {"sample_weight": "wt", "cluster": "site"}
    with warned(DataWarning, "no column 'age'", "was used"):
        assert_same_fit(
            fit(frame.rename(columns=rename), formula, **options),
            fit(frame, formula, **options),
        )
    with warned(DataWarning, "no column 'age' in the target"):
        res = fit(df, "treat ~ age", target=df.head(300).rename(columns=rename))
    assert_same_fit(res, fit(df, "treat ~ age", target=df.head(300)))


def test_a_variable_of_that_name_keeps_a_header_from_matching(df):
    age = 30  # noqa: F841
    with refused("Did you mean 'AGE'"):
        df.rename(columns={"age": "AGE"}).mbal.fit("treat ~ age")


@pytest.mark.parametrize(
    "value", [b"\xff\xfe", [1, 2], "\udc80", {"a": 1}, np.arange(3)], ids=range(5)
)
def test_an_unused_column_is_not_read(df, value):
    frame = df.assign(age=df.age.mask(df.index == 3))
    frame.loc[614] = np.nan
    frame["junk"] = pd.Series([value] * 615, dtype=object)
    with warned(DataWarning, "Dropped 2 of 615"):
        assert_same_fit(fit(frame), fit(df.drop(3)))


@pytest.mark.parametrize(
    "value", [np.arange(3), pd.DataFrame({"a": [1, 2]})], ids=["array", "frame"]
)
def test_attrs_are_ignored(df, value):
    expected = fit(df, "treat ~ age + race", target=df.head(400))
    df.attrs["labels"] = value
    res = fit(df, "treat ~ age + race", target=df.head(400), outcome=df.re78)
    assert_same_fit(res, expected)
    assert "educ" in res.balance_table(extra=df.educ).index and df.attrs["labels"] is value


@pytest.mark.parametrize(
    "term, ours",
    [
        ("as.factor(educ)", "C(educ)"),
        ("factor(educ)", "C(educ)"),
        ("i.race", "C(race)"),
        ("ib2.race", "C(race)"),
        ("c.age##c.age", "age + I(age**2)"),
        ("i.race##c.age", "race * age"),
        ("c.age#c.educ", "age:educ"),
        ("ns(age, 3)", "cr(age"),
        ("I(educ %in% c(1, 2))", "educ.isin"),
        ("lambda d: d.age", "define a function"),
        ("I(lambda d: d.age)", "define a function"),
    ],
)
def test_other_dialects_get_our_spelling(df, term, ours):
    with refused(ours) as caught:
        fit(df, f"treat ~ re74 + {term}")
    assert "backticks" not in str(caught.value)


@pytest.mark.parametrize(
    "term",
    [
        "bs(age, df=10**6)",
        "bs(age, 5 * 10**5)",
        "bs(age, degree=10**6)",
        "cr(re74, 30000)",
        "cc(re74, 15000)",
        "te(cr(age, 20), cr(re74, 20), cr(re75, 20), cr(re78, 20))",
        "poly(age, 10**9)",
    ],
)
def test_splines_past_the_limits(df, term):
    with refused("past the limit"):
        df.mbal.fit(f"treat ~ {term}")


def test_other_sizes_past_the_limits(df, clean):
    with refused("n_landmarks=", "past the limit"):
        fit(pd.concat([df] * 33), method="kernel", n_landmarks=20_000)
    with refused("reps=", "past the limit"):
        clean.bootstrap(10**12)
    with refused("runs=", "past the limit"):
        mbpandas.monte_carlo("A", 10**12)
    binary = "treat ~ married + nodegree"
    assert_same_fit(fit(df, binary, degree=10**9), fit(df, binary))


def test_a_formula_in_another_thread_sees_no_enclosing_variable(df):
    errors, later = [], older_than_30(df)[1]

    def work():
        with refused("eval_env=") as caught:
            later()
        errors.append(caught)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert errors
