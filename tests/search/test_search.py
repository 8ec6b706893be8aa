"""``search=True``, the check of a formula, and learners."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from benchmarks.accuracy_designs import DESIGNS
from mbpandas import BalanceWarning, pool
from mbpandas.datasets import simulate
from mbpandas.inference.augmentation.grouped_ridge import logistic_line
from mbpandas.search import term_search
from mbpandas.weighting.points import Points
from tests.common import TOY, fit, lenient, refused, toy, warned

FORMULA = "t ~ a + b + kind + flag"


def bent(seed=0, rows=1500, arms=2):
    """The effect is 1 an arm. A square, a jump and a product confound it."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.uniform(20, 80, rows)})
    frame = frame.assign(kind=rng.choice(list("pqr"), rows), flag=rng.random(rows) < 0.4)
    f = frame.a**2 + 2 * (frame.b > 65) + 1.5 * frame.a * (frame.kind == "q")
    t = rng.binomial(arms - 1, expit(0.5 * np.minimum(f, 4) - 0.7))
    more = {
        "s": rng.uniform(0.5, 2, rows),
        "g": rng.integers(2, size=rows),
        "cl": np.arange(rows) // 10,
    }
    return frame.assign(t=t, y=f + t + rng.normal(size=rows), **more)


def search(frame, formula=FORMULA, **options):
    with lenient():
        return frame.mbal.fit(formula, **{"outcome": "y", "search": True} | options)


def assert_near(res, truth=1):
    assert abs(res.params.iloc[0] - truth) < 3.5 * res.bse.iloc[0] < 0.5


def test_a_wrong_formula_is_caught_and_mended():
    frame = bent()
    plain, res = search(frame, search=False), search(frame)
    assert plain.balanced and plain.effect - 1 > 5 * plain.bse["ATE"]
    table, note = plain.check_formula(), " ".join(plain.summary().notes)
    assert (
        "Fit with search=True" in note and table.index[0] in note and "** 2" in table.index[0]
    )
    assert_allclose(table["bias"].sum(), plain.effect - res.effect, rtol=0.1)
    assert_near(res)
    assert set(res.found_terms) < set(res.balance_table().index)
    assert "Caution" not in str(res.summary()) and not plain.found_terms


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "ATT"},
        {"estimand": "ATC", "cov_type": "HC0"},
        {"by": "g"},
        {"sample_weight": "s", "cluster": "cl"},
        {"target": bent(1).query("a > -1")},
        {"target": bent(1), "by": "g"},
        {"target": bent().b > 40},
        {"method": "ipw"},
        {"method": "hd"},
        {"metric": "full", "delta": 10},
    ],
    ids=lambda options: "+".join(options),
)
def test_it_goes_with_every_option(options):
    res = search(bent(), **options)
    assert_near(res)
    with lenient():
        boot, plain = res.bootstrap(25, seed=0), search(bent(), **options | {"search": False})
    assert 0.5 < boot.bse.iloc[0] / res.bse.iloc[0] < 1.6
    assert_allclose(res.estimate(bent().y, augment=False).params - res.bias, res.params)
    assert "search=True" in str(plain.summary())
    for own in res.strata.values():
        assert_near(own)
        assert "found none" in str(own.summary()) or "allows for" in " ".join(
            own.summary().notes
        )


def test_three_arms_one_sample_and_a_risk():
    assert_near(search(bent(arms=3, rows=2500), "C(t) ~ a + b + kind"))
    frame = bent(rows=4000).assign(y=lambda d: d.y - d.t)
    assert_near(search(frame, outcome="I(y > 2)"), 0)
    treated = frame[frame.t == 1].mbal.reweight(
        "a + b + kind", target=frame, outcome="y", search=True
    )
    assert_near(treated, frame.y.mean())


def test_found_terms_can_be_pasted():
    frame = bent().rename(columns={"b": "age at entry"})
    frame["a"] = frame.a.mask(frame.index % 7 == 0)
    frame["y"] += 4 * frame.a.isna() * frame.flag + 3 * frame.flag * (frame.g == 1)
    formula, options = (
        "t ~ a + log(`age at entry`) + kind + flag + C(g)",
        {"missing": "indicator"},
    )
    res = search(frame, formula, **options)
    assert any("a[missing]" in term for term in res.found_terms)
    pasted = search(frame, " + ".join([formula, *res.found_terms]), search=False, **options)
    pd.testing.assert_frame_equal(pasted.model.basis, res.model.basis, check_like=True)


@pytest.mark.parametrize("seed, most_rows", [(0, 50_000), (1, 50_000), (2, 900)])
def test_order_units_and_labels_do_not_matter(seed, most_rows, monkeypatch):
    monkeypatch.setattr(term_search, "MOST_ROWS", most_rows)
    frame = bent(seed)
    other = frame.sample(frac=1, random_state=0).assign(
        a=lambda d: 1e4 * d.a - 3,
        b=lambda d: d.b / 7 + 1e5,
        y=lambda d: 100 * d.y + 5,
        kind=lambda d: d.kind.map({"p": "z", "q": "m", "r": "a"}),
        t=lambda d: 1 - d.t,
    )
    first, second = search(frame), search(other)
    assert len(first.found_terms) == len(second.found_terms)
    assert_allclose(
        [-100 * first.effect, 100 * first.bse["ATE"]], [second.effect, second.bse["ATE"]], 1e-5
    )


def test_without_an_outcome_it_uses_the_treatment():
    frame = bent(rows=4000)
    design = search(frame, outcome=None)
    assert design.found_terms and "y" not in "".join(design.found_terms)
    plain = search(frame, search=False)
    assert abs(design.estimate(frame.y).effect - 1) < abs(plain.effect - 1) / 3


def test_noise_adds_next_to_nothing():
    for seed in range(5):
        res = search(DESIGNS["Noisy"](np.random.default_rng(seed)), "treat ~ .")
        assert len(res.found_terms) <= 3


def test_a_covariate_of_clusters_does_not_fit_their_noise():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(40), 50)
    frame = pd.DataFrame(rng.normal(size=(40, 3))[cluster], columns=list("abc"))
    frame = frame.assign(
        t=cluster % 2, cl=cluster, y=rng.normal(size=40)[cluster] + rng.normal(size=2000)
    )
    assert len(search(frame, "t ~ a + b + c", cluster="cl").found_terms) <= 1


def test_the_pooled_models_influence_is_its_derivative(monkeypatch):
    """With the penalties fixed, the estimate is linear in the outcome."""
    monkeypatch.setattr("mbpandas.inference.augmentation.grouped_ridge.STEPS", 1)
    frame = toy(rows=60, shift=1.5)
    res = search(frame, TOY, cov_type="HC0", target=frame.iloc[:1].assign(x0=2.5))
    with lenient():
        units = [res.estimate(1e-3 * (frame.index == i) + frame.y).effect for i in frame.index]
    coefficients = (np.array(units) - res.effect) / 1e-3
    assert_allclose(coefficients @ frame.y, res.effect)
    assert_allclose([coefficients[frame.treat == t].sum() for t in (0, 1)], [-1, 1])


def test_more_columns_than_rows():
    frame = DESIGNS["F"](0).head(80)
    res = search(frame, "treat ~ .")
    assert abs(res.effect) < 3 * res.bse["ATE"] and "were not checked" in " ".join(
        res.summary().notes
    )
    with refused("too many columns"):
        res.check_formula()


def test_the_cap_warns(monkeypatch):
    monkeypatch.setattr(term_search, "MOST_FOR_OUTCOME", 2)
    with warned(BalanceWarning, "stopped at its cap"):
        bent().mbal.fit(FORMULA, outcome="y", search=True)


def test_refusals(df):
    with refused("needs the target's rows"):
        fit(df, "treat ~ age", target={"age": 25}, search=True)
    with refused("metric=", "search=True"):
        fit(df, "treat ~ age", metric=np.eye(1), search=True)
    with refused("search= does not apply"):
        fit(df, method="unadjusted", search=True)
    with refused("no outcome"):
        df.mbal.fit("treat ~ age").check_formula()
    with refused("Write LinearRegression()"):
        fit(df, augment=LinearRegression)
    with refused("is a classifier"):
        fit(df, augment=LogisticRegression())
    with refused("KNeighborsRegressor failed"):
        fit(df, augment=KNeighborsRegressor(1000))
    with refused("mapping of means"):
        fit(df, "treat ~ age", target={"age": 25}, augment=LinearRegression())


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "ATT", "by": "g"}, {"target": bent(1)}], ids=len
)
def test_a_learner_removes_the_bias(options):
    def shapes(x):  # The basis is a, b, kind[p], kind[q], kind[r] and flag.
        return np.column_stack([x[:, 0] ** 2, x[:, 1] > 65, x[:, 0] * x[:, 3]])

    learner = make_pipeline(FunctionTransformer(shapes), LinearRegression())
    res = search(bent(), search=False, augment=learner, **options)
    assert_near(res)
    assert not hasattr(learner[-1], "coef_") and "Pipeline" in str(res.summary())
    assert 0.6 < res.bootstrap(40, seed=0).bse.iloc[0] / res.bse.iloc[0] < 1.5
    shuffled = search(bent().sample(frac=1), search=False, augment=learner, **options)
    assert_allclose(shuffled.params, res.params)


def test_no_row_is_predicted_by_a_fit_that_saw_its_cluster():
    class Spy:
        def fit(self, x, y):
            self.seen = set(x[:, 0])

        def predict(self, x):
            assert self.seen and not self.seen & set(x[:, 0])
            return np.full(len(x), 7.0)

    frame = bent()
    plain, res = (
        search(frame, "t ~ cl + a", search=False, cluster="cl", augment=a)
        for a in (False, Spy())
    )
    assert_allclose([*res.params, *res.bse], [*plain.params, *plain.bse])


def test_a_classifiers_risks_stay_in_range():
    from benchmarks.interval_designs import low_risk

    for seed in range(5):
        frame = low_risk(np.random.default_rng(seed))
        res = search(
            frame, "treat ~ .", search=False, estimand="ATT", augment=LogisticRegression()
        )
        assert 0 <= res.conf_int().loc["POM0", 0] <= res.params["POM0"] < 0.2


def test_a_term_that_predicts_only_the_treatment_costs_no_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["a", "b"])
    t = rng.random(2000) < expit(2 * frame.b**2 - 2)
    frame = frame.assign(t=1 * t, y=frame.a + t + rng.normal(size=2000))
    res, plain = search(frame, "t ~ a + b"), search(frame, "t ~ a + b", search=False)
    assert not res.found_terms and search(frame, "t ~ a + b", outcome=None).found_terms
    assert_allclose(res.weights, plain.weights, rtol=1e-4)
    assert_near(res)


def along_the_score(seed):
    """The outcome is a step-like function of a score that nearly separates the arms."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(3000, 6))).add_prefix("x")
    score = expit(1.6 * frame.sum(axis=1))
    t = rng.random(3000) < score
    return frame.assign(t=1 * t, y=3 * score + t + 1.5 * rng.normal(size=3000))


@pytest.mark.parametrize("seed", range(3))
def test_confounding_along_the_score_is_modelled(seed):
    res = search(along_the_score(seed), "t ~ .", estimand="ATT")
    assert abs(res.effect - 1) < 3 * res.bse["ATT"]


def test_eased_weights_say_how_to_get_the_closest_balance():
    frame = along_the_score(0).assign(y=lambda d: d.y + d.x0**2)
    res, close = (search(frame, "t ~ .", estimand="ATT", delta=d) for d in (None, 1e-6))
    assert res.arms.ess.min() > 10 * close.arms.ess.min() or not close.balanced
    assert "delta=1e-06" in res.cautions[0].remedy and close.gmim < res.gmim / 2


def test_the_score_is_the_logistic_fit_when_rows_are_many():
    frame = along_the_score(0)
    x, t = frame.filter(like="x").to_numpy(), frame.t.to_numpy(float)
    line = logistic_line(Points.of(x), np.ones(len(t)), t, np.zeros(6, int))
    exact = LogisticRegression(C=1e9, tol=1e-8).fit(x, t)
    assert_allclose(line.slope, exact.coef_[0], rtol=0.02)


def stepped(rows=3000):
    """Treatment depends on a step in a. The outcome is linear in a, and y2 has the step."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    frame["t"] = 1 * (rng.logistic(size=rows) < 2 * (frame.a.abs() > 1) + frame.a - 0.7)
    noise = frame.t + frame.b + rng.normal(size=rows)
    return frame.assign(y=2 * frame.a + noise, y2=2 * (frame.a.abs() > 1) + noise)


def test_a_benchmark_leaves_the_outcome_model_too():
    frame = stepped()
    res = search(frame, "t ~ a + b")
    change = res.sensitivity(benchmark="a").benchmarks.delta_theta["a"]
    assert_allclose(change, search(frame, "t ~ b").effect - res.effect, rtol=0.01)


def test_the_check_leaves_out_what_the_outcome_model_took_off():
    frame = stepped()
    assert "omitted_terms" in [
        c.kind for c in search(frame, "t ~ a + b", outcome="y2", search=False).cautions
    ]
    other = search(frame, "t ~ a + b").estimate(frame.y2)
    assert_near(other)
    assert not other.cautions
    assert "The search's outcome model corrected" in " ".join(other.summary().notes)


def test_found_terms_can_name_a_level_that_is_an_interval():
    frame = bent().assign(kind=lambda d: pd.cut(d.kind.map(ord), [111, 112, 113, 114]))
    res = search(frame, delta=1e-6)
    assert any("(112, 113]" in term for term in res.found_terms)
    assert_allclose(res.weights_for(frame), res.weights)
    pasted = search(frame, " + ".join([FORMULA, *res.found_terms]), search=False)
    assert_allclose(pasted.weights, res.weights, rtol=1e-3)


def test_copied_rows_are_pointed_out_unless_they_share_a_cluster():
    frame = bent(rows=300).assign(n=2, id=range(300))
    for options, told in ({}, True), ({"cluster": "id"}, False):
        cautions = search(frame, freq_weight="n", **options).cautions
        assert ("copied_rows" in [c.kind for c in cautions]) == told


def test_a_conditional_interval_is_not_pooled_with_the_default():
    with refused("cov_type='conditional'"):
        pool([search(bent(rows=300), cov_type=kind) for kind in ("auto", "conditional")])


@pytest.mark.parametrize("seed", [0, 1])
def test_more_columns_than_rows_do_not_pass_for_a_perfect_fit(seed):
    frame = simulate("F", p=500, seed=seed)
    with pytest.warns(BalanceWarning):
        res = frame.mbal.fit(frame.attrs["formula"], outcome="y", search=True)
    # The truth is 0, and the unadjusted estimate is about -3.5.
    assert abs(res.effect) < 2 * res.bse.iloc[0] < 1.5
