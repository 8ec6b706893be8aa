"""Columns that the others determine are dropped with a note. The treatment never is."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas import DataWarning
from tests.common import lenient, refused, toy, warned


@pytest.fixture(scope="module")
def frame():
    """Three regions as two dummies. Without the third region, they add up to 1."""
    rng = np.random.default_rng(2)
    frame = toy(rows=300).assign(region=rng.integers(3, size=300))
    frame = frame.assign(north=1 * (frame.region == 0), south=1 * (frame.region == 1))
    frame = frame.assign(time=rng.exponential(size=300), event=1, copy=frame.treat)
    return frame.assign(site=2 * frame.treat + frame.g, kept=1 * (frame.region < 2))


def models(res, frame):
    curves = res.survival(frame.time, frame.event)
    return (
        lambda terms: res.regress(f"y ~ {terms} + treat", frame),
        lambda terms: curves.cox(terms, data=frame),
    )


@pytest.mark.parametrize("trimmed_by", ["rows", "weights"])
def test_a_column_that_is_collinear_after_trimming(frame, trimmed_by):
    frame = frame.query("kept == 1") if trimmed_by == "rows" else frame
    for model in models(frame.mbal.fit("treat ~ x0", sample_weight="kept"), frame):
        note = "Dropped 1 collinear column: 'south' (a combination of 'north')"
        with warned(DataWarning, note):
            found = model("north + south")
        expected = model("north")
        assert list(found.params.index) == list(expected.params.index)
        assert_allclose([found.params, found.bse], [expected.params, expected.bse])
        assert any(note in text for text in found.summary().notes)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_effects_do_not_depend_on_a_dropped_column(frame, unit):
    frame = frame.query("kept == 1").assign(south=lambda d: unit * d.south)
    res = frame.mbal.fit("treat ~ x0")
    with warned(DataWarning, "2 collinear columns", "'treat:south'"):
        found = res.regress("y ~ treat * (north + south)", frame).effects()
    assert_allclose(found.params, res.regress("y ~ treat * north", frame).effects().params)


def test_a_level_that_balancing_leaves_without_weight(frame):
    frame = frame.assign(far=1 * ((frame.treat == 0) & (frame.x0 < -1.8)))
    frame = frame.assign(x0=frame.x0 + 0.8 * frame.treat)
    res = frame.mbal.fit("treat ~ x0", estimand="ATT", loss="quadratic")
    assert frame.far.any() and not res.weights[frame.far == 1].any()
    for model in models(res, frame):
        with warned(DataWarning, "constant column: 'far'", "a weight of 0"):
            assert_allclose(model("x1 + far").params, model("x1").params)
    with lenient():
        effects = res.regress("y ~ treat + far", frame).effects()
    assert effects.effect == pytest.approx(res.estimate(frame.y).effect)


def test_the_treatment_is_never_dropped(frame):
    for model in models(frame.mbal.fit("treat ~ x0"), frame):
        with warned(DataWarning, "'copy' (same as 'treat"):
            pd.testing.assert_series_equal(model("copy + x1").params, model("x1").params)
        with refused("The treatment", "a combination of 'C(site)[T.2]', 'C(site)[T.3]'"):
            model("C(site)")


def test_a_treatment_in_tiny_units_still_varies_within_its_arm(frame):
    frame = frame.assign(amount=1e-10 * frame.treat * frame.s)
    with refused("vary within an arm"):
        frame.mbal.fit("I(amount > 0) ~ x0").regress("y ~ amount", frame).effects()


def test_rounding_error_in_an_outcome(frame):
    res = frame.mbal.fit("treat ~ x0")
    rounded = frame.assign(g=np.where(frame.g, 0.1 * 3 / 0.3, 0.3 - 0.1 * 3))
    expected, found = (res.regress("g ~ treat", d, family="binomial") for d in (frame, rounded))
    assert_allclose(found.params, expected.params)
    with refused("0.3 in every row"):
        res.regress("y ~ treat", frame.assign(y=np.where(frame.g, 0.3, 0.1 * 3)))


def test_the_advice_on_an_interaction_is_a_formula(frame):
    frame = frame.assign(**{"on drug": frame.treat, "age group": frame.g})
    res = frame.mbal.fit("`on drug` ~ x0")
    with lenient():  # The one interaction only repeats the treatment, and is dropped.
        model = res.regress("y ~ `on drug` * event + `age group`", frame)
    with lenient(), refused("cannot let the effect differ") as caught:
        model.effects(by="age group")
    terms = re.search(r"Write it as (.*)\.", str(caught.value))[1]
    assert res.regress(f"y ~ {terms}", frame).effects(by="age group").differences.params.size


def test_separation_names_only_categories(frame):
    frame = frame.assign(y=frame.g * (frame.region > 0), reg=frame.x1)
    with refused("never varies where region = 0") as caught:
        frame.mbal.fit("treat ~ x0").regress("y ~ reg + C(region)", frame, family="binomial")
    assert "reg =" not in str(caught.value)
