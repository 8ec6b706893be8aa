"""Faults in combination, and CSV files as people save them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.common import AWKWARD, COVARIATES, assert_same_fit, fit, lenient, refused

NAMES = [*AWKWARD, "household income", "class", "C", "I", "Q", "np", "a.b", "âge", 0, 1]
DTYPES = {
    "whole": ["int8", "uint16", "float32", "Int16", "Float64", "int64[pyarrow]", object],
    "real": [float, "Float64", "double[pyarrow]", object],
    "flag": [bool, "boolean", "int8", "Int8", "category", float, object, "words"],
    "text": [object, "string", "string[pyarrow]", "category"],
}
KINDS = {"age": "whole", "educ": "whole", "race": "text"}
KINDS |= dict.fromkeys(["treat", "married", "nodegree"], "flag")
KINDS |= dict.fromkeys(["re74", "re75", "re78"], "real")


def pick(rng, options):
    return options[rng.integers(len(options))]


@pytest.mark.parametrize("seed", range(80))
def test_dtypes_gaps_indexes_and_names_together(df, seed):
    rng = np.random.default_rng(seed)
    source = df.sample(frac=1, random_state=seed).reset_index(drop=True)
    frame, complete = source.copy(), np.ones(len(df), bool)
    for name, kind in KINDS.items():
        dtype = pick(rng, DTYPES[kind])
        column = (
            source[name].map({0: "No", 1: " Yes"})
            if dtype == "words"
            else source[name].astype(dtype)
        )
        if rng.random() < 0.3:
            gaps = rng.random(len(df)) < 0.02
            column, complete = column.where(~gaps), complete & ~gaps
        frame[name] = column
    names = dict(zip(frame, [NAMES[j] for j in rng.permutation(len(NAMES))], strict=False))
    index = pick(
        rng,
        [
            frame.index[::-1],
            rng.integers(9, size=len(df)),
            frame.index.map("r{}".format),
            pd.MultiIndex.from_arrays(rng.integers(3, size=(2, len(df)))),
            pd.date_range("2020", periods=len(df)),
        ],
    )
    frame = frame.rename(columns=names).set_axis(index)
    untouched = frame.copy(deep=True)
    if seed % 2:
        formula = f"`{names['treat']}` ~ " + " + ".join(f"`{names[c]}`" for c in COVARIATES)
        spec = {"formula": formula}
    else:
        spec = {
            "formula": None,
            "treatment": names["treat"],
            "covariates": [names[c] for c in COVARIATES],
        }
    with lenient():
        res = fit(frame, outcome=names["re78"], **spec)
    expected = fit(source[complete])
    assert_same_fit(res, expected)
    assert res.weights.index.equals(frame.index)
    assert_allclose(res.weights, expected.weights.reindex(source.index), rtol=1e-6)
    pd.testing.assert_frame_equal(frame, untouched)


def saved(df, **options):
    return df.to_csv(index=False, lineterminator="\n", **options)


def worded(df):
    words = {0: "no", 1: "yes"}
    return df.assign(**{name: df[name].map(words) for name in ("treat", "married", "nodegree")})


READABLE = {
    "byte-order mark": lambda d: "\ufeff" + saved(d),
    "Windows line ends": lambda d: saved(d).replace("\n", "\r\n"),
    "yes and no": lambda d: saved(worded(d)),
    "empty rows": lambda d: saved(d).replace("\n", "\n,,,,,,,,\n\n", 40),
    "rows of spaces": lambda d: saved(d) + ",,, ,,,,,\n",
    "every field quoted": lambda d: saved(d, quoting=1),
    "padded values": lambda d: (
        saved(d.iloc[:0]) + saved(worded(d), header=False).replace(",", ", ")
    ),
}
REFUSED = {
    "semicolons": (lambda d: saved(d, sep=";"), "sep=';'"),
    "semicolons and decimal commas": (
        lambda d: saved(d.iloc[::-1].round(), sep=";", decimal=","),
        "decimal=','",
    ),
    "tabs": (lambda d: saved(d, sep="\t"), "tabs"),
    "decimal commas": (lambda d: saved(d, decimal=","), "decimal="),
    "a title": (lambda d: "Job training,,,,,,,,\n" + saved(d), "skiprows"),
    "a bare title": (lambda d: "Job training\n" + saved(d), "skiprows"),
    "a header repeated": (lambda d: saved(d) + saved(d), "'treat' (1 row)"),
    "a row of totals": (
        lambda d: saved(d) + "185,16801,6305,all,255,387,1,1,1\n",
        "185 (1 row)",
    ),
}


def read(text):
    return pd.read_csv(io.BytesIO(text.encode()))


@pytest.mark.parametrize("name", READABLE)
def test_files_that_give_the_clean_estimate(df, clean, name):
    assert_same_fit(fit(read(READABLE[name](df))), clean)


@pytest.mark.parametrize("name", REFUSED)
def test_files_that_are_refused_with_the_cause(df, name):
    save, phrase = REFUSED[name]
    frame = read(save(df))
    with refused(phrase):
        fit(frame)
