"""Difference-in-differences: reference values, untidy panels, and what the user is told."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mbpandas
from benchmarks.panel_designs import FORMULA, NAMES, panel
from mbpandas.datasets import load_counties
from tests.common import lenient, reference, refused, warned

FILE = reference("mpdta")
COUNTIES = load_counties()
SMALL = panel(np.random.default_rng(0), units=90, size=10)


def did(frame=SMALL, formula="first ~ x0 + x1", **options):
    return frame.mbal.did(formula, **NAMES | options)


def noted(phrase, frame, formula="first ~ x0 + x1", **options):
    with warned(mbpandas.DataWarning, phrase):
        found = did(frame, formula, **options)
    assert any(phrase in note for note in found.summary().notes)
    return found


def same(ours, theirs):
    for part in "cells", "event_study":
        assert_allclose(*(getattr(r, part)().conf_int() for r in (ours, theirs)), atol=1e-7)


def by_hand(frame, cohort, period, base, controls):
    """One cell, as a plain fit on the units that have both periods."""
    wide = frame.pivot(index="unit", columns="time", values="y")
    rows = frame[frame.time == base].set_index("unit").assign(change=wide[period] - wide[base])
    rows = rows[rows["first"].isin([cohort, *controls]) & rows.change.notna()]
    return rows.mbal.fit(f"I(first == {cohort}) ~ x0 + x1", outcome="change", estimand="ATT")


@pytest.mark.parametrize("case", list(FILE)[1:])
def test_the_values_of_csdid(case):
    expected, right = FILE[case], "lpop" if "lpop" in case else "1"
    found = COUNTIES.mbal.did(
        f"first_treat ~ {right}",
        outcome="lemp",
        unit="countyreal",
        time="year",
        control="not_yet" if "yet" in case else "never",
        cov_type="HC0",
        method="ebal",
    )
    cells, study = found.cells(), found.event_study()
    assert_allclose(cells.params.reset_index(), expected["cells"], rtol=1e-6)
    table = pd.concat([study.params, study.bse], axis=1).reset_index()
    assert_allclose(table, expected["event_study"], rtol=1e-5)
    overall = {"simple": found, "group": found.by_cohort().overall, "dynamic": study.overall}
    for name, own in overall.items():
        assert_allclose([own.params["ATT"], own.bse["ATT"]], expected[name], rtol=1e-5)
    assert study.effect == study.overall.params["ATT"]
    assert_allclose(found.by_period().params[2005], cells.params[2004, 2005])


def test_a_cell_is_a_plain_fit_with_its_default_interval():
    frame = SMALL.assign(x0=SMALL.x0 + 0.1 * np.sin(SMALL.index))  # It changes with time.
    cells = did(frame, anticipation=1, control="not_yet").cells()
    for cohort, period, controls in (6, 5, (0, 7, 8)), (6, 6, (0, 8)), (8, 2, (0,)):
        expected = by_hand(frame, cohort, period, cohort - 2, controls)
        assert_allclose(cells.params[cohort, period], expected.effect)
        assert_allclose(cells.bse[cohort, period], expected.bse["ATT"])
        assert_allclose(cells.df[cohort, period], expected.df["ATT"], rtol=0.1)


def test_shuffled_rows_text_units_an_index_and_flags():
    expected = did()
    shuffled = SMALL.sample(frac=1, random_state=0).set_axis(np.arange(900) % 7)
    texts = did(shuffled.assign(unit="<u> " + shuffled.unit.astype(str)))
    same(texts, expected)
    assert_allclose(texts.weights.loc["<u> 50"], expected.weights.loc[50])
    assert_allclose(expected.weights.sum(), 2)
    same(did(SMALL.set_index(["unit", "time"])), expected)
    on = (SMALL["first"] > 0) & (SMALL.time >= SMALL["first"])
    for column in on, 1 * on, on.map({True: "yes", False: "no"}):
        same(did(SMALL.assign(first=column)), expected)
    for never in np.nan, np.inf, 99:
        same(did(SMALL.assign(first=SMALL["first"].replace(0, never))), expected)
    same(did(SMALL[["unit", "time", "y", "first", "x0", "x1"]], "first ~ ."), expected)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2001-01-31", periods=10, freq="QE"),
        pd.date_range("2001-03-01", periods=10, freq="7D", tz="Europe/Oslo"),
        pd.period_range("2001-11", periods=10, freq="M"),
        pd.CategoricalIndex([*"jihgfedcba"], [*"jihgfedcba"], ordered=True),
    ],
    ids=["quarters", "weeks", "periods", "categories"],
)
def test_dates_and_periods(times):
    lookup = pd.Series(times, range(1, 11))
    moved = {
        name: lookup.reindex(SMALL[name]).set_axis(SMALL.index) for name in ("time", "first")
    }
    found = did(SMALL.assign(**moved))
    same(found, did())
    assert list(found.event_study().params.index) == [*range(-7, -1), *range(5)]
    assert list(found.by_cohort().params.index) == list(times[5:8])
    assert len(found.balance_table(times[5])) == 2


def test_uneven_spacing():
    frame = SMALL[SMALL.time.isin([1, 2, 5, 7, 10])]
    found = did(frame)
    assert_allclose(found.cells().params[6, 7], by_hand(frame, 6, 7, 5, [0]).effect)
    assert_allclose(found.cells().params[8, 10], by_hand(frame, 8, 10, 7, [0]).effect)
    assert [time for time in found.event_study().params.index if time >= 0] == [0, 1, 2, 3, 4]


def test_gaps():
    frame = SMALL.sample(frac=0.9, random_state=0)
    found = noted("90 gaps", frame)
    assert_allclose(found.cells().params[7, 9], by_hand(frame, 7, 9, 6, [0]).effect)
    blank = SMALL.assign(y=frame.y)
    same(noted("Dropped 90 of 900 rows", blank), found)
    # Covariates are needed in the base periods alone.
    same(did(SMALL.assign(x0=SMALL.x0.where(SMALL.time.isin([5, 6, 7])))), did())
    lacking = SMALL.assign(x0=SMALL.x0.mask(SMALL.unit == 40))
    same(noted("unit = 40", lacking), did(SMALL[SMALL.unit != 40]))


def test_a_switch_that_falls_in_a_gap():
    frame = SMALL.assign(first=(SMALL["first"] > 0) & (SMALL.time >= SMALL["first"]))
    found = noted("began in a gap: unit = 0", frame[(frame.unit != 0) | (frame.time != 6)])
    same(found, did(SMALL[SMALL.unit != 0]))


def test_units_treated_from_the_start():
    frame = SMALL.assign(first=SMALL["first"].mask(SMALL.unit > 86, 1))
    same(noted("Left out 3 units with no period before", frame), did(SMALL[SMALL.unit < 87]))


@pytest.mark.parametrize("control", ["never", "not_yet"])
def test_no_unit_is_never_treated(control):
    frame = SMALL.assign(first=SMALL["first"].replace(0, 9))
    found = noted("Every unit is treated in the end", frame, control=control)
    same(found, did(frame[frame.time < 9], control=control))


def test_lags_are_balanced_and_are_no_test():
    frame = panel(np.random.default_rng(1), hidden=0.5)
    (told,) = did(frame, FORMULA).cautions
    assert told.kind == "pretrends" and "lags=4" in told.remedy
    with lenient():
        found = did(frame, FORMULA, lags=4, augment=True)
    assert abs(found.effect - 1) < abs(did(frame, FORMULA).effect - 1) / 2
    assert list(found.event_study().params.index) == [-7, -6, 0, 1, 2, 3, 4]
    assert any("cannot test parallel trends" in note for note in found.summary().notes)
    wide, found = SMALL.pivot(index="unit", columns="time", values="y"), did(lags=1)
    signed = found.weights[7] * np.where(found.weights.index // 10 == 1, 1, -1)
    assert abs(signed @ (wide[5] - wide[6])) < 1e-4
    with lenient(), refused("balance fewer lags"):
        _ = did(SMALL[SMALL.time > 4], lags=2).pretest


def test_the_band_and_the_pretest_agree_with_the_normal_law():
    from scipy.stats import multivariate_normal

    found = did(SMALL[SMALL["first"].isin([0, 6]) & SMALL.time.between(2, 6)], cov_type="HC0")
    study = found.event_study()

    def inside(limit, cov):
        limits = limit * np.sqrt(np.diag(cov))
        return multivariate_normal(cov=cov, seed=0).cdf(limits, lower_limit=-limits)

    reach = (study.conf_int(simultaneous=True)[1] - study.params) / study.bse
    assert_allclose(inside(reach[0], study.cov_params()), 0.95, atol=0.003)
    earlier = study.cov_params().iloc[:3, :3]
    assert_allclose(
        found.pretest.pvalue, 1 - inside(found.pretest.statistic, earlier), atol=0.006
    )
    assert_allclose(study.t_test("ATT[-2] - ATT[0]").effect, study.params[-2] - study.params[0])


def test_clusters_weights_and_gaps_match_finite_differences():
    frame = SMALL.sample(frac=0.95, random_state=1).query("3 < time < 9")
    frame = frame.assign(state=frame.unit % 6, s=1 + frame.unit % 4)
    options = {"control": "not_yet", "delta": 0, "cov_type": "HC0", "cluster": "state"}

    def figures(weights):
        with lenient():
            found = did(frame, "first ~ x0", sample_weight=weights, **options)
        return found, found.by_cohort().overall, found.by_period()

    def values(state, step):
        return np.hstack(
            [r.params for r in figures(frame.s * np.exp(step * (frame.state == state)))]
        )

    slopes = [(values(state, 1e-5) - values(state, -1e-5)) / 2e-5 for state in range(6)]
    errors = np.hstack([r.bse for r in figures("s")])
    assert_allclose(errors, np.linalg.norm(slopes, axis=0) * np.sqrt(6 / 5), rtol=1e-4)


@pytest.mark.slow
def test_the_bootstrap_draws_whole_units_and_the_plots_show_the_estimates():
    found = did(augment=True)
    study = found.event_study()
    assert_allclose(study.bootstrap(150, seed=0).bse, study.bse, rtol=0.3)
    ax = found.plot().axes[0]
    assert_allclose(ax.lines[1].get_ydata(), study.params.loc[0:])
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 1],
        study.conf_int(simultaneous=True).loc[0:],
    )
    for figure in found.cells().plot(), found.by_cohort().plot(), found.plot_balance():
        figure.canvas.draw()
    assert found.balance_table()["smd_after"].abs().max() < 1e-3
    pyplot.close("all")


def test_what_is_no_panel_is_refused():
    third, on = SMALL.unit == 3, 1 * ((SMALL["first"] > 0) & (SMALL.time >= SMALL["first"]))
    for phrase, (frame, options) in {
        "3 in 2": (pd.concat([SMALL, SMALL.iloc[[31]]]), {}),
        "switches off where unit = 3": (
            SMALL.assign(first=on.mask(third & (SMALL.time == 9), 0)),
            {},
        ),
        "changes where unit = 3": (SMALL.assign(first=SMALL["first"] + third * SMALL.time), {}),
        "never changes within a unit": (SMALL.assign(first=SMALL["first"] > 0), {}),
        "could be a period or mean never": (SMALL.assign(time=SMALL.time - 5), {}),
        "is text": (SMALL.assign(time="t" + SMALL.time.astype(str)), {}),
        "of the same kind": (SMALL.assign(time=pd.to_datetime(SMALL.time)), {}),
        "No unit has periods both": (SMALL[SMALL.time < 6], {}),
        "Clusters must hold whole units": (SMALL, {"cluster": "time"}),
        "transform('first')": (SMALL, {"sample_weight": "time"}),
        "estimand= does not apply to did()": (SMALL, {"estimand": "ATE"}),
        "lags= must be a whole number": (SMALL, {"lags": -1}),
    }.items():
        with refused(phrase):
            did(frame, **options)


def test_a_missing_flag_is_never_dropped_in_silence():
    flags = SMALL.assign(on=1.0 * (SMALL["first"].between(1, SMALL.time)))
    frame = flags.assign(on=flags.on.mask(flags.unit.isin([0, 50])))
    found = noted("Left out 2 units for 20 rows in which 'on' is missing", frame, "on ~ x0")
    same(found, did(frame.dropna(), "on ~ x0"))
    with refused("'on'"):
        did(frame, "on ~ x0", missing="raise")
    with refused("say which label means treated, as in I(on == 'treated')"):
        did(flags.assign(on=flags.on.map({0: "untreated", 1: "treated"})), "on ~ x0")


def test_a_window_keeps_those_event_times():
    whole, some = did().event_study(), did().event_study((-3, 1))
    assert_allclose(some.conf_int(), whole.conf_int().loc[[-3, -2, 0, 1]])
    assert_allclose(some.effect, whole.params.loc[[0, 1]].mean())
    for window, phrase in ((-4, -2), "no time after treatment"), (3, "the first and the last"):
        with refused(phrase):
            did().event_study(window)


def test_dates_are_named_without_a_time_of_day():
    dates = {t: pd.Timestamp(2000 + t, 1, 1) for t in range(1, 11)}
    found = did(SMALL.assign(time=SMALL.time.map(dates), first=SMALL["first"].map(dates)))
    cohorts = found.by_cohort()
    assert_allclose(cohorts.t_test("ATT[2006-01-01] = 0").effect, cohorts.params.iloc[0])
    assert found.balance_table("2007-01-01").equals(did().balance_table(7))
    assert "00:00" not in f"{found.summary()}{found.cells().summary()}{found.balance_table()}"


def test_few_comparison_units_are_counted_once_and_pooling_hides_no_cohort():
    with lenient():
        found = did(SMALL[SMALL.unit < 55], FORMULA)
    few = {own.kind: own for own in found.cautions}
    totals = found.weights[30:].sum(axis=1) / 3
    assert f"{1 / (totals @ totals):.1f} of 25 for" in few["few_effective_rows"].text
    assert "augment=True" in few["imbalance"].remedy
    pooled, table = mbpandas.pool([found] * 2), found.balance_table()
    assert_allclose(pooled.balance_table()["smd_after"], table["smd_after"])
    assert "imputations would" not in str(pooled.summary())


def test_a_pooled_panel_has_its_breakdowns_and_their_band():
    fits = [did(SMALL.assign(y=SMALL.y * scale)) for scale in (0.9, 1.1)]
    study = mbpandas.pool(fits).event_study()
    assert_allclose(study.params, did().event_study().params)
    assert_allclose(study.effect, did().event_study().effect)
    assert (study.conf_int(simultaneous=True)[1] > study.conf_int()[1]).all()
    figure = study.plot()
    drawn = [line.get_ydata() for line in figure.axes[0].lines if line.get_label() == "After"]
    pyplot.close(figure)
    assert_allclose(drawn[0], study.params.loc[0:])
