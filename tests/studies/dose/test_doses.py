"""Continuous treatments."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mbpandas
from benchmarks.panel_designs import counterfactual, response
from tests.common import lenient, refused, warned

FORMULA = "dose ~ x0 + x1 + x2"
FRAME = counterfactual(np.random.default_rng(0), 600, curved=True)


def test_the_slope_of_a_direct_newton_solve(df):
    found = df.mbal.dose("educ ~ age + married + re74 + re75", outcome="re78")
    assert (round(found.effect, 2), round(found.ess, 1)) == (414.68, 579.1)
    slope = np.polyfit(df.educ, df.re78, 1, w=np.sqrt(found.weights))[0]
    assert_allclose(found.effect, slope)
    table = found.balance_table()
    assert_allclose(table["corr_before"], df[table.index].corrwith(df.educ))
    assert table["corr_after"].abs().max() < 1e-5 and found.balanced


@pytest.mark.parametrize("degree", [1, 2])
def test_the_weights_meet_their_optimality_conditions(degree):
    weights = FRAME.mbal.dose(FORMULA, outcome="y", dose_degree=degree, delta=0).weights
    x = FRAME[["x0", "x1", "x2"]].to_numpy()
    a = FRAME.dose.to_numpy()[:, None] ** np.arange(1, degree + 1)
    x, a = x - x.mean(axis=0), a - a.mean(axis=0)
    columns = np.column_stack([x, a, *(power[:, None] * x for power in a.T)])
    assert_allclose(weights @ columns, 0, atol=1e-8)
    design = np.column_stack([np.ones(len(x)), columns])
    assert np.linalg.lstsq(design, np.log(weights), rcond=None)[1] < 1e-15


def test_the_curve_finds_the_response_in_any_units():
    found = FRAME.mbal.dose(FORMULA, outcome="y", dose_degree=2)
    doses = np.array([-1, 0, 1])
    curve = found.at(doses)
    assert (abs(curve.params - response(doses, True)) < 3 * curve.bse).all()
    assert "The response is curved" in str(found.summary()) and not found.cautions
    moved = FRAME.assign(dose=1e6 + 50 * FRAME.dose).mbal.dose(
        FORMULA, outcome="y", dose_degree=2
    )
    assert_allclose(moved.at(1e6 + 50 * doses).conf_int(), curve.conf_int(), atol=1e-6)
    assert_allclose(50 * moved.conf_int(), found.conf_int(), rtol=1e-6)
    assert_allclose(curve.bootstrap(150, seed=0).bse, curve.bse, rtol=0.25)
    assert_allclose(
        curve.t_test("mean[1] - mean[-1]").effect, curve.params[1] - curve.params[-1]
    )


def test_thin_stretches_are_told_and_drawn_dotted():
    frame = FRAME[~FRAME.dose.between(-0.4, 0.4)]
    found = frame.mbal.dose(FORMULA, outcome="y")
    assert [caution.kind for caution in found.at(0).cautions] == ["thin_dose"]
    assert not found.at([-0.8, 0.8]).cautions
    doses, solid = found.plot().axes[0].lines[0].get_data()
    assert np.isnan(solid[abs(doses) < 0.1]).all()
    assert_allclose(solid[np.isfinite(solid)], found.at(doses[np.isfinite(solid)]).params)
    found.plot_balance(), found.plot_weights()
    pyplot.close("all")


def test_an_omitted_square_is_told_and_its_remedy_works():
    frame = counterfactual(np.random.default_rng(0), 2000, square=0.2)
    (told,) = frame.mbal.dose(FORMULA, outcome="y").cautions
    term = re.search(r"most of all (I\(.*? 2\))", told.text)[1]
    mended = frame.mbal.dose(f"{FORMULA} + {term}", outcome="y")
    assert not mended.cautions and abs(mended.effect - 1) < 3 * mended.bse["slope"]


def test_augmentation_mends_inexact_balance():
    frame = counterfactual(np.random.default_rng(0), 2000)
    options = {"outcome": "y", "max_gmim": 0.005}
    (told,) = frame.mbal.dose(FORMULA, **options).cautions
    assert told.kind == "large_bias" and "augment=True" in told.remedy
    mended = frame.mbal.dose(FORMULA, **options, augment=True)
    assert not mended.cautions and abs(mended.effect - 1) < 3 * mended.bse["slope"]


def test_what_is_no_dose_is_refused(df):
    found = df.mbal.dose("educ ~ age", outcome="re78")
    for phrase, call in {
        "a dose of 19.0: 'educ' runs from 0 to 18": lambda: found.at([12, 19]),
        "a list of them": lambda: found.at("12"),
        "Use fit() for two arms": lambda: df.mbal.dose("treat ~ age", outcome="re78"),
        "The dose must be numbers": lambda: df.mbal.dose("race ~ age", outcome="re78"),
        "by= does not apply": lambda: df.mbal.dose("educ ~ age", outcome="re78", by="race"),
        "df.mbal.dose()": lambda: df.mbal.fit("educ ~ age"),
    }.items():
        with refused(phrase):
            call()


def taxed():
    """A dose that hardly varies within a state."""
    rng, state = np.random.default_rng(0), np.repeat(np.arange(20), 8)
    dose = rng.exponential(size=20)[state] + 0.1 * rng.normal(size=160)
    y = rng.normal(size=20)[state] + dose + 0.1 * rng.normal(size=160)
    return pd.DataFrame({"state": state, "dose": dose, "y": y})


def test_balance_is_judged_by_the_correlations_that_are_left():
    with warned(mbpandas.BalanceWarning, "Balance was not reached", "augment=True"):
        found = taxed().mbal.dose("dose ~ C(state)", outcome="y")
    worst = found.balance_table()["corr_after"].abs().max()
    assert not found.balanced and f"' {worst:.2f} (sample)" in found.cautions[0].text
    pooled = mbpandas.pool([found] * 2).balance_table()
    assert_allclose(pooled["corr_after_max"], found.balance_table()["corr_after"])


def test_an_augmented_slope_is_not_charged_for_the_imbalance_that_it_mends():
    with lenient():
        default, plain = (
            taxed().mbal.dose("dose ~ C(state)", outcome="y", augment=True, cov_type=kind)
            for kind in ("auto", "HC3")
        )
    assert default.bse.iloc[0] < 2 * plain.bse.iloc[0]
    assert abs(default.effect - 1) < 3 * default.bse.iloc[0]
    assert "augment=True" not in str(default.summary())


def test_a_correlation_is_not_hidden_by_weights_that_shrink_the_doses_variance():
    rng, year = np.random.default_rng(0), np.tile(np.arange(8), 300)
    frame = pd.DataFrame({"year": year, "dose": year + rng.normal(size=300).repeat(8)})
    with lenient():
        found = frame.assign(y=rng.normal(size=2400)).mbal.dose("dose ~ C(year)", outcome="y")
    assert found.balance_table()["corr_after"].abs().max() > 0.1 and not found.balanced


def test_a_census_leaves_the_error_of_the_unseen_doses():
    def errors(**options):
        found = FRAME.mbal.dose(FORMULA, outcome="y", dose_degree=2, **options)
        return np.append(found.bse, found.at([-1, 1]).bse)

    assert_allclose(errors(fpc=1.0), errors(cov_type="conditional"), rtol=0.02)


def test_one_outlying_dose_is_told():
    frame = FRAME.assign(dose=FRAME.dose.mask(FRAME.index == 3, 99))
    with lenient():
        found = frame.mbal.dose(FORMULA, outcome="y")
    assert "outlying_dose" in [own.kind for own in found.cautions]
    with refused("determine the dose 'dose', above all 'packs'"):
        FRAME.assign(packs=FRAME.dose / 20).mbal.dose(f"{FORMULA} + packs", outcome="y")


def test_a_dose_that_is_mostly_zero_shows_others_too_and_pools():
    frame = FRAME.assign(dose=np.maximum(np.round(3 * FRAME.dose) - 2, 0))
    with lenient():
        found = frame.mbal.dose(FORMULA, outcome="y")
    assert [str(row[0]) for row in found.summary().grids[-1].rows] == ["0", "1", "2", "3"]
    assert_allclose(mbpandas.pool([found] * 2).at([0, 2]).bse, found.at([0, 2]).bse)
