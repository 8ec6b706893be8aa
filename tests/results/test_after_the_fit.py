"""What holds of every model that is run on a fit's weights."""

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from tests.common import FORMULA, GBSG, lenient, refused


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
