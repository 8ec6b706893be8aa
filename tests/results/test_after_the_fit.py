"""Right values for what follows a fit: surveys, targets, crude models, ratios and pooling."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from statsmodels.duration.hazard_regression import PHReg

import mbpandas
from mbpandas.datasets import load_gbsg
from tests.common import FORMULA, TOY, fit, lenient, numbered, refused, toy, warned

GBSG = "hormon ~ age + meno + size + grade + nodes + pgr + er"


@pytest.fixture
def gb():
    return load_gbsg()


def kinds(results):
    return [caution.kind for caution in results.cautions]


@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "ATT"}, {"method": "ipw"}, {"by": "g"}, {"augment": True}],
    ids=str,
)
def test_a_census_keeps_the_error_from_who_was_treated(options):
    """Given the covariates, a linear outcome's estimate has variance σ² Σ p²."""
    frame, rng = toy(rows=4000), np.random.default_rng(1)
    slope = 1 if "method" in options else 5  # A propensity score leaves some of it unbalanced.
    frame["y"] = slope * frame.treat * frame.x0 + frame.x1 + rng.normal(size=4000)
    census, half, sample = (
        frame.mbal.fit(TOY, outcome="y", fpc=f, **options) for f in (1, 0.5, 0)
    )
    assert census.bse.iloc[0] == pytest.approx(np.linalg.norm(census.weights), rel=0.06)
    assert_allclose(half.bse**2, (census.bse**2 + sample.bse**2) / 2, rtol=1e-6)
    assert_allclose(census.bootstrap(300, seed=0).bse, census.bse, rtol=0.15)
    assert_allclose(census.regress("y ~ C(treat)", frame).effects().bse, census.bse, rtol=0.02)


def test_a_census_mean_has_no_error(df):
    res = df.mbal.reweight("age", target={"age": 28}, outcome="re78", fpc=1)
    assert res.bse["mean"] == 0 and fit(df, fpc=1).bse["ATT"] > 700


@pytest.mark.parametrize("rule", ["certainty", "adjust", "average"])
def test_a_stratum_of_one_unit(df, rule):
    df = numbered(df).assign(h=lambda d: np.where(d.cl == 0, 9, d.cl % 4))
    design = {"cluster": "cl", "design_strata": "h", "cov_type": "HC0", "delta": 1e9}
    with lenient():
        res = df.mbal.reweight(
            "age", target={"age": 28}, outcome="re78", lonely_psu=rule, **design
        )
    sums = ((df.re78 - df.re78.mean()) / len(df)).groupby([df.h, df.cl]).sum()
    others = (sums.groupby("h").var() * sums.groupby("h").size()).drop(9).sum()
    expected = {
        "certainty": others,
        "adjust": others + sums[9, 0] ** 2,
        "average": others * 5 / 4,
    }
    assert res.bse["mean"] ** 2 == pytest.approx(expected[rule])
    assert res.bootstrap(1000, seed=0).bse["mean"] == pytest.approx(res.bse["mean"], rel=0.08)
    with refused("only one in 9", "lonely_psu="):
        fit(df, cluster="cl", design_strata="h")
    with refused("rule for design_strata="):
        fit(df, lonely_psu=rule)


def test_a_median_that_holds_already_moves_nothing(df):
    res = df.mbal.reweight("educ", target={"educ": {"median": 11}}, outcome="re78")
    assert_allclose(res.weights, 1 / 614)
    assert res.bse["mean"] == pytest.approx(df.re78.sem(), rel=0.01) and not res.cautions


@pytest.mark.parametrize("median", [9, 10, 11, 12, 13])
@pytest.mark.parametrize("age", [22, 34])
def test_a_median_bounds_both_shares(df, median, age):
    """The weights meet the optimality conditions of entropy under the two inequalities."""
    table = {"educ": {"median": median}, "age": age}
    weights = df.mbal.reweight("educ + age", target=table, delta=0).weights
    sides = np.column_stack([df.educ > median, df.educ < median])
    columns = np.column_stack([sides, df.age, np.ones(614)])
    slopes = np.linalg.lstsq(columns, np.log(weights), rcond=None)[0]
    assert_allclose(columns @ slopes, np.log(weights), atol=1e-7)
    assert (weights @ sides < 0.5 + 1e-7).all() and (slopes[:2] < 1e-7).all()
    assert_allclose(slopes[:2] * (weights @ sides - 0.5), 0, atol=1e-7)
    with lenient():
        arms = df.mbal.fit("treat ~ educ + age", target=table).weights
    assert_allclose(arms @ sides / 2, weights @ sides, atol=1e-4)


@pytest.mark.parametrize(
    "quartiles",
    [(9, 11, 12), (8, 9, 10), (11, 12, 13), (10, 10, 12), (12, 12, 12), (7, 9.5, 11)],
)
def test_quartiles_bound_the_shares_on_both_sides(df, quartiles):
    """The weights are those of a general solver, under the definition of each quantile."""
    table = {"educ": dict(zip(("q1", "median", "q3"), quartiles, strict=True))}
    weights = df.mbal.reweight("educ", target=table, delta=0).weights
    start = df.educ.value_counts(normalize=True).sort_index()
    sides = np.vstack(
        [start.index < q for q in quartiles] + [start.index > q for q in quartiles]
    )
    bounds = np.array([0.25, 0.5, 0.75, 0.75, 0.5, 0.25])
    best = minimize(
        lambda p: p @ np.log(p / start.to_numpy()),
        start,
        bounds=[(1e-9, 1)] * len(start),
        constraints=[LinearConstraint(sides, ub=bounds), LinearConstraint(start > 0, 1, 1)],
        tol=1e-13,
    )
    assert_allclose(weights.groupby(df.educ).sum(), best.x, atol=1e-5)


def test_quartiles_without_ties_are_matched(df):
    table = {"age": {"Q1": 20.5, "median": 26.5, "Q3": 33.5, "mean": 28}}
    weights = df.mbal.reweight("age", target=table, delta=0).weights
    shares = [weights @ (df.age < value) for value in (20.5, 26.5, 33.5)]
    assert_allclose([*shares, weights @ df.age], [0.25, 0.5, 0.75, 28])
    with refused("q1 <= median <= q3", "its median is 30 and its q3 is 25"):
        df.mbal.reweight("age", target={"age": {"q1": 20, "median": 30, "q3": 25}})
    with refused("q1 and median of 'age' are equal", "No row"):
        df.mbal.reweight("age", target={"age": {"q1": 20.5, "median": 20.5}})


def test_unadjusted_models_are_the_crude_ones(df, gb):
    with lenient():
        res = df.mbal.fit(FORMULA, method="unadjusted", cov_type="HC0")
        times = gb.mbal.fit(GBSG, method="unadjusted").survival(gb.time, gb.status)
    assert res.regress("re78 ~ treat + age", df).params["treat"] == pytest.approx(
        -462.06, abs=0.01
    )
    for formula in "re78 ~ treat + age", "re78 ~ age":
        ours, crude = res.regress(formula, df), smf.ols(formula, df).fit(cov_type="HC0")
        assert_allclose([ours.params, ours.bse], [crude.params, crude.bse], rtol=1e-8)
        assert (ours.bootstrap(200, seed=0).shift.abs() < 0.25).all()
    assert_allclose(times.cox().params, PHReg(gb.time, gb[["hormon"]], gb.status).fit().params)


@pytest.mark.parametrize("lacking", ["re78", "treat"])
@pytest.mark.parametrize(
    "mark", [lambda m: m, np.array, list, lambda m: m.astype("boolean")[::-1]]
)
def test_marked_rows_stay_in_the_target(df, lacking, mark):
    marked = pd.Series(df.index % 2 == 0)
    gappy = df.assign(**{lacking: df[lacking].mask(marked & (df.age > 25))})
    with warned(mbpandas.DataWarning, "Dropped"):
        res = fit(gappy, "treat ~ age + educ", target=mark(marked))
    assert res.balance_table().loc["age", "mean_target"] == pytest.approx(df.age[marked].mean())
    assert (res.weights * df.age).sum() / 2 == pytest.approx(df.age[marked].mean(), rel=1e-4)
    assert "a subgroup, 307 rows" in str(res.summary())


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "cl"}, {"by": "g"}, {"by": "g", "cluster": "cl"}], ids=str
)
def test_marked_rows_count_once_in_the_standard_error(design):
    frame = toy(rows=70, shift=0.1).assign(cl=lambda d: d.index % 23)
    frame["y"] = frame.y.mask((frame.index % 6 == 0) | (frame.cl == 3))

    def results(weights):
        with lenient():
            return frame.mbal.fit(
                "treat ~ x0",
                outcome="y",
                target=frame.x1 > -0.8,
                sample_weight=weights,
                delta=0,
                cov_type="HC0",
                **design,
            )

    units = frame.cl if "cluster" in design else frame.index
    slopes = [
        np.subtract(
            *(
                results(frame.s * np.exp(step * (units == unit))).params
                for step in (1e-4, -1e-4)
            )
        )
        / 2e-4
        for unit in units.unique()
    ]
    res = results(frame.s)
    factor = np.sqrt(23 / 22) if "cluster" in design else 1
    assert_allclose(res.bse, factor * np.linalg.norm(slopes, axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    "design",
    [
        {},
        {"cluster": ["cl", "k"]},
        {"cluster": "cl", "design_strata": "k", "fpc": 0.3},
        {"freq_weight": "n"},
    ],
    ids=str,
)
def test_marked_rows_under_any_design(design):
    frame = toy(rows=900).assign(
        cl=lambda d: d.index % 60, k=lambda d: d.index // 30, n=lambda d: 1 + d.g
    )
    gappy, options = (
        frame.assign(y=frame.y.mask(frame.index == 4)),
        {"target": frame.index % 3 == 1},
    )
    with lenient():
        ours, whole = (
            f.mbal.fit(TOY, outcome="y", **options, **design) for f in (gappy, frame)
        )
    assert_allclose(ours.bse, whole.bse, rtol=0.02)
    assert_allclose(*(r.bootstrap(300, seed=0).bse for r in (ours, whole)), rtol=0.2)


def test_a_risk_ratio_is_of_the_events(gb):
    times = gb.mbal.fit(GBSG).survival(gb.time, gb.status)
    at = times.at(1500)
    ratio, (control, treated) = at.contrast("risk_ratio"), 1 - at.params.iloc[1:]
    assert ratio["estimate"].iloc[0] == pytest.approx(0.760, abs=5e-4)
    assert ratio["upper"].iloc[0] < 1 and ratio["pvalue"].iloc[0] == pytest.approx(
        at.pvalues.iloc[0]
    )
    odds = at.contrast("odds_ratio")["estimate"].iloc[0]
    assert odds == pytest.approx(treated / (1 - treated) / (control / (1 - control)))
    pooled = mbpandas.pool([at, at]).contrast("risk_ratio")
    assert "risk of status by 1500" in str(ratio) and "risk of status" in str(pooled)
    assert "restricted mean" in str(times.rmst(1500).contrast("risk_ratio"))


def test_a_model_without_an_interaction_has_no_subgroup_test(df, clean):
    with refused("cannot let the effect differ by 'married'", "treat * married"):
        clean.regress("re78 ~ treat + married", df).effects(by="married")
    with warned(mbpandas.BalanceWarning, "cannot let the effect differ by 'married'"):
        found = clean.regress("re78 ~ treat * age + married", df).effects(by="married")
    assert "no_interaction" in kinds(found)
    assert not clean.regress("re78 ~ treat * married", df).effects(by="married").cautions


def test_an_offset_gives_rates(gb):
    res, formula = gb.mbal.fit(GBSG), "status ~ hormon + offset(np.log(time))"
    model = res.regress(formula, gb, family="poisson")
    assert model.params["hormon"] == pytest.approx(-0.372163, abs=1e-6)
    rates = (res.weights * gb.status).groupby(gb.hormon).sum() / (
        res.weights * gb.time
    ).groupby(gb.hormon).sum()
    assert_allclose(model.effects().params.iloc[1:], rates)
    logistic = res.regress("status ~ hormon + offset(age / 50)", gb, family="binomial")
    expected = smf.glm(
        "status ~ hormon",
        gb,
        family=sm.families.Binomial(),
        offset=gb.age / 50,
        var_weights=res.weights,
    ).fit()
    assert_allclose(logistic.params, expected.params, rtol=1e-6)
    risks = expected.predict(gb.assign(hormon=1), offset=gb.age / 50)
    assert logistic.effects().params["POM1"] == pytest.approx(risks.mean())
    cox = res.survival(gb.time, gb.status).cox
    shift = cox("age", gb).params - cox("age + offset(age / 10)", gb).params
    assert_allclose(shift, [0, 0.1], atol=1e-7)
    with refused("belongs in the formula of cox() or regress()"):
        gb.mbal.fit("hormon ~ age + offset(size)")


def test_a_restricted_mean_stays_in_range():
    frame = toy(rows=60).assign(time=lambda d: np.where(d.index < 5, 0.1, 9.0))
    area = frame.mbal.fit(TOY).survival(frame.time, frame.time < 1).rmst(5)
    for found in area, area.bootstrap(50, seed=0), mbpandas.pool([area, area]):
        assert found.conf_int().iloc[1:].max().max() == 5 and "few_events" in kinds(found)


def test_a_model_of_many_levels_is_that_of_statsmodels():
    frame = toy(rows=1500).assign(v=lambda d: d.index % 200)
    res = frame.mbal.fit(TOY)
    found = res.regress("y ~ treat + C(v)", frame)
    assert_allclose(
        found.params,
        smf.wls("y ~ treat + C(v)", frame, weights=res.weights).fit().params,
        atol=1e-9,
    )
    assert found.df.between(1, 1500).all()


@pytest.fixture
def imputed(gb):
    rng, gaps = np.random.default_rng(0), gb.index % 4 == 0
    return [
        gb.assign(**{c: gb[c].mask(gaps, rng.permutation(gb[c])) for c in ("meno", "pgr")})
        for _ in range(4)
    ]


def test_strata_pool_although_their_rows_differ(imputed):
    with lenient():
        each = [
            d.mbal.fit("hormon ~ pgr", outcome="status", by="meno").strata[1] for d in imputed
        ]
    pooled = mbpandas.pool(each)
    assert len({res.nobs for res in each}) > 1 and " to " in str(pooled.summary())
    assert pooled.effect == pytest.approx(np.mean([res.effect for res in each]))


def test_pooled_balance_is_a_mean_and_a_range(imputed):
    each = [d.mbal.fit(GBSG, outcome="status") for d in imputed]
    pooled, smds = (
        mbpandas.pool(each),
        [res.balance_table().loc["pgr", "smd_before"] for res in each],
    )
    row = pooled.balance_table().loc["pgr", ["smd_before", "smd_before_min", "smd_before_max"]]
    assert_allclose(row, [np.mean(smds), min(smds), max(smds)])
    assert "means over 4 imputations" in pooled.balance_table().as_text()
    assert len(pooled.plot_balance().axes[0].collections) == 3
    pyplot.close("all")


def test_pooled_curves_agree_with_pooled_survival(imputed):
    each = [d.mbal.fit(GBSG).survival(d.time, d.status) for d in imputed]
    pooled, expected = mbpandas.pool(each), mbpandas.pool(own.at(1500) for own in each)
    there = pooled.curves.query("time <= 1500").groupby("arm").last()
    assert_allclose(there["survival"], expected.params.iloc[1:])
    assert_allclose(there["se"], expected.bse.iloc[1:], rtol=0.05)
    assert pooled.at(1500).params.equals(expected.params) and pooled.rmst(1500).effect > 0
    assert_allclose(np.log(pooled.hazard_ratio()["estimate"]), pooled.cox().params)
    assert len(pooled.cox("pgr", imputed).params) == 2 and len(pooled.plot().axes[0].lines) == 2
    assert pooled.median.notna().any() and len(pooled.balance_table()) == 7
    pyplot.close("all")
    with refused("do not belong together"):
        mbpandas.pool(
            [
                each[0],
                imputed[1]
                .mbal.fit("hormon ~ age")
                .survival(imputed[1].time, imputed[1].status),
            ]
        )


@pytest.mark.parametrize("treatment", ["hormon", "C(grade)", "I(nodes > 3)"])
def test_a_frame_whose_labels_mean_other_rows(gb, treatment):
    res, moved = gb.mbal.fit(f"{treatment} ~ age"), gb.sort_values("time")
    renamed = moved.assign(hormon=moved.hormon.map({0: "b", 1: "a"}), grade=moved.grade > 2)
    for call in (
        lambda d: res.regress("time ~ size", d).params,
        lambda d: res.survival(gb.time, gb.status).cox("size", d).params,
        lambda d: res.assign_weights(d).weights.sort_index(),
        lambda d: res.balance_table(extra="size", data=d).smd_after,
    ):
        assert_allclose(call(renamed), call(gb))
        with refused("contradicts the fit's arms", "reset_index()"):
            call(moved.reset_index(drop=True))


def test_a_treatment_that_the_frame_does_not_tell_is_not_compared(gb):
    placebo = gb.hormon.sample(frac=1, random_state=0).set_axis(gb.index)
    for treatment in placebo, "I(hormon.shift(200) == 1)":
        res = gb.mbal.fit(treatment=treatment, covariates=["age"])
        assert_allclose(res.assign_weights(gb).weights, res.weights)


def test_an_offset_is_never_silently_misread(gb):
    res = gb.mbal.fit("hormon ~ age")
    with refused("cannot do so in offset(2 * hormon)"):
        res.regress("size ~ hormon + offset(2 * hormon)", gb).effects()
    with refused("write + offset(-(age + 1))"):
        res.regress("size ~ hormon - offset(age + 1)", gb)
    assert_allclose(
        res.regress("size ~ hormon + offset(-(age + 1))", gb).params,
        res.regress("I(size + age + 1) ~ hormon", gb).params,
    )
    with refused("rates, which have no odds"):
        res.regress(
            "status ~ hormon + offset(log(time))", gb, family="poisson"
        ).effects().contrast("odds_ratio")


def test_a_share_that_no_median_fixed_is_not_shown_as_given(df):
    table = df.mbal.reweight("educ", target={"educ": {"median": 10}}).balance_table()
    assert "No target was given for 'I(educ < 10)':" in " ".join(str(table).split())
