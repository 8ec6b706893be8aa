"""A fit that is unadjusted by request, with or without covariates."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight

import mbpandas
from tests.common import TOY, assert_same_fit, kinds, lenient, refused, toy


@pytest.fixture(scope="module")
def frame():
    frame = toy(rows=150, shift=0.8).iloc[:140]
    return frame.assign(time=np.random.default_rng(0).exponential(size=140), event=frame.x2 < 2)


def crude(frame, formula="treat ~ 1", **options):
    return frame.mbal.fit(formula, **{"method": "unadjusted", "outcome": "y"} | options)


def test_the_crude_effect_and_model_are_least_squares(frame):
    res = crude(frame, cov_type="HC0")
    ols = smf.ols("y ~ treat", frame).fit(cov_type="HC0")
    assert_allclose([res.effect, res.bse["ATE"]], [ols.params["treat"], ols.bse["treat"]])
    model = res.regress("y ~ treat + x0", frame)
    ols = smf.ols("y ~ treat + x0", frame).fit(cov_type="HC0")
    assert_allclose([model.params, model.bse], [ols.params, ols.bse])
    assert not res.cautions and not res.model.exog_names


def test_the_crude_curves_are_kaplan_meier(frame):
    found = crude(frame).survival(frame.time, frame.event).at(1).params
    for arm, rows in frame.groupby("treat"):
        curve = SurvfuncRight(rows.time, rows.event)
        assert found.iloc[1 + arm] == pytest.approx(curve.surv_prob[curve.surv_times <= 1][-1])


@pytest.mark.parametrize("cov_type", ["auto", "HC0"])
def test_weights_of_ones_own(frame, cov_type):
    sampled, based = (
        crude(frame, cov_type=cov_type, **{role: "s"})
        for role in ("sample_weight", "base_weight")
    )
    assert based.effect == pytest.approx(
        smf.wls("y ~ treat", frame, weights=frame.s).fit().params["treat"]
    )
    assert_same_fit(sampled, based)
    assert_allclose(*(res.bootstrap(10, seed=0).bse for res in (sampled, based)))
    assert_allclose(
        *(res.survival(frame.time, frame.event).at(1).bse for res in (sampled, based))
    )
    for res in sampled, based, crude(frame, base_weight="s", estimand="ATT", by="g"):
        assert_allclose(res.weights_for(frame), res.weights)
    assert list(based.balance_table(extra=frame[["x0"]]).index) == ["x0"]


def test_a_comparison_keeps_its_unadjusted_row_crude(frame):
    table = frame.mbal.compare(TOY, outcome="y", base_weight="s", methods=["unadjusted", "mb"])
    alone = frame.mbal.compare("treat ~ 1", outcome="y")
    assert alone["status"].to_dict() == {"unadjusted": "no covariates"}
    assert_allclose([table["estimate"].iloc[0], alone["estimate"].iloc[0]], crude(frame).effect)


def test_nothing_speaks_of_a_basis(frame, tmp_path):
    res = crude(frame)
    pooled = mbpandas.pool([res, crude(frame.assign(y=frame.y + frame.treat))])
    assert pooled.params["ATE"] == pytest.approx(res.effect + 0.5)
    subgroups = res.regress("y ~ treat * g", frame).effects(by="g")
    for text in (
        *(str(results.summary()) for results in (res, pooled, subgroups)),
        res.report(tmp_path / "crude.html").read_text(encoding="utf-8"),
    ):
        assert "no covariates" in text
        assert not any(word in text for word in ("GMIM", "asis column", "worst", "Overlap"))


def test_what_needs_covariates_says_so(frame):
    with refused("no covariates", "method='unadjusted'"):
        crude(frame, method="mb")
    res = crude(frame)
    for call in (
        res.balance_table,
        res.check_formula,
        lambda: res.sensitivity(benchmark="x0"),
        lambda: crude(frame, augment=True),
    ):
        with refused("no covariates", "Name some in its formula"):
            call()


def test_no_other_method_is_advised(frame):
    with lenient():
        res = crude(frame, TOY)
    assert kinds(res) == ["imbalance", "large_bias"]
    assert all("unadjusted, as requested" in caution.remedy for caution in res.cautions)
    text = str(res.summary()) + str(res.survival(frame.time, frame.event).summary())
    assert "method=" not in text and "augment=" not in text
