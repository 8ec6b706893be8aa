"""Rows that lack the outcome: kept in the target by ``attrition=True``, or else pointed out."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.neighbors import KNeighborsRegressor

import mbpandas
from benchmarks.attrition_designs import lost_outcomes
from tests.common import TOY, assert_same_fit, lenient, refused, toy, warned

X = ["x0", "x1", "x2"]


def gappy(rows=240, arms=2, shift=0.2, slope=0.5):
    frame = toy(rows=rows, arms=arms, shift=shift)
    lost = np.random.default_rng(1).logistic(size=rows) < slope * frame.x0 - 1.2
    return frame.assign(y=frame.y.mask(lost), cl=frame.index % 20, year=frame.index % 7)


DATA = gappy()
SEEN = DATA.y.notna()


def fit(frame=DATA, formula=TOY, **options):
    return frame.mbal.fit(formula, **{"outcome": "y", "attrition": True} | options)


def dropping(frame, **options):
    with lenient():
        return fit(frame, attrition=False, **options)


def told(results):
    return [caution for caution in results.cautions if caution.kind == "attrition"]


def regression_means(frame, target):
    """Quadratic-loss balancing with no weight at 0 is least squares, averaged in the target."""
    models = (smf.ols("y ~ x0 + x1 + x2", arm).fit() for _, arm in frame.groupby("treat"))
    return [model.predict(target).mean() for model in models]


def test_one_model_fits_each_estimand():
    model = mbpandas.MahalanobisBalancing.from_formula(TOY, DATA, outcome="y", attrition=True)
    for estimand, arms in ("ATT", [1]), ("ATC", [0]), ("ATE", [0, 1]):
        res, target = model.fit(estimand=estimand, delta=0), DATA[DATA.treat.isin(arms)]
        assert res.params.index[0] == estimand and (res.weights[~SEEN] == 0).all()
        sums = DATA[X].mul(res.weights, axis=0).groupby(DATA.treat).sum()
        assert_allclose(sums, [target[X].mean()] * 2, atol=1e-8)
        assert_allclose(res.balance_table()["mean_target"], target[X].mean())
        effects = res.regress("y ~ treat * (x0 + x1 + x2)", DATA).effects()
        assert_allclose(effects.params, res.params, rtol=1e-6)
        model = res.model  # A result's model has not lost the other arm's rows.


def test_several_arms_agree_with_regression():
    frame = gappy(rows=1500, arms=3, shift=0.05, slope=0.15)
    res = fit(frame, estimand="ATT", treated=1, loss="quadratic", delta=0)
    assert (res.weights[frame.y.notna()] > 0).all()
    assert_allclose(res.params.iloc[2:], regression_means(frame, frame[frame.treat == 1]))


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_hc0_is_the_sum_of_squared_derivatives(estimand):
    frame = gappy(rows=44).assign(cl=lambda d: d.index % 6, year=lambda d: d.index % 4)
    options = {"sample_weight": "s", "cov_type": "HC0", "delta": 0, "estimand": estimand}

    def results(row=None, **more):
        with lenient():
            weighted = frame.assign(s=frame.s * np.exp(1e-6 * (frame.index == row)))
            return fit(weighted, "treat ~ x0", **options, **more)

    start = results().params
    slopes = pd.DataFrame([(results(row).params - start) / 1e-6 for row in frame.index])
    assert_allclose(results().bse ** 2, (slopes**2).sum(), rtol=1e-4)
    sums = slopes.groupby(frame.cl).sum()
    assert_allclose(results(cluster="cl").bse ** 2, 6 / 5 * (sums**2).sum(), rtol=1e-4)
    # Units are labelled 0 to 5 in each of two strata.
    sums = slopes.groupby([frame.index // 22, frame.cl]).sum()
    survey = results(cluster="cl", design_strata=frame.index.to_numpy() // 22)
    assert_allclose(survey.bse**2, 6 * sums.groupby(level=0).var().sum(), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"by": "g"}, {"cluster": ["cl", "year"]}, {"search": True}, {"fpc": 0.5}],
    ids=str,
)
def test_the_att_is_the_effect_in_the_marked_treated_rows(options):
    with lenient():
        res = fit(estimand="ATT", **options)
        assert_same_fit(res, fit(target=DATA.treat == 1, attrition=False, **options), 1e-6)
        assert_same_fit(res, fit(target=DATA.treat == 1, **options), 1e-6)


def test_unit_labels_may_be_reused_in_each_design_stratum():
    frame = DATA.assign(unit=DATA.index % 2, h=DATA.index // 2 % 15)
    reused = fit(frame, cluster="unit", design_strata="h")
    distinct = fit(frame, cluster=frame.unit + 2 * frame.h, design_strata="h")
    assert_allclose(reused.conf_int(), distinct.conf_int())


def test_a_census_keeps_the_error_from_nonresponse():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(4000, 2)), columns=["x", "e"])
    frame["y"] = (3 * frame.x + frame.e).mask(rng.random(4000) < 0.2)
    res = frame.mbal.reweight("x", outcome="y", attrition=True, fpc=1)
    assert res.weights @ frame.x == pytest.approx(frame.x.mean(), abs=1e-4)
    assert res.bse["mean"] == pytest.approx(np.sqrt(1 / 3200 - 1 / 4000), rel=0.05)


def test_counts_are_repeated_rows():
    frame = DATA.assign(n=DATA.index % 3)
    counted, repeated = fit(frame, freq_weight="n"), fit(frame.loc[frame.index.repeat(frame.n)])
    assert_allclose([counted.params, counted.bse], [repeated.params, repeated.bse])
    assert (counted.weights[~SEEN] == 0).all()


def test_the_bootstrap_and_pooling():
    res = fit(estimand="ATT")
    assert_allclose(res.bootstrap(300, seed=0).bse, res.bse, rtol=0.2)
    assert_allclose(mbpandas.pool([res, pickle.loads(pickle.dumps(res))]).bse, res.bse)


def test_a_learner_predicts_no_target_row_that_it_saw():
    res = fit(augment=KNeighborsRegressor(1))
    found, rows = res._fit.response.predictions, res._fit.design.rows
    assert_allclose(found.target[rows], found.own)


def test_expressions_see_the_unobserved_rows():
    frame = DATA.assign(y=DATA.y.mask(DATA.x0 > 2), high=DATA.x1 > DATA.x1.median())
    res = fit(frame, "treat ~ bs(x0, df=3)", delta=0)
    assert_allclose(res.weights_for(frame.dropna()), res.weights[frame.y.notna()])
    assert_allclose(res.params, fit(frame, "treat ~ x0", degree=3, delta=0).params, rtol=1e-6)
    assert_same_fit(fit(frame, "I(x1 > x1.median()) ~ x0"), fit(frame, "high ~ x0"))
    assert_same_fit(fit(frame, "treat ~ I(x1 > x1.median())"), fit(frame, "treat ~ high"))


def test_only_rows_that_lack_more_than_the_outcome_are_dropped():
    first, second = DATA.index[~SEEN][:2]
    frame = DATA.assign(
        x1=DATA.x1.mask(DATA.index == first), treat=DATA.treat.mask(DATA.index == second)
    )
    with warned(mbpandas.DataWarning, "Dropped 2 of 240 rows"):
        res = fit(frame)
    assert_same_fit(res, fit(DATA.drop([first, second])))
    assert res.weights[[first, second]].isna().all()
    assert_same_fit(fit(missing="raise"), fit())
    with refused("'x1' in 1 row"):
        fit(frame, missing="raise")


def test_filled_covariates_count_in_the_target():
    gaps = DATA.index % 6 == 0
    frame = DATA.assign(x1=DATA.x1.mask(gaps))
    with warned(mbpandas.DataWarning, "x1 40."):
        res = fit(frame, missing="indicator", delta=0)
    filled = frame.assign(x1=frame.x1.fillna(frame.x1[SEEN].median()), flag=1 * gaps)
    assert_allclose(res.params, fit(filled, TOY + " + flag", delta=0).params)
    with lenient():
        effects = res.regress("y ~ treat * x1", frame).effects()
    model = smf.wls("y ~ treat * x1 + flag", filled[SEEN], weights=res.weights[SEEN]).fit()
    means = [model.predict(filled.assign(treat=arm)).mean() for arm in (0, 1)]
    assert_allclose(effects.params.iloc[1:], means)


def test_reports_count_the_unobserved_rows():
    res = fit(estimand="ATT", by="g")
    for results, rows in (res, DATA), (res.strata[1], DATA[DATA.g == 1]):
        text, lost = " ".join(str(results.summary()).split()), rows[rows.y.isna()]
        assert f"Rows without outcome: {len(lost)} " in text and "ropped" not in text
        assert f"Of them in the target: {lost.treat.sum()} " in text
        assert "C(treat) = 1, observed or not" in text
    pyplot.close(res.plot_balance().figure)


@pytest.mark.parametrize("options", [{}, {"estimand": "ATT"}, {"method": "ipw"}], ids=str)
def test_without_missing_outcomes_it_is_the_plain_fit(options):
    ours, plain = fit(toy(), **options), fit(toy(), attrition=False, **options)
    assert ours.params.equals(plain.params) and ours.bse.equals(plain.bse)


def test_compare_leaves_out_the_methods_that_take_no_target():
    table = DATA.mbal.compare(TOY, outcome="y", attrition=True, estimand="ATT")
    assert table.loc["mb", "estimate"] == pytest.approx(fit(estimand="ATT").effect)
    assert "ipw" not in table.index


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({"outcome": None}, ["attrition=True", "needs outcome="]),
        ({"attrition": "yes"}, ["attrition="]),
        ({"target": DATA}, ["attrition=True", "a DataFrame"]),
        ({"target": dict.fromkeys(X, 0)}, ["attrition=True", "a mapping"]),
        ({"estimand": "ATO", "method": "ipw"}, ["attrition=True", "'ATO'"]),
        ({"method": "cbps"}, ["attrition=True", "'cbps'"]),
        ({"target": DATA.g == 1, "estimand": "ATT"}, ["each name a population"]),
        ({"target": (DATA.g == 1).astype("boolean").where(SEEN)}, ["neither True nor False"]),
        (
            {"outcome": DATA.y.where(DATA.treat == 1)},
            ["known in 0 rows of the arm C(treat) = 0"],
        ),
        ({"outcome": DATA.y.where(DATA.g == 1), "by": "g"}, ["g = 0", "have the outcome"]),
        ({"sample_weight": DATA.s.where(SEEN)}, ["sampling weight 's' is missing"]),
        ({"frame": dd.from_pandas(DATA, npartitions=2)}, ["attrition= is not available"]),
    ],
)
def test_what_cannot_apply_is_refused(options, phrases):
    with refused(*phrases):
        fit(**options)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_the_caution_tells_the_bias_and_its_remedy_removes_it(estimand):
    frame = lost_outcomes(np.random.default_rng(0), 1, estimand, rows=6000)
    plain, truth = dropping(frame, estimand=estimand), frame.attrs["truth"]
    (caution,) = told(plain)
    assert caution.remedy == "Fit with attrition=True."
    target = frame if estimand == "ATE" else frame[frame.treat == 1]
    means = np.subtract(*(regression_means(frame, rows) for rows in (target.dropna(), target)))
    stated = float(caution.text.partition(f"the {estimand} by ")[2].split()[0])
    assert stated == pytest.approx(means[1] - means[0], rel=0.02)
    mended = fit(frame, estimand=estimand)
    assert abs(mended.effect - truth) < 3 * mended.bse.iloc[0] < abs(plain.effect - truth)
    assert not mended.cautions


def test_the_caution_is_inherited_and_suits_the_method():
    frame = lost_outcomes(np.random.default_rng(0), 1).assign(g=np.arange(1000) % 2)
    res = dropping(frame, by="g")
    assert told(res.regress("y ~ treat", frame)) and told(res.strata[1])
    assert "method='mb'" in told(dropping(frame, method="ipw"))[0].remedy


def test_harmless_attrition_is_not_pointed_out():
    rng = np.random.default_rng(0)
    assert not any(told(dropping(lost_outcomes(rng, 0, rows=300))) for _ in range(5))
    frame = toy(rows=2000, columns=4, shift=0)
    frame["y"] = (frame.x0 + frame.x3).mask(frame.x1 > 0.5)  # x1 does not predict y.
    assert not told(dropping(frame))
    # The controls' outcomes do not bear on the ATT's population.
    assert not told(
        dropping(
            DATA.assign(y=toy(rows=240).y.mask((DATA.treat == 0) & (DATA.x0 > 0.5))),
            estimand="ATT",
        )
    )


def test_after_estimate_the_caution_names_the_outcome_that_was_missing():
    frame = lost_outcomes(np.random.default_rng(0), 1, rows=4000)
    other = frame["y"].fillna(0).rename("z")
    with lenient():
        found = dropping(frame).estimate(other)
    (own,) = (own for own in found.cautions if own.kind == "attrition")
    assert "a missing 'y'" in own.text and "outcome='z'" in own.remedy
