"""`weights_for`: fitted rows get their own weights, and others those of the same formula."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mbpandas import DataWarning
from tests.common import TOY, lenient, refused, toy, warned


def messy(seed=0, rows=240):
    frame, rng = toy(seed, rows), np.random.default_rng(seed)
    return frame.assign(
        kind=rng.choice(["a", "b", "c"], rows),
        grade=pd.Categorical(rng.choice(["low", "high"], rows), ["low", "high"], ordered=True),
        year=2e6 + rng.integers(9, size=rows),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=rows), "D"),
        gaps=frame.x0.mask(rng.random(rows) < 0.15) ** 2,
        word=pd.Series(rng.choice(["u", "v"], rows)).mask(rng.random(rows) < 0.1),
        flag=rng.random(rows) < 0.4,
        n=rng.integers(4, size=rows),
        arm=np.where(frame.treat, "yes", "no"),
        three=rng.integers(3, size=rows),
        one=1.0,
    ).set_axis(rng.permutation(rows) // 2)


DATA = messy()


def weigh(formula=TOY, frame=DATA, **options):
    with lenient():
        return frame.mbal.fit(formula, **{"outcome": "y"} | options)


CASES = [
    *(
        (TOY, {"method": m})
        for m in (
            "mb",
            "ebal",
            "kernel",
            "mdabw",
            "cbps",
            "ipw",
            "unadjusted",
            "rcal",
            "arb",
            "hdcbps",
        )
    ),
    *(
        (TOY, {"method": m, "estimand": "ATT", "sample_weight": "s"})
        for m in ("mb", "ipw", "cbps", "rcal", "arb")
    ),
    (TOY, {"method": "ipw", "estimand": "ATO"}),
    (TOY, {"method": "hd", "n_columns": 2, "max_weight": 0.011}),
    (TOY, {"metric": "full", "loss": "quadratic", "delta": 9}),
    (TOY, {"loss": "empirical_likelihood", "freq_weight": "n"}),
    (TOY, {"by": ["g", "flag"], "base_weight": "s", "max_weight": 0.02, "sample_weight": "n"}),
    (TOY, {"by": "kind", "method": "kernel", "min_ess": 100}),
    (TOY, {"target": DATA.g == 1}),
    (
        "treat ~ x0 + kind",
        {"target": {"x0": {"mean": 0.1, "sd": 1}, "kind": {"a": 0.3, "b": 0.3}}},
    ),
    ("treat ~ cr(x0, 4) + word", {"target": messy(1).fillna({"word": "w"})}),
    ("C(three) ~ x0 + kind", {"method": "ipw"}),
    (
        "arm ~ bs(x0, 4) * grade + poly(x1, 2) + C(three, Sum) "
        "+ day.dt.year + I(grade > 'low')",
        {},
    ),
    ("I(x2 > 0) ~ standardize(x0) + year + flag + one + x1:kind", {}),
    ("treat ~ x0 + year + kind + flag + one", {"degree": 2, "interactions": True}),
    ("treat ~ x1 + gaps + word", {}),
    ("treat ~ x1 + gaps + word + log1p(gaps)", {"missing": "indicator"}),
    ("treat ~ x1 + gaps + word + kind", {"missing": "indicator", "search": True}),
    (TOY, {"search": True}),
]


@pytest.mark.parametrize(("formula", "options"), CASES, ids=range(len(CASES)))
def test_fitted_rows_get_their_own_weights_whichever_come_with_them(formula, options):
    res, before = pickle.loads(pickle.dumps(weigh(formula, **options))), DATA.copy()
    pd.testing.assert_series_equal(res.weights_for(DATA), res.weights, rtol=1e-7, atol=1e-12)
    some = np.flatnonzero(res.weights > 0)[[9, 2, 5]]
    assert_allclose(
        res.weights_for(DATA.iloc[some].drop(columns="y")), res.weights.iloc[some], rtol=1e-7
    )
    assert DATA.equals(before)


def test_a_factor_of_many_levels():
    frame = toy(rows=3000).assign(k=lambda d: d.index % 150)
    res = weigh(TOY + " + C(k)", frame, degree=2)
    assert_allclose(res.weights_for(frame.iloc[::-7]), res.weights.iloc[::-7])


def test_new_rows_follow_the_dual_parameters():
    res, new = weigh(estimand="ATT"), messy(1)
    x, theta = ["x0", "x1", "x2"], res.dual_params[0]
    scale = 1 / np.exp(DATA[x] @ theta)[DATA.treat == 0].sum()
    assert_allclose(
        res.weights_for(new), np.where(new.treat, 1 / 120, scale * np.exp(new[x] @ theta))
    )


def test_new_rows_follow_the_propensity_score():
    model, new = smf.logit("treat ~ x0 + x1 + x2", DATA).fit(disp=0), messy(1)
    scale = 1 / (DATA.treat / model.predict(DATA)).sum()
    found = weigh(method="ipw").weights_for(new)
    assert_allclose(found[new.treat == 1], scale / model.predict(new)[new.treat == 1])


def test_a_sample_without_a_treatment():
    res = DATA.mbal.reweight("x0 + x1", target={"x0": 0.3, "x1": 0})
    assert_allclose(res.weights_for(DATA[["x0", "x1"]]), res.weights)


def test_the_names_of_the_fit_are_kept_and_a_change_in_them_is_caught():
    def fitted():
        knot, power = 0.5, [2]  # noqa: F841
        bend = lambda x: x ** power[0]  # noqa: E731, F841
        return DATA.mbal.fit("treat ~ I(x0 > knot) + bend(x1)"), power

    res, power = fitted()
    assert_allclose(res.weights_for(DATA), res.weights)
    with refused("no function 'bend'"):
        pickle.loads(pickle.dumps(res)).weights_for(DATA)
    power[0] = 3
    with refused("'bend(x1)' no longer gives the values"):
        res.weights_for(DATA)


@pytest.mark.parametrize(
    ("formula", "options", "change", "phrase"),
    [
        (TOY, {"method": "energy"}, {}, "only for the rows that were fitted"),
        (TOY, {"method": "rkhs"}, {}, "only for the rows that were fitted"),
        (TOY, {"method": "rcal", "target": DATA.g == 1}, {}, "with a subgroup as its target"),
        ("treat ~ kind", {}, {"kind": "d"}, "'kind' is 'd' in rows"),
        ("treat ~ C(three)", {}, {"three": 7}, "'C(three)' is 7 in rows"),
        ("treat ~ x0", {}, {"treat": 2}, "It saw 0, 1"),
        (TOY, {"by": "kind"}, {"kind": "d"}, "'kind' is 'd' in rows"),
        (TOY, {}, {"x0": "1,5"}, "must be numbers"),
        (TOY, {}, {"x0": np.inf}, "infinite or undefined in rows"),
        (TOY, {}, {"x0": np.nan}, "No row of the frame"),
        ("treat ~ bs(x0, 4)", {}, {"x0": 9.0}, "outside the sample's range"),
        ("treat ~ I(x0 - x0.mean())", {}, {"x0": 1.0}, "depends on the other rows"),
        ("I(x1 > x1.median()) ~ x0", {}, {"x1": 9.0}, "depends on the other rows"),
        (TOY, {"sample_weight": DATA.s.to_numpy()}, {}, "needs it as a column"),
        (
            TOY,
            {"sample_weight": DATA.s.clip(upper=1)},
            {},
            "differs from the frame's column 's'",
        ),
        (TOY, {"base_weight": 1 / DATA.s}, {}, "differs from the frame's column 's'"),
        (TOY, {"by": 1 - DATA.g}, {}, "differs from the frame's column 'g'"),
        (TOY, {"sample_weight": "s"}, {"s": -1}, "negative or infinite"),
        (TOY, {"loss": "empirical_likelihood"}, {"x0": 99.0}, "no finite weight"),
    ],
)
def test_refusals(formula, options, change, phrase):
    with refused(phrase):
        weigh(formula, **options).weights_for(DATA.assign(**change))


def test_a_series_that_is_the_frames_own_column_stands_for_it():
    res = weigh(TOY, base_weight=DATA.s, by=DATA.g)
    assert_allclose(res.weights_for(DATA), res.weights)


def test_rows_far_from_the_fitted_ones_are_pointed_out():
    with warned(DataWarning, "more than that of a whole fitted arm"):
        weigh(TOY).weights_for(DATA.assign(x0=100 * DATA.x0))
    with refused("no rows"):
        weigh(TOY).weights_for(DATA.iloc[:0])


def test_a_stratum_and_a_dask_fit_are_refused():
    with refused("on the whole fit"):
        weigh(by="g").strata[0].weights_for(DATA)
    with refused("weights_for() is not available on a Dask"):
        weigh(frame=dd.from_pandas(toy(), npartitions=2)).weights_for(DATA)
