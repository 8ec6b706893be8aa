"""Times that differ by rounding error are tied, and a flag of censoring is no event."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas import DataWarning
from tests.common import ROOT, lenient, refused, toy, warned
from tests.spellings import spell_amounts

RNG = np.random.default_rng(0)
FRAME = toy(rows=200, columns=1)
TICKS = pd.Series(RNG.integers(1, 13, 200))
EVENT = pd.Series(RNG.random(200) < 0.7, name="died")
AGE = pd.Series(RNG.integers(400, 800, 200) / 10)
FIT = FRAME.mbal.fit("treat ~ x0")


def risks_by_hand(horizon, entry=0):
    """One less each arm's weighted product-limit curve, on whole ticks."""
    risks = []
    for arm in 0, 1:
        weights = FIT.weights * (FRAME.treat == arm)
        hazards = [
            weights @ (EVENT & TICKS.eq(t)) / (weights @ (TICKS.ge(t) & (entry < t)))
            for t in range(1, horizon + 1)
        ]
        risks.append(1 - np.prod(1 - np.array(hazards)))
    return risks


def risks(time, horizon, event=EVENT, **options):
    with lenient():
        return FIT.survival(time, event, **options).risk(horizon).params[["POM0", "POM1"]]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_difference_of_ages_is_tied(dtype):
    time = (AGE + TICKS / 10).round(1).astype(dtype) - AGE.astype(dtype)
    assert time.nunique() > 12
    assert_allclose(risks(time, 0.3), risks_by_hand(3))
    assert set(FIT.survival(time, EVENT).curves["time"]) <= set(np.arange(13) / 10)


def test_times_are_tied_as_by_aeqsurv_but_in_any_unit():
    jitter = np.resize([0, 1e-9, 2e-9, 1e-6], 200)
    for unit in np.pi, 1e-9 * np.pi:
        times = FIT.survival(unit * (TICKS + jitter), EVENT).curves["time"]
        # Only the last jitter is above 1.5e-8 of the mean time.
        assert times[times > 0].nunique() == len(set(zip(TICKS, jitter > 1e-7, strict=True)))


@pytest.mark.parametrize("seed", range(8))
def test_any_spelling_of_times_entries_and_horizons(seed):
    rng = np.random.default_rng(seed)
    unit = rng.choice([0.1, 1 / 12, 1 / 52, 0.07, 30.4375, 1e-8])
    durations = unit > 0.01 and rng.random() < 0.25
    entries = TICKS // 2 * (rng.random(200) < 0.4)
    time, entry = spell_amounts(rng, unit, TICKS, entries, durations=durations)
    ticks = rng.integers(2, 12)
    horizon = rng.choice([np.float64, np.float32])(unit * ticks)
    assert_allclose(risks(time, horizon, entry=entry), risks_by_hand(ticks, entries))


def test_published_times_tie_with_ours():
    ours = FRAME.mbal.reweight("x0", target={"x0": 0.1}).survival(TICKS / 52, EVENT)
    with lenient():
        found = [ours.against(t, EVENT).cox() for t in (TICKS / 52, (TICKS / 52).astype("f4"))]
    assert_allclose(found[0].params, found[1].params, rtol=1e-12)


def test_rounding_error_makes_no_time_negative_and_no_entry_valid_in_silence():
    time = (TICKS / 10).mask(TICKS.index == 0, 0.3 - 3 * 0.1)
    assert FIT.survival(time, EVENT).curves["time"].min() == 0
    entry = (TICKS / 10 - 1e-12).where(TICKS.index == 5, 0)
    with warned(DataWarning, "but for rounding error, in row 5"):
        FIT.survival(TICKS / 10, EVENT, entry=entry)


def test_days_across_a_clock_change_are_told():
    days = pd.date_range("2021-03-08", periods=13, tz="America/New_York")
    time = pd.Series(days[TICKS] - days[TICKS // 2])
    with warned(DataWarning, "clocks change", ".dt.round('D')"):
        FIT.survival(time, EVENT)
    assert FIT.survival(time.dt.round("D"), EVENT).curves["time"].max() == 6


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("CNSR", 1 - EVENT),
        ("CNSR", (1 - EVENT) * (1 + TICKS % 2)),
        ("censored", ~EVENT),
        ("cens", 1 - EVENT),
        ("isCensored", EVENT.map({True: "N", False: "Y"})),
    ],
    ids=["0 and 1", "reasons", "booleans", "doubtful", "words"],
)
def test_a_flag_of_censoring_is_told_with_its_reversal(name, values):
    frame = FRAME.assign(**{name: values})
    if values.nunique() > 2:
        with refused("marks censoring") as caught:
            FIT.survival(TICKS, frame[name])
        message = str(caught.value)
        with warned(DataWarning, "marks censoring"):
            FIT.survival(TICKS, frame[name], cause=1)
    else:
        with pytest.warns(DataWarning, match="marks censoring") as heard:
            FIT.survival(TICKS, name, data=frame)
        message = str(heard[0].message)
    event = eval(re.search(r"give (.*?'event'\))", message)[1], {"df": frame})
    assert_allclose(FIT.survival(TICKS, event).risk(6).params.iloc[1:], risks_by_hand(6))


def test_other_names_of_events_are_quiet():
    labels = EVENT.map({True: "died", False: "censored"}).rename("censor")
    assert FIT.survival(TICKS, labels, cause="died").risk(6).effect
    for name in "uncensored", "not_censored", "census", "CNSR":
        assert FIT.survival(TICKS, EVENT.rename(name)).risk(6).effect


def test_curves_match_survfit_with_timefix():
    reference = json.loads((ROOT / "tests/reference/timefix.json").read_text())
    rows = pd.DataFrame(reference["rows_in_tenths"])
    time = rows.exit_age / 10 - rows.age / 10
    fit = rows.mbal.fit("treat ~ 1", method="unadjusted")
    curves = fit.survival(time, rows.died).curves.query("time > 0")
    tied = pd.DataFrame(reference["tied"])
    assert len(tied) < len(reference["untied"]["time"])
    assert_allclose(curves[["time", "survival"]], tied[["time", "survival"]], atol=1e-12)


def test_dates_that_the_censored_lack_are_to_be_filled_in():
    start = pd.Timestamp("2020-01-01")
    last_seen = start + pd.to_timedelta(TICKS, "D")
    event_date = last_seen.where(EVENT).rename("arrest")
    with refused("must stay in", "event_date.fillna(last_seen) - start"):
        FIT.survival(event_date - start, EVENT)
    with refused("df['arrest'].notna()"):
        FIT.survival(TICKS, event_date)
    with refused("must stay in", "such as 0"):
        FIT.survival(TICKS, EVENT.astype(float).where(EVENT))
    time = event_date.fillna(last_seen) - start
    assert_allclose(risks(time, 6, event_date.notna()), risks_by_hand(6))


@pytest.mark.parametrize("unit", ["M", "Q", "D"])
def test_a_difference_of_periods_is_told_how_to_count_them(unit):
    start = pd.Series(pd.period_range("2020-01", periods=200, freq=unit))
    end = start + TICKS
    with refused("calendar offsets") as caught:
        FIT.survival(end - start, EVENT)
    time = eval(re.search(r"with (.*)\.$", str(caught.value))[1], {"start": start, "end": end})
    assert_allclose(risks(time, 6), risks_by_hand(6))
