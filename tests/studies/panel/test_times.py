"""A panel's times give one answer however they are written, and what is doubtful is told."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas import DataWarning
from tests.common import lenient, refused, warned
from tests.spellings import spell_periods

# Without noise, the effect is exactly 1 if each cohort starts in the right period.
UNIT, PERIOD = np.divmod(np.arange(12 * 8), 8)
START = np.array([3, 5, -1])[UNIT % 3]
ON = (START > 0) & (PERIOD >= START)
PLAIN = pd.DataFrame({"unit": UNIT, "y": UNIT + PERIOD**2 + ON + 1e-9 * np.sin(UNIT * PERIOD)})
EVENT_TIMES = [-5, -4, -3, -2, 0, 1, 2, 3, 4]
MONTHS = pd.date_range("2019-09-01", periods=8, freq="MS")
YEARS = 2019 + np.arange(8, 16) / 12
NEW_YORK = pd.date_range("2021-03-10", periods=8, tz="America/New_York")
WINTER = pd.CategoricalIndex([9, 10, 11, 12, 1, 2, 3, 4], [9, 10, 11, 12, 1, 2, 3, 4], True)
TWICE_DAILY = pd.date_range("2021-03-12", periods=8, freq="12h")
OLD = [datetime.date(1600 + year, 1, 1) for year in range(8)]


def panel(times, starts=None):
    """Label the periods with ``times``, and the same periods in the starts with ``starts``."""
    starts = pd.Series(times if starts is None else starts)
    return PLAIN.assign(t=pd.Series(times)[PERIOD].array, g=starts.reindex(START).array)


def did(frame, formula="g ~ 1", **options):
    return frame.mbal.did(formula, outcome="y", unit="unit", time="t", **options)


def assert_right(found, step=1):
    effects = found.event_study().params
    assert_allclose(effects.index, step * np.array(EVENT_TIMES), rtol=1e-4)
    assert_allclose(effects, effects.index >= 0, atol=1e-7)


def hours(**options):
    return pd.date_range("2021-11-06 22:00", periods=8, tz="America/New_York", **options)


SPELLINGS = {
    "two zones": (NEW_YORK, NEW_YORK.tz_convert("UTC"), 1),
    "one zone": (NEW_YORK, NEW_YORK.tz_localize(None), 1),
    "midnights in UTC": (NEW_YORK.tz_convert("UTC"), None, 1),
    "months in UTC": (MONTHS.tz_localize("Europe/London").tz_convert("UTC"), None, 1),
    "hours over a clock change": (hours(freq="h"), None, 1),
    "six hours by the clock": (
        pd.date_range("2021-03-13", periods=8, freq="6h").tz_localize("America/New_York"),
        None,
        1,
    ),
    "twelve hours in UTC": (
        TWICE_DAILY.tz_localize("America/New_York").tz_convert("UTC"),
        None,
        1,
    ),
    "minutes of Julian days": (2_459_000.5 + np.arange(8) / 1440, None, 1 / 1440),
    "microseconds astray": (MONTHS, MONTHS + pd.Timedelta(3, "us"), 1),
    "91 days": (pd.date_range("2019-01-01", periods=8, freq="91D"), None, 1),
    "6 weeks": (pd.date_range("2019-01-01", periods=8, freq="42D"), None, 1),
    "month ends": (MONTHS + pd.offsets.MonthEnd(0), MONTHS, 1),
    "periods": (MONTHS.to_period("M"), MONTHS, 1),
    "the year 1600": (OLD, None, 1),
    "a category of dates": (pd.Categorical(MONTHS), MONTHS, 1),
    "months by name": (WINTER, WINTER.astype(int), 1),
    "tenths": (np.arange(3, 11) / 10, np.arange(3, 11) * 0.1, 0.1),
    "float32 starts": (YEARS, YEARS.astype("float32"), 1 / 12),
    "float32 times": (YEARS.astype("float32"), YEARS, 1 / 12),
    "three decimals": (YEARS.round(3), YEARS, 1 / 12),
    "two decimals": (YEARS.round(2), None, 1 / 12),
    "tiny": (1e-8 * YEARS, None, 1e-8 / 12),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_event_study(name):
    times, starts, step = SPELLINGS[name]
    assert_right(did(panel(times, starts)), step)


@pytest.mark.parametrize("seed", range(20))
def test_so_does_a_random_spelling(seed):
    rng = np.random.default_rng(seed)
    times, starts = spell_periods(rng, pd.Series(PERIOD + 1), pd.Series(START + 1))
    found = did(PLAIN.assign(t=times, g=starts))
    assert_right(found, step=found.event_study().params.index[5])


def test_rows_from_files_of_different_precision_share_their_periods():
    frame = panel(YEARS)
    for other in frame.t.round(3), frame.t.astype("float32").astype(float):
        assert_right(did(frame.assign(t=frame.t.where(UNIT < 6, other))), 1 / 12)


def test_a_start_between_waves_belongs_to_the_next():
    waves = pd.DatetimeIndex(MONTHS[0] + pd.DateOffset(months=n) for n in np.arange(2, 10) ** 2)
    for times in waves, waves.to_period("M"):
        found = did(panel(times, waves - pd.Timedelta(days=45)))
        assert list(found.by_cohort().params.index) == list(times[[3, 5]])


def test_a_window_of_fractions_keeps_its_ends():
    effects = did(panel(YEARS.round(3))).event_study((-2 / 12, 2 / 12)).params
    assert_allclose(12 * effects.index, [-2, 0, 1, 2], rtol=1e-4)


def test_never_as_a_distant_date_or_as_0_among_categories():
    frame = panel([date.date() for date in MONTHS])
    assert_right(did(frame.assign(g=frame.g.fillna(datetime.date.max))))
    frame = panel(WINTER, WINTER.astype(int))
    assert_right(did(frame.assign(g=frame.g.fillna(0))))


def test_a_flag_may_be_a_category():
    for flags in ON, 1 * ON:
        assert_right(did(panel(MONTHS).assign(g=pd.Categorical(flags))))


@pytest.mark.parametrize("times", [np.arange(1, 9), MONTHS, MONTHS.to_period("M")], ids=type)
def test_event_time_counts_from_a_start_that_the_data_skip(times):
    found = did(panel(times)[PERIOD != 3])
    assert list(found.by_cohort().params.index) == list(times[[3, 5]])
    assert list(found.event_study().params.index) == [-5, -4, -3, -2, 0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("times", "starts", "used"),
    [
        (MONTHS, MONTHS + pd.Timedelta(days=1), "untreated"),
        (MONTHS.to_period("M"), MONTHS + pd.Timedelta(days=1), "treated"),
        (MONTHS + pd.offsets.MonthEnd(0), MONTHS + pd.Timedelta(days=1), "treated"),
        (NEW_YORK, NEW_YORK + pd.Timedelta(hours=9), "untreated"),
        (np.arange(1, 9), np.arange(1, 9) + 0.25, "untreated"),
    ],
    ids=["dates", "periods", "month ends", "days", "numbers"],
)
def test_a_start_inside_a_period_is_told_with_both_rules(times, starts, used):
    frame = panel(times, starts)
    rules = "partial_period='treated'", "partial_period='untreated'"
    with warned(DataWarning, "for 8 units", f"was counted as {used}", *rules):
        found = did(frame)
    assert_right(did(frame, partial_period="treated"))
    # A period late, the base period is treated too, and so nothing changes after it.
    assert_allclose(did(frame, partial_period="untreated").effect, 0, atol=1e-7)
    assert_allclose(found.effect, used == "treated", atol=1e-7)


def test_a_start_without_a_zone_is_told_if_the_zone_matters():
    times = hours(freq="h") + pd.Timedelta(days=7)
    frame = panel(times, (times - pd.Timedelta(hours=3)).tz_convert(None))
    with warned(DataWarning, "'g' has no time zone", "df['g'].dt.tz_localize('UTC')"):
        did(frame)
    assert_right(did(panel(times, times.tz_convert(None).tz_localize("UTC"))))


@pytest.mark.parametrize(
    "codes",
    [
        100 * MONTHS.year + MONTHS.month,
        10_000 * MONTHS.year + 100 * MONTHS.month + 1,
        [20191, 20192, 20193, 20194, 20201, 20202, 20203, 20204],
        [201949, 201950, 201951, 201952, 202001, 202002, 202003, 202004],
        MONTHS.year + MONTHS.month / 100,
    ],
    ids=["months", "days", "quarters", "weeks", "decimals"],
)
def test_codes_for_dates_are_told_with_the_line_that_converts_them(codes):
    frame = panel(codes).fillna(0)
    with pytest.warns(DataWarning, match="written as one number") as caught:
        did(frame)
    exec(str(caught[0].message).partition("first run: ")[2], {"df": frame, "pd": pd})
    assert_right(did(frame))


def test_a_flag_of_ever_being_treated_is_no_period():
    frame = panel(np.arange(8))
    ever = frame.g.notna()
    gappy = ever.astype("boolean").mask(frame.index == 0)
    for flags in ever, ever.map({True: "yes", False: "no"}), ever.astype("category"), gappy:
        with refused("never changes within a unit"):
            did(frame.assign(g=flags))
    with warned(DataWarning, "first treated in period 1", "I(g * (t >= 1))"):
        found = did(frame.assign(g=1 * ever))
    assert found.effect == did(frame.assign(g=1 * ever), "I(g * (t >= 1)) ~ 1").effect
    before_and_after = frame.assign(g=ever, t=frame.t // 7)[frame.t.isin([0, 7])]
    assert_allclose(did(before_and_after).effect, 1)


@pytest.mark.parametrize("missing", ["drop", "raise"])
def test_missing_starts_beside_another_code_for_never_are_told(missing):
    frame = panel(np.arange(1, 9))
    for code, remedy in (0, "df['g'].fillna(0)"), (9999, "fill in that time"):
        with warned(DataWarning, "is missing for 1 unit", remedy, "unit = 2"):
            did(frame.assign(g=frame.g.fillna(code).mask(UNIT == 2)), missing=missing)
        assert_right(did(frame.fillna(code), missing=missing))


def test_a_row_of_totals_is_dropped_or_named():
    frame = panel(MONTHS).assign(on=1 * ON)
    totals = pd.DataFrame({"y": frame.y.sum(), "on": ON.sum(), "g": "Total"}, ["all"])
    for formula in "on ~ 1", "g ~ 1":
        with warned(DataWarning, "Dropped 1 row without 'unit' or 't'", "totals"):
            assert_right(did(pd.concat([frame, totals]), formula))
    with refused("'t' holds dates, but also 'Total' in row 'all'", "row of totals"):
        did(pd.concat([frame, totals.assign(t="Total")]))
    with refused("'g' holds dates, but also 0", "Leave it missing"):
        did(frame.assign(g=frame.g.astype(object).where(START > 0, 0)))


QUARTERS = pd.period_range("2010Q4", periods=8, freq="Q")


@pytest.mark.parametrize(
    "labels",
    [
        QUARTERS.strftime("Q%q%Y"),
        MONTHS.strftime("%b %Y"),
        pd.date_range("2019-01-01", periods=8, freq="MS").strftime("%B"),
        [f"wave{wave}" for wave in range(5, 13)],
        [str(wave) for wave in range(5, 13)],
    ],
    ids=lambda labels: labels[0],
)
def test_text_gets_a_conversion_that_works(labels):
    frame = panel(labels)
    with refused("is text") as caught:
        did(frame)
    line = str(caught.value).partition("run: ")[2]
    alphabetical = frame.assign(t=pd.Categorical(frame.t, ordered=True), on=ON)
    with refused("switches off", "alphabetical order", line):
        did(alphabetical, "on ~ 1")
    with warned(DataWarning, "alphabetical order", line):
        did(alphabetical)
    assert_right(did(frame.assign(t=pd.Categorical(frame.t, labels, ordered=True))))
    for df in frame, alphabetical:
        exec(f"{line}; {line.replace(repr('t'), repr('g'))}", {"df": df, "pd": pd})
        assert_right(did(df))


def test_text_that_nothing_converts_must_be_listed():
    frame = panel(list("abcdefgh"))
    with refused("from first to last"):
        did(frame)
    assert_right(did(frame.assign(t=pd.Categorical(frame.t, ordered=True))))


@pytest.mark.parametrize("step", [1, -1])
def test_dates_beside_years_get_their_conversion(step):
    dates = pd.date_range("2001", periods=8, freq="YS")
    df = panel(*[dates.year, dates][::step])
    with refused("of the same kind") as caught:
        did(df)
    exec(re.search(r"write (.*?\.year)\.", str(caught.value))[1], {"df": df, "pd": pd})
    assert_right(did(df))


def test_never_treated_units_that_are_all_lost_are_told_with_the_cause():
    frame = panel(np.arange(1, 9))
    known = frame.g.notna()
    with refused("No never-treated unit is left", "missing values of 'g'"):
        did(frame, cluster="g")
    with warned(DataWarning, "No never-treated unit is left", "missing values of 'y'"):
        did(frame.assign(y=frame.y.where(known)))
    with refused("never-treated unit has only missing values of 'x'"):
        did(frame.assign(x=frame.unit.where(known)), "g ~ x")


def test_recoded_clusters_do_not_pass_for_their_namesake():
    frame = panel(np.arange(1, 9))
    assert "Clusters (recoded unit)" in str(did(frame, cluster=frame.unit // 2).summary())
    with lenient():
        for cluster, title in (frame.unit // 2, "recoded unit"), (frame.unit + 1, "unit"):
            fit = frame.assign(on=ON).mbal.fit("on ~ t", outcome="y", cluster=cluster)
            assert f"Clusters ({title})" in str(fit.summary())
