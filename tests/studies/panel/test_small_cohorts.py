"""The pooled variance of cohorts that have few units or clusters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.panel_designs import NAMES
from benchmarks.state_panel_designs import counties, long_frame, states
from tests.common import kinds, lenient


def drawn(draw=states, **shape):
    return draw(np.random.default_rng(0), **shape)


def did(frame, **options):
    with lenient():
        return frame.mbal.did("first ~ 1", **NAMES, **options)


def test_one_treated_unit_by_hand():
    frame = drawn(sizes=(1,), periods=12)
    wide = frame.pivot(index="unit", columns="time", values="y").to_numpy()
    changes = wide[:, 5:].mean(axis=1) - wide[:, 4]
    # The four steps before treatment give 3 of the 20 degrees of freedom that κ should have.
    steps = np.diff(wide[:, :5] - wide[1:, :5].mean(axis=0)).var(axis=1, ddof=1)
    ratio = 17 / 20 + 3 / 20 * steps[0] / (steps[1:].sum() / 48)
    results = did(frame)
    assert_allclose(results.effect, changes[0] - changes[1:].mean())
    assert_allclose(results.bse, changes[1:].std(ddof=1) * np.sqrt(ratio + 1 / 49))
    assert_allclose(results.bootstrap(300, seed=0).bse, results.bse, rtol=0.15)
    assert "has only one unit" in " ".join(results.summary().notes)
    assert "lone_cohort" not in kinds(results)
    assert "lone_cohort" in kinds(did(frame, cov_type="HC0"))


def test_balanced_lags_give_no_more_df_than_the_units_allow():
    results = did(drawn(sizes=(1,), periods=12).query("time > 1"), lags=3)
    assert results.df["ATT"] <= 49 and results.event_study().df.max() <= 49
    assert "has only one unit" in " ".join(results.summary().notes)
    assert did(drawn(counties), cluster="state").cells().df.max() <= 11


def test_varied_effects_give_the_hc2_variance_of_the_treated_units():
    """With no noise, and one period after each start, the effect is a plain mean."""
    effects = np.random.default_rng(0).normal(size=30)
    frame = long_frame(np.zeros((30, 2)), 2 * (np.arange(30) < 4), effects)
    assert_allclose(did(frame).bse, effects[:4].std(ddof=1) / 2)
    assert_allclose(did(frame).df, 3)


def test_effects_that_differ_between_cohorts_widen_only_averages_over_cohorts():
    frame = drawn(sizes=(3, 3), periods=12)
    shifted = frame.assign(y=frame.y + 20 * ((frame["first"] == 6) & (frame.time >= 6)))
    plain, apart = did(frame), did(shifted)
    assert_allclose(apart.by_cohort().bse, plain.by_cohort().bse, rtol=0.1)
    assert apart.bse["ATT"] > 3 * plain.bse["ATT"]
    assert did(shifted, cov_type="conditional").bse["ATT"] < 1.1 * plain.bse["ATT"]


def test_units_that_agree_by_chance_do_not_narrow_the_band():
    frame = drawn(sizes=(2, 3, 2, 3), periods=12)
    frame.loc[frame.unit == 1, "y"] = frame.y[frame.unit == 0].to_numpy()
    lengths = did(frame).event_study().conf_int(simultaneous=True).diff(axis=1)[1]
    assert lengths[6] > lengths.median()  # Only the first cohort has this event time.


def test_cohorts_in_one_cluster_share_its_error():
    frame = drawn(sizes=(1, 1), periods=12).assign(state=lambda d: d.unit.clip(lower=1))
    cov = did(frame, cluster="state").cells().cov_params()
    apart = did(frame).cells().cov_params()
    assert cov.loc[(6, 12), (9, 12)] > 10 * apart.loc[(6, 12), (9, 12)] > 0


def test_a_much_noisier_cohort_is_told():
    results = did(drawn(sizes=(1,), treated_sd=4))
    (caution,) = (caution for caution in results.cautions if caution.kind == "lone_cohort")
    assert "may be too narrow" in caution.text


@pytest.mark.parametrize("options", [{}, {"control": "not_yet"}], ids=str)
def test_the_variance_follows_the_outcomes_units_and_not_the_weights(options):
    frame = drawn(sizes=(1, 3, 7), periods=10).sample(frac=0.93, random_state=0)
    scaled = frame.assign(y=1e6 * frame.y + frame.unit, population=1e-3 * frame.population)
    first, second = (
        did(each, sample_weight="population", **options).event_study()
        for each in (frame, scaled)
    )
    assert_allclose(second.conf_int(), 1e6 * first.conf_int(), rtol=1e-6)


def test_a_large_quiet_state_does_not_speak_for_a_small_noisy_one():
    frame = drawn(sizes=(1, 1), periods=30).assign(population=1.0)
    frame.loc[frame.unit == 1, ["population", "y"]] *= [100, 0.2]
    frame.loc[frame.unit == 0, "y"] *= 4
    weighted, plain = did(frame, sample_weight="population"), did(frame)
    assert weighted.by_cohort().bse[6] >= 0.99 * plain.by_cohort().bse[6]
    assert weighted.by_cohort().bse[6] > 3 * weighted.by_cohort().bse[27]
