"""Dask gives pandas' answer, or refuses, where partitions could change the result."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import mbpandas
from tests.common import TOY, refused, toy, warned

DATA = toy(rows=900).assign(
    year=lambda d: 2000 + d.index // 300,
    kind=lambda d: np.resize(["a", "b", "c", "b"], 900),
    day=lambda d: pd.to_datetime("2020-01-01") + pd.to_timedelta(d.index, "D"),
)
CUTOFF, CUTS = 0.5, [-9, 0, 1, 9]


@pytest.fixture(autouse=True)
def in_this_process():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


def test_a_series_in_a_list_is_not_taken_for_its_column():
    parts = dd.from_pandas(DATA, 2)
    for name in "cluster", "sample_weight", "covariates":
        arguments = {"treatment": "treat", "covariates": "x0", name: [parts.year // 2]}
        with refused(f"{name}= as values"):
            parts.mbal.fit(**arguments)


def since_first(year):
    return year - year.min()


def winsorised(x):
    return x.clip(upper=x.quantile(0.999))


def above(x):
    return x > CUTOFF


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 + year - year.min())",
        "I(x1 * (year == np.max(year)))",
        "I(x1 + year - year[0])",
        "I(x1 + year - year.iloc[0])",
        "I(x1 / len(x1))",
        "I(x1 - x1.groupby(year).transform('mean'))",
        "I(x1 + year.rank())",
        "I(x1 + pd.factorize(year)[0])",
        "I(x1 + year.astype('category').cat.codes)",
        "I(x1 + kind.isin(year))",
        "I(x1 + (day - day.min()).dt.days)",
        "pd.cut(x1, 3)",
        "pd.qcut(x1, 3)",
        "x1.cumsum()",
        "I(x1 + since_first(year))",
        "winsorised(x1)",
        "center(x1 + since_first(year))",
    ],
)
def test_an_expression_that_looks_beyond_its_row_is_refused(term):
    with refused("depends on the other rows", "ddf.assign("):
        dd.from_pandas(DATA, npartitions=3).mbal.fit(f"treat ~ x0 + {term}")


@pytest.mark.parametrize(
    "term",
    [
        "I(x1 + year - 2000)",
        "np.where((x1 > 0) & ~(g > 0), np.tanh(x1), abs(x2))",
        "x1.clip(-1, x2.abs())",
        "pd.cut(x1, CUTS)",
        "I(x1 > np.mean(CUTS))",
        "np.max([x1, x2], axis=0)",
        "kind.isin(['a']):x1 + kind.str.upper().str[0]",
        "kind.map({'a': 1, 'b': 5, 'c': 2})",
        "day.dt.day_of_week + C(year, Treatment(2001))",
        "I((day - pd.Timestamp('2020-01-01')).dt.days)",
        "above(x1) + standardize(x2)",
    ],
)
def test_an_expression_of_its_own_row_gives_the_answer_of_pandas(term):
    ours, theirs = (
        f.mbal.fit(f"treat ~ x0 + {term}", outcome="y")
        for f in (dd.from_pandas(DATA, npartitions=3), DATA)
    )
    assert_allclose(ours.params, theirs.params, rtol=1e-6)


def test_a_refused_expression_works_as_a_column():
    parts = dd.from_pandas(DATA, npartitions=3)
    found = parts.assign(z=parts.x1 + parts.year - parts.year.min()).mbal.fit(
        "treat ~ z", outcome="y"
    )
    assert found.effect == pytest.approx(
        DATA.mbal.fit("treat ~ I(x1 + year - year.min())", outcome="y").effect
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda part, rng: part.sample(frac=0.5, random_state=rng),
        lambda part, rng: part.assign(treat=rng.permutation(part.treat)),
        lambda part, rng: part.assign(kind=rng.permutation(part.kind)),
    ],
)
def test_rows_that_change_between_passes(change):
    parts = dd.from_pandas(DATA, npartitions=3).map_partitions(
        lambda p: change(p, np.random.default_rng()), meta=DATA.iloc[:0]
    )
    with (
        dask.config.set({"dataframe.convert-string": False}),
        refused("rows changed from one reading", "persist()"),
    ):
        parts.mbal.fit("treat ~ x0 + kind")
    assert parts.persist().mbal.fit(
        "treat ~ x0 + kind"
    ).weights.sum().compute() == pytest.approx(2)


def test_weights_stay_with_their_rows_when_the_index_repeats(tmp_path):
    for year, rows in DATA.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet", index=False)
    parts, expected = dd.read_parquet(tmp_path), DATA.mbal.fit(TOY).assign_weights(DATA, "w")
    res = parts.persist().mbal.fit(TOY)
    for frame in parts, parts.persist(), parts.shuffle("g"):
        found = res.assign_weights(frame, "w").compute().sort_values("day")
        assert_allclose(found["w"], expected["w"], rtol=1e-6)
    assert "w" not in DATA
    with warned(mbpandas.DataWarning, "assign_weights"):
        _ = res.weights
    with refused("no column 'x1'"):
        res.assign_weights(parts.drop(columns="x1"))


def test_the_weights_are_the_fitted_ones_after_a_function_changes(monkeypatch):
    limit, cuts = [0.2], [-9, 0, 9]

    def below(x):
        return (x < limit[0]) & ~above(x)

    formula, names = (
        "treat ~ above(x0) + below(x1) + pd.cut(x2, cuts)",
        {"above": above, "below": below, "cuts": cuts},
    )
    ours, theirs = (
        f.mbal.fit(formula, eval_env=names) for f in (dd.from_pandas(DATA, npartitions=3), DATA)
    )
    monkeypatch.setitem(globals(), "CUTOFF", -1.0)
    limit[0] = cuts[1] = 1.0
    assert_allclose(ours.weights.compute(), theirs.weights, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["category", pd.CategoricalDtype(["b", "z", "c", "a"])])
@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("treatment", ["kind", "C(kind)"])
def test_unknown_categories_have_the_reference_arm_of_pandas(dtype, count, treatment):
    frame = DATA.sort_values("kind", key=lambda kind: kind.map("cab".index)).reset_index(
        drop=True
    )
    parts = dd.from_pandas(frame, npartitions=count).astype({"kind": dtype})
    parts = parts.assign(kind=parts.kind.cat.as_unknown())
    ours, theirs = (
        f.mbal.fit(f"{treatment} ~ x0", outcome="y") for f in (parts, parts.compute())
    )
    pd.testing.assert_series_equal(ours.params, theirs.params)


def test_a_median_that_rows_have_is_refused():
    parts = dd.from_pandas(DATA, npartitions=3)
    with refused("A median of 'year'", "Dask"):
        parts.mbal.reweight("year", target={"year": {"median": 2001}})
    with refused("A quartile of 'year'", "Dask"):
        parts.mbal.reweight("year", target={"year": {"q3": 2001}})
    with refused("A quartile that equals the median", "Dask"):
        parts.mbal.reweight("x0", target={"x0": {"median": 0.3, "q3": 0.3}})
    assert parts.mbal.reweight("x0", target={"x0": {"median": 0.3}}).balanced


def test_float32_is_compared_at_its_own_precision():
    wide = DATA.assign(x0=DATA.x0.round(1).clip(upper=1.1))
    narrow = dd.from_pandas(wide.astype({"x0": "float32"}), npartitions=3)
    fits = (frame.mbal.fit("treat ~ I(x0 == 1.1)", outcome="y") for frame in (narrow, wide))
    assert_allclose(*(res.params for res in fits))


@pytest.mark.parametrize("contrast", ["Treatment('b')", "Sum()", "Poly()", "own"])
def test_a_factor_with_a_contrast_has_lazy_weights(contrast):
    frame, names = dd.from_pandas(DATA, npartitions=3), {"own": patsy.Treatment("c")}
    res, plain = (
        d.mbal.fit(f"treat ~ x0 + C(kind, {contrast})", eval_env=names) for d in (frame, DATA)
    )
    for weights in res.weights, res.assign_weights(frame).weights:
        assert_allclose(weights.compute(), plain.weights, rtol=1e-6)
