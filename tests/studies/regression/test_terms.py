"""An outcome model's offsets, interactions and large factors."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mbpandas
from tests.common import GBSG, TOY, kinds, lenient, refused, toy, warned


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


def test_a_balanced_covariate_as_the_outcome_shows_no_imbalance_in_subgroups():
    frame = toy(rows=400)
    res = frame.mbal.fit(TOY, estimand="ATT", by="g")
    with lenient():
        effects = res.regress("x0 ~ treat * g", frame).effects(by="g")
    assert "subgroup_imbalance" not in [caution.kind for caution in effects.cautions]
