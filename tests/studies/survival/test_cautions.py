"""Designs in which a survival analysis misleads. Each is told, and its remedy works."""

import re

import pytest

from benchmarks import cohort_designs
from benchmarks.interval_designs import measure
from tests.cautioned import analyse, is_sound, only


def test_coarse_times():
    assert "ties='efron'" in only(analyse("Breslow's rule, years")[0], "tied_times").remedy
    assert is_sound(*analyse("Efron's rule, years")[:2])


@pytest.mark.parametrize(
    ("name", "kind", "call"),
    [
        ("Survival, about 2 treated at risk", "few_at_risk", "at"),
        ("Restricted mean, about 4 treated events", "few_events", "rmst"),
    ],
)
def test_too_few_rows_or_events(name, kind, call):
    found, frame, res = analyse(name, seed=3)
    remedy, times = only(found, kind).remedy, res.survival(frame.time, frame.event)
    for time in re.findall(r"at (?:most|least) ([\d.]*\d)", remedy):
        assert not getattr(times, call)(float(time)).cautions
    assert "at most" in remedy or not times.at(5).cautions


@pytest.mark.parametrize("where", ["in one arm", "in both arms"])
def test_dropout_that_depends_on_the_prognosis(where):
    name = f"Dropout {where}, one arm's survival"
    found, frame, res = analyse(f"{name}, not weighted")
    assert "'x0'" in only(found, "informative_dropout").text
    assert is_sound(*analyse(f"{name}, `censoring=`")[:2])
    times = res.survival(frame.time, frame.cause)
    assert not times.at(0.2).cautions and not times.cox("x0 + x1").cautions
    wrong = res.survival(frame.time, frame.cause, censoring="x2")
    assert "Add those" in only(wrong.at(5), "informative_dropout").remedy


@pytest.mark.parametrize("who", ["treated, `at`", "frail, one arm's survival"])
def test_entry_that_unbalances_the_rows_at_risk(who):
    found, frame, res = analyse(f"Late entry of the {who}")
    only(found, "informative_entry")
    model = res.survival(frame.time, frame.cause, entry=frame.entry).cox("x0 + x1")
    assert not model.cautions and model.pvalues.iloc[0] > 0.01
    later = frame[(frame.entry <= 2) & (frame.time > 2)]
    again = later.mbal.fit(frame.attrs["formula"]).survival(later.time - 2, later.cause).at(3)
    assert not again.cautions and again.pvalues.iloc[0] > 0.01


def test_an_arm_that_is_nearly_empty_at_first():
    frame = analyse("Log-rank test, 2,000 rows")[1]
    frame["entry"] = 1.0 * frame.treat * (frame.index > 6)
    frame = frame[frame.time > frame.entry]

    def survival(rows, entry):
        return (
            rows.mbal.fit("treat ~ x0 + x1").survival(rows.time, rows.cause, entry=entry).at(4)
        )

    remedy = {c.kind: c.remedy for c in survival(frame, frame.entry).cautions}["thin_risk_set"]
    start = float(re.search(r"Start at ([\d.]*\d)", remedy)[1])
    later = frame[frame.time > start]
    again = survival(later, later.entry.clip(lower=start))
    assert 1 <= start < 1.1 and not again.cautions and again.pvalues.iloc[0] > 0.01


def test_hazards_that_cross():
    _, frame, res = analyse("Log-rank test, 2,000 rows")
    times = res.survival(frame.time.where(frame.treat == 0, frame.time**2 / 3), frame.cause)
    assert "rmst(t)" in only(times, "not_proportional").remedy
    assert only(times.cox("x0 + x1"), "not_proportional") and not times.rmst(5).cautions
    early, late = map(float, re.findall(r"(?:about|to) ([\d.]+) at", times.cautions[0].text))
    assert early > 1 > late


@pytest.mark.parametrize("ratio", [1, 0.3])
def test_frail_rows_lost_before_entry_are_told_only_if_the_arms_differ_in_that(ratio):
    design = cohort_designs.design("cox", ratio=ratio, late=1, rows=10_000)
    found = measure(design, 3)
    assert found["later cautions"] == (ratio != 1)
