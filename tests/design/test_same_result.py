"""Frames and formulas that must give the clean frame's result."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import mbpandas
from tests.common import COVARIATES, FORMULA, assert_same_fit, fit, lenient, toy

WHOLE = ["treat", "age", "educ", "married", "nodegree"]
CONVERSIONS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "boolean": lambda d: d.astype({"treat": "boolean", "married": "boolean", "nodegree": bool}),
    "arrow bool": lambda d: d.astype({"treat": bool, "married": bool}).astype(
        {"treat": "bool[pyarrow]", "married": "bool[pyarrow]"}
    ),
    "string": lambda d: d.astype({"race": "string"}),
    "arrow string": lambda d: d.astype({"race": "string[pyarrow]"}),
    "int8": lambda d: d.astype(dict.fromkeys(WHOLE, "int8")),
    "uint8": lambda d: d.astype(dict.fromkeys(WHOLE, "uint8")),
    "int32": lambda d: d.astype(dict.fromkeys(WHOLE, "int32")),
    "float32": lambda d: d.astype(dict.fromkeys(WHOLE, "float32")),
    "sparse": lambda d: d.astype({"re74": "Sparse[float]", "married": "Sparse[int]"}),
    "object": lambda d: d.astype(object),
    "Decimal": lambda d: d.assign(age=d.age.map(Decimal), re78=d.re78.map(Decimal)),
    "category": lambda d: d.astype(dict.fromkeys(["treat", "race", "married"], "category")),
}
CURVED = FORMULA + " + I(age**2) + I(educ - age) * married"


@pytest.mark.parametrize("name", CONVERSIONS)
def test_dtypes(df, name):
    assert_same_fit(
        fit(CONVERSIONS[name](df), FORMULA + " + I(age**2)"), fit(df, FORMULA + " + I(age**2)")
    )


@pytest.mark.parametrize("name", ["nullable", "arrow", "boolean", "object", "Decimal", "uint8"])
def test_dtypes_with_missing_values(df, name):
    frame = CONVERSIONS[name](df)
    for row, column in enumerate(["treat", "age", "race", "married", "re78"]):
        frame[column] = frame[column].mask(frame.index == row, None)
    with pytest.warns(mbpandas.DataWarning, match="Dropped 5 of 614"):
        res = fit(frame, CURVED)
    assert_same_fit(res, fit(df.iloc[5:], CURVED))
    assert list(res.weights.isna()) == [True] * 5 + [False] * 609


@pytest.mark.parametrize(
    "labels",
    [
        (False, True),
        (0.0, 1.0),
        ("0", "1"),
        ("no", "yes"),
        ("N", "Y"),
        ("FALSE", "TRUE"),
        ("Control", "Treated"),
        ("unexposed", "exposed"),
    ],
    ids=str,
)
def test_treatment_labels(df, clean, labels):
    res = fit(df.assign(treat=[labels[t] for t in df.treat]))
    assert_same_fit(res, clean)
    shown = (0, 1) if isinstance(labels[0], float) else labels
    assert f"{shown[1]} / {shown[0]}" in str(res.summary())
    assert list(res.arms.index) == list(shown)


def test_the_treatment_as_an_expression_or_named_by_hand(df, clean):
    assert_same_fit(
        fit(df.assign(dose=df.treat * df.age), FORMULA.replace("treat", "I(dose > 0)")), clean
    )
    assert_same_fit(fit(df.assign(treat=2 - df.treat), treated=1), clean)
    assert_same_fit(fit(df.assign(treat=df.treat.map({1: "A", 0: "B"})), reference="B"), clean)


def test_spaces_around_labels_and_blank_text(df):
    padding = np.resize(["{}", " {}", "{}\u00a0", "\t{} "], len(df))
    frame = df.assign(
        race=[p.format(v) for p, v in zip(padding, df.race, strict=True)],
        treat=[p.format(["no", "yes"][v]) for p, v in zip(padding, df.treat, strict=True)],
    )
    frame.loc[0, "race"], frame.loc[1, "treat"] = " ", ""
    with pytest.warns(mbpandas.DataWarning, match="Dropped 2 of"):
        assert_same_fit(fit(frame), fit(df.iloc[2:]))


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + race:age + C(married):educ"])
def test_levels_unused_relabelled_or_reordered(df, formula):
    expected = fit(df, formula, delta=1)
    for race in (
        pd.Categorical(df.race, ["white", "none", "hispan", "black"]),
        df.race.map({"black": "z", "hispan": "a", "white": "m"}),
    ):
        treat = pd.Categorical(df.treat, [1, 7, 0])
        frame = df.assign(race=race, treat=treat, married=df.married.map({1: "a", 0: "b"}))
        assert_same_fit(fit(frame, formula, delta=1), expected)


@pytest.mark.parametrize(
    "index",
    [
        np.zeros(614, int),
        [f"id{i}" for i in range(614)],
        pd.MultiIndex.from_arrays([np.arange(614) % 5, np.arange(614) % 3]),
    ],
    ids=["duplicate", "text", "multi"],
)
def test_shuffles_and_indexes(df, clean, index):
    shuffled = df.sample(frac=1, random_state=0).iloc[:, ::-1]
    frame = shuffled.set_axis(index)
    res = fit(frame)
    frame["w"] = res.weights
    assert_allclose(frame["w"], clean.weights[shuffled.index], rtol=1e-7)


def test_wholly_empty_rows_are_no_data(df, clean):
    frame = df.set_axis(2 * df.index).reindex(range(1228))
    for missing in "drop", "raise", "indicator":
        res = fit(frame, missing=missing)
        assert_same_fit(res, clean)
        assert res.nobs == 614 and res.weights.iloc[1::2].isna().all()


@pytest.mark.parametrize(
    "name", ["household income", "class", "a.b", "âge", "µg", 0, "a+b", "it's"]
)
def test_awkward_column_names(df, clean, name):
    frame = df.rename(columns={"age": name})
    listed = [name, *COVARIATES[1:]]
    assert_same_fit(fit(frame, None, treatment="treat", covariates=listed), clean)
    squared = fit(df, FORMULA + " + I(age**2)")
    for written in f"`{name}`", f'Q("{name}")':
        res = fit(frame, FORMULA.replace("age", written) + f" + I({written}**2)")
        assert_same_fit(res, squared)
        assert res.model.exog_names[0] == str(name)
    assert_same_fit(fit(df.rename(columns={"re78": name}), outcome=name), clean)


def test_columns_named_like_functions(df):
    frame = df.rename(columns={"age": "C", "educ": "I", "re74": "Q", "re75": "np"})
    res = fit(frame, "treat ~ C + I(I**2) + C(race) + Q('Q') + np.log1p(np) + log(C)")
    assert_same_fit(
        res, fit(df, "treat ~ age + I(educ**2) + race + re74 + np.log1p(re75) + log(age)")
    )


@pytest.mark.parametrize(
    "term", ["center(age)", "standardize(age)", "bs(age, df=4)", "cr(age, df=3)", "I(age > 25)"]
)
def test_a_nan_under_a_transform_drops_one_row(df, term):
    with pytest.warns(mbpandas.DataWarning, match="Dropped 1 of"):
        res = fit(df.assign(age=df.age.mask(df.index == 7)), f"treat ~ educ + {term}")
    assert_same_fit(res, fit(df.drop(7), f"treat ~ educ + {term}"))


@pytest.mark.parametrize(
    "terms",
    [
        "bs(re74, df=4) + cr(age, df=3) + standardize(educ)",
        "(age + educ + married)**2 - age:educ",
        "age * (educ + re74) + married / re75",
        "C(race, Sum) + np.log(age) + C(nodegree, Treatment(1))",
    ],
)
def test_the_basis_is_patsys_matrix(df, terms):
    ours = mbpandas.MahalanobisBalancing.from_formula(f"treat ~ {terms}", df).basis
    theirs = patsy.dmatrix(terms, df, return_type="dataframe").drop(columns="Intercept")
    pd.testing.assert_frame_equal(ours, theirs, check_like=True, check_index_type=False)


def test_supplied_functions_and_the_callers_own(df):
    cut = 30

    def older(age, than):
        return age > than

    log = math.log  # noqa: F841  (it must not replace the one that works on columns)
    frame = df.assign(a=np.log(df.age), b=df.educ**0.5, c=df.age > cut, d=df.re74**2)
    # Only these are the same for every basis of one span.
    options = {"outcome": "re78", "delta": 0, "cov_type": "HC3"}
    res = df.mbal.fit(
        "treat ~ log(age) + sqrt(educ) + older(age, cut) + poly(re74, 2)",
        **options,
    )
    assert_same_fit(res, frame.mbal.fit("treat ~ a + b + c + re74 + d", **options))


def test_truth_values_add_and_combine_as_numbers_would(df):
    frame = df.astype({"married": bool, "nodegree": bool})
    res = fit(
        frame,
        "treat ~ I(married + nodegree) + I(~married & (age > 25)) + I((age > 20) + (educ > 9))",
    )
    expected = [
        df.married + df.nodegree,
        (1 - df.married) * (df.age > 25),
        1 * (df.age > 20) + (df.educ > 9),
    ]
    assert_allclose(res.model.exog, np.column_stack(expected))


def test_the_dot_leaves_out_columns_with_other_roles(df, clean):
    assert_same_fit(fit(df, "treat ~ ."), clean)
    assert_same_fit(fit(df.assign(id=df.index), "treat ~ . - id"), clean)
    roles = {"sample_weight": "s", "cluster": "cl", "by": "g"}
    frame = df.assign(s=1 + df.index % 3, cl=df.index % 50, g=df.index % 2)
    assert (
        fit(frame, "treat ~ .", outcome="log1p(re78)", **roles).model.exog_names
        == clean.model.exog_names
    )


@pytest.mark.parametrize(
    "formula", [FORMULA + " - 1", FORMULA.replace("~", "~ 0 +"), FORMULA + " + 1 + age"]
)
def test_the_intercept_does_not_matter(df, clean, formula):
    assert_same_fit(fit(df, formula), clean)


@pytest.mark.parametrize("ending", ["", " - 1"], ids=["plain", "parsed"])
def test_a_formula_of_2000_terms(ending):
    frame = toy(rows=30, columns=2000)
    names = [f"x{j}" for j in range(2000)]
    with lenient():
        res = frame.mbal.fit("treat ~ " + " + ".join(names) + ending, outcome="y")
        assert_same_fit(res, frame.mbal.fit(treatment="treat", covariates=names, outcome="y"))


@pytest.mark.parametrize(
    "change",
    [lambda x: x * 1e-9, lambda x: x * 1e9, lambda x: x + 1e9],
    ids=["small", "large", "shifted"],
)
@pytest.mark.parametrize(
    "options", [{}, {"metric": "full"}, {"degree": 3, "interactions": True}], ids=str
)
def test_units_and_origins(df, change, options):
    with lenient():
        res, expected = fit(df.assign(age=change(df.age)), **options), fit(df, **options)
    assert_same_fit(res, expected, rtol=1e-6)
    assert_allclose(
        res.balance_table().loc["age", "mean1_after"], change(df.age[df.treat == 1].mean())
    )


def test_degree_and_interactions_add_centred_columns(df):
    model = mbpandas.MahalanobisBalancing.from_formula(
        "treat ~ age + married + race", df, degree=2, interactions=True
    )
    races = ["race[black]", "race[hispan]", "race[white]"]
    pairs = ["age:married", *(f"{a}:{b}" for a in ("age", "married") for b in races)]
    assert model.exog_names == ["age", "married", *races, "age^2", *pairs]
    age, married = df.age - df.age.mean(), df.married - df.married.mean()
    assert_allclose(
        model.basis[["age", "age^2", "age:married"]].T, [df.age, age**2, age * married]
    )


def test_sampling_weights_times_a_constant_or_zero(df):
    weights = df.index.to_series() % 4
    expected = fit(df[weights > 0].assign(s=weights), sample_weight="s", delta=1)
    # What a row of weight zero holds must not matter either.
    frame = df.assign(
        s=weights * 1e7, age=df.age.where(weights > 0), treat=df.treat.where(weights > 0, 9)
    )
    res = fit(frame, sample_weight="s", delta=1)
    assert_same_fit(res, expected)
    assert res.nobs == expected.nobs and (res.weights[weights == 0] == 0).all()


def test_two_parts_and_arrays(df, clean):
    assert_same_fit(fit(df, None, treatment="treat", covariates=FORMULA.split("~")[1]), clean)
    numbers = pd.get_dummies(df[COVARIATES], dtype=float)
    for arguments in (
        (df.re78.to_numpy(), df.treat.tolist(), numbers.to_numpy()),
        (df.re78[::-1], df.treat, df[COVARIATES]),
    ):
        assert_same_fit(mbpandas.MahalanobisBalancing(*arguments).fit(estimand="ATT"), clean)


def test_an_accent_stored_two_ways_is_one_label(df, clean):
    spelled = np.resize(["blanc\u00e9", "blance\u0301"], len(df))
    assert_same_fit(fit(df.assign(race=df.race.mask(df.race == "white", spelled))), clean)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_float32_is_compared_at_its_own_precision(dtype):
    wide, cut = toy(rows=400).assign(x0=lambda d: (d.x0 + 1).round(1)), 1.1
    gaps = wide.index % 9 == 0
    for call in (
        lambda d: d.mbal.reweight("x0", target={"x0": {"median": cut}}, outcome="y"),
        lambda d: d.mbal.fit("I(x0 > 1.1) ~ x1", outcome="y"),
        lambda d: d.mbal.fit(
            "I(x0.between(-0.1, cut)) ~ x1", outcome="y", eval_env={"cut": cut}
        ),
        lambda d: d.mbal.reweight("I(x0 > 1.1)", target=wide[:99], outcome="y"),
        lambda d: d.assign(x0=d.x0.mask(gaps)).mbal.fit(
            "treat ~ I(x0 > 1.1)", outcome="y", missing="indicator"
        ),
    ):
        with lenient():
            assert_allclose(call(wide.astype({"x0": dtype})).params, call(wide).params)
