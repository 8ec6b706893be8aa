"""Rows that are periods of one person's follow-up, and clusters that only resemble them."""

import numpy as np
import pandas as pd
import pytest

from tests.common import kinds, lenient


def periods(people=300, start_treated=0.5, switching=0.25):
    """Follow people for up to five periods, in each of which they may change treatment."""
    rng = np.random.default_rng(0)
    flips = rng.random((people, 5)) < [start_treated, *[switching] * 4]
    treat = flips.cumsum(axis=1) % 2
    died = rng.random((people, 5)) < 0.2 - 0.1 * treat
    person, start = np.nonzero(died.cumsum(axis=1) - died == 0)
    columns = {"id": person, "start": start, "stop": start + 1, "site": person % 20}
    columns |= {"treat": treat[person, start], "died": died[person, start]}
    return pd.DataFrame(columns).assign(x=rng.normal(size=len(person)), n=1 + person % 2)


def survival(frame, **options):
    with lenient():
        res = frame.mbal.fit("treat ~ x", **{"cluster": "id"} | options)
        return res.survival("stop", "died", entry="start", data=frame)


def told(results):
    (caution,) = (found for found in results.cautions if found.kind == "changing_treatment")
    return caution


def one_row_each(frame):
    ordered = frame.sort_values("stop")
    ends = ordered.groupby("id")[["stop", "died"]].transform("last")
    return ordered.assign(**ends).drop_duplicates("id")


ROWS = periods()


def test_every_estimate_is_told_and_the_remedy_compares_first_treatments():
    found = survival(ROWS)
    changed = (ROWS.groupby("id").treat.nunique() > 1).sum()
    for results in found, found.risk(5), found.rmst(5), found.cox(), found.logrank():
        assert f"changes in {changed} of 300 people" in told(results).text
    assert "treatment at the start" in told(found).remedy
    people = one_row_each(ROWS)
    crude = survival(people, method="unadjusted").risk(5)
    assert "changing_treatment" not in kinds(crude)
    first_treatment = ROWS.id.map(ROWS[ROWS.start == 0].set_index("id").treat)
    risks = ROWS.died.groupby([first_treatment, ROWS.id]).max().groupby(level=0).mean()
    assert crude.effect == pytest.approx(risks[1] - risks[0])


def test_where_all_start_untreated_the_remedy_is_a_landmark():
    rows = periods(start_treated=0)
    assert "landmark" in told(survival(rows)).remedy
    people = one_row_each(rows[rows.stop > 2])
    found = survival(people, method="unadjusted").risk(5)
    risks = people.groupby("treat").died.mean()
    assert "changing_treatment" not in kinds(found)
    assert found.effect == pytest.approx(risks[1] - risks[0])


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (ROWS.sample(frac=1, random_state=0), {"cluster": ["site", "id"]}),
        (ROWS, {"freq_weight": "n"}),
        (ROWS.assign(start=ROWS.start * 0.1, stop=(ROWS.stop / 10).astype("float32")), {}),
        (ROWS.assign(start=30 * ROWS.start + 1, stop=30 * ROWS.stop), {}),
        (ROWS.assign(x=ROWS.x.mask(ROWS.index % 4 == 0)), {}),
    ],
    ids=["two-way", "counts", "rounding", "gaps", "dropped rows"],
)
def test_other_spellings_of_periods_are_told(frame, options):
    assert "each 'id'" in told(survival(frame, **options)).text


def test_hospitals_pairs_and_lasting_treatments_stay_quiet():
    people = one_row_each(ROWS)
    rng = np.random.default_rng(1)
    late = people.assign(start=rng.random(300), pair=np.arange(300) // 2)
    age = rng.uniform(40, 90, 300)
    short_stays = people.assign(start=age, stop=age + people.stop / 365)
    for found in (
        survival(late, cluster="site"),
        survival(late, cluster="pair"),
        survival(short_stays, cluster="site"),
        survival(periods(switching=0)),
    ):
        assert "changing_treatment" not in kinds(found)
