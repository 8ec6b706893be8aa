"""The curve of a dose that is discrete or long-tailed, and of an outcome that is 0 or 1."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logit

import mbpandas
from benchmarks.dose_designs import FORMULA, concave, count, dosed, events, lognormal
from mbpandas.studies.dose.estimator.spline import spline_columns, spline_knots
from tests.common import lenient

RARE = events(np.random.default_rng(0), log_ratio=0.8)
COMMON = events(np.random.default_rng(0), rows=600, risk=0.3, log_ratio=0.2)


def dose(frame, **options):
    return frame.mbal.dose(FORMULA, outcome="y", **options)


def test_a_count_that_one_light_row_holds_does_not_widen_the_curve():
    frame = dosed(np.random.default_rng(0), count, concave)
    frame = frame.assign(dose=frame.dose.clip(upper=6))
    # This row has a large dose and large covariates, so it gets hardly any weight.
    frame.loc[0] = {"x0": 3.5, "x1": 2, "x2": 0.5, "dose": 10, "y": 10}
    found = dose(frame)
    assert found.weights[0] < 1e-5
    plain = dose(frame, cov_type="HC3").at([0, 2])
    assert_allclose(found.at([0, 2]).conf_int(), plain.conf_int(), atol=0.04)
    assert (plain.bse < 0.15).all()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([160, 193, 131, 66, 28, 15, 4, 2, 0, 1], [0, 1, 2, 3, 6]),
        ([300, 1, 300], [0, 2]),
        ([597, 2, 1], [0, 2]),
        ([560, 20, 20], [0, 1, 2]),
    ],
)
def test_the_knots_of_a_count_are_doses_that_several_rows_hold(rows, expected):
    doses = np.repeat(np.arange(len(rows)), rows)
    weights = np.full(len(doses), 1 / len(doses))
    assert spline_knots(doses, weights, len(doses)).tolist() == expected


def test_no_knot_lies_in_a_tail_that_has_no_weight():
    doses = np.exp(np.linspace(0, 8, 600))
    weights = np.where(doses < 500, 1, 1e-6)
    knots = spline_knots(doses, weights / weights.sum(), 600)
    assert len(knots) == 6 and knots[-1] < 500


def test_a_dose_with_room_for_two_knots_has_a_straight_curve():
    frame = dosed(np.random.default_rng(0), lambda rng, score: 2 * (rng.random(600) < 0.5))
    frame.loc[0, "dose"] = 1
    found = dose(frame)
    assert_allclose(np.diff(found.at([0, 1, 2]).params, 2), 0, atol=1e-10)
    assert "curved" not in str(found.summary())


def test_the_slope_of_a_long_tailed_dose_has_the_df_of_its_leverages():
    frame = dosed(np.random.default_rng(0), lognormal)
    found = dose(frame, cov_type="conditional")
    squares = (found.weights * (frame.dose - found.weights @ frame.dose)) ** 2
    assert_allclose(found._estimates.df, squares.sum() ** 2 / (squares @ squares), rtol=0.02)
    assert not found.cautions and not found.at([1, 3]).cautions


def test_risks_are_the_mean_predictions_of_a_logistic_spline():
    found = dose(COMMON)
    knots, weights = found._study.knots, found.weights.to_numpy()
    x = COMMON[["x0", "x1", "x2"]].to_numpy()
    x = x - x.mean(axis=0)

    def columns(doses):
        return np.hstack([spline_columns(knots, doses), x, doses[:, None] * x])

    design = columns(COMMON.dose.to_numpy())
    y = (COMMON.y + 0.5 / COMMON.y.sum() * (weights @ COMMON.y - COMMON.y)).to_numpy()

    def loss(beta):
        eta = design @ beta
        return weights @ (np.logaddexp(0, eta) - y * eta), weights * (expit(eta) - y) @ design

    beta = minimize(loss, np.zeros(design.shape[1]), jac=True, tol=1e-10).x
    risks = np.array([expit(columns(np.full(600, knot)) @ beta).mean() for knot in knots])
    expected = expit(spline_columns(knots, np.array([-1.0, 0.5])) @ logit(risks))
    assert_allclose(found.at([-1, 0.5]).params, expected, rtol=1e-5)
    assert_allclose(found.effect, np.polyfit(COMMON.dose, COMMON.y, 1, w=np.sqrt(weights))[0])


def test_the_derivatives_of_the_risks_are_those_found_numerically():
    found = dose(COMMON)
    estimator = found.at([-1, 1])._analysis.estimator
    weights, shares = found.weights.to_numpy(), np.full(600, 1 / 600)
    linear = estimator.linear(weights, shares)
    step = 1e-7 * (np.arange(600) == 5)
    by_weight = estimator.values(weights + step, shares) - linear.values
    by_share = estimator.values(weights, (shares + step) / (1 + 1e-7)) - linear.values
    assert_allclose(by_weight / 1e-7, linear.slopes[:, 5], rtol=1e-3)
    assert_allclose(by_share / 1e-7 / 600, linear.on_target[:, 5], rtol=1e-3)


def test_rare_risks_and_their_limits_stay_within_0_and_1():
    doses = [RARE.dose.min(), -1, 1, RARE.dose.max()]
    found = dose(RARE)
    curve = found.at(doses)
    other = dose(RARE.assign(x1=RARE.x1.mask(RARE.index < 50, 0)))
    pooled = mbpandas.pool([found, other])
    with lenient():
        bootstrap = curve.bootstrap(20, seed=0)
        limits = [bootstrap.conf_int(method=m) for m in ("normal", "basic", "bca")]
    for results in curve, pooled.at(doses), dose(RARE, cov_type="HC0").at(doses):
        assert results.params.between(0, 1, inclusive="neither").all()
        limits.append(results.conf_int())
    assert np.min(limits) >= 0 and np.max(limits) <= 1 and not bootstrap.n_failed
    band = pooled.plot().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    pyplot.close("all")
    assert band.min() > 0 and band.max() < 1
    mirrored = dose(RARE.assign(y=1 - RARE.y)).at(doses)
    assert_allclose(1 - mirrored.conf_int().to_numpy()[:, ::-1], curve.conf_int(), atol=1e-6)


def test_events_that_the_dose_separates_still_have_a_curve():
    found = dose(RARE.assign(y=1.0 * (RARE.dose > 1)))
    low, high = found.at([-1, 2]).params
    assert 0 < low < 0.01 and 0.95 < high < 1
    assert "Dose's quartiles" in str(found.summary())
