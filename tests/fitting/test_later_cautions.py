"""Designs in which a later analysis misleads. Each is told, and its remedy works."""

import re

import numpy as np
import pytest

from benchmarks.analysis_designs import DESIGNS
from tests.common import lenient


def analyse(name, seed=0, formula="", **options):
    design = DESIGNS[name]
    drawn = design.generate(np.random.default_rng(seed))
    frame, more = drawn if isinstance(drawn, tuple) else (drawn, {})
    with lenient():
        res = frame.mbal.fit(
            frame.attrs["formula"] + formula, outcome="y", **design.options | more | options
        )
        return frame.attrs.get("analyse", lambda res, frame: res)(res, frame), frame, res


def only(results, kind):
    assert [caution.kind for caution in results.cautions] == [kind]
    return results.cautions[0]


def is_sound(results, frame):
    lower, upper = results.conf_int(0.01).iloc[0]
    return not results.cautions and lower < frame.attrs["truth"] < upper


@pytest.mark.parametrize(
    "name", [name for name, d in DESIGNS.items() if "later cautions" in d.most]
)
def test_healthy_designs_are_quiet(name):
    assert is_sound(*analyse(name)[:2])


def test_a_false_subgroup_effect():
    found = analyse("Subgroups, not balanced")[0]
    assert (
        "by='g'" in only(found, "subgroup_imbalance").remedy
        and "'x0'" in found.cautions[0].text
    )
    assert is_sound(*analyse("Subgroups, not balanced", by="g")[:2])


@pytest.mark.parametrize("title", ["Regression", "Cox model", "Pooled regression"])
def test_a_square_that_only_the_later_outcome_needs(title):
    name = f"{title}, omitted square"
    terms = re.search(
        r"most of all (.*)\. Add", only(analyse(name)[0], "omitted_from_model").text
    )[1]
    assert is_sound(*analyse(name, formula=" + " + re.sub(r", (?=[Ine])", " + ", terms))[:2])


def test_curves_and_adjusted_models_check_their_own_residuals():
    _, frame, res = analyse("Cox model, omitted square")
    times = res.survival(frame.time, frame.event)
    for found in times, times.at(1), times.rmst(1), times.cox("x1"):
        only(found, "omitted_from_model")
    assert not times.cox("x0 + I(x0**2) + x1").cautions
    assert not res.regress("z ~ treat + x0 + I(x0**2)", frame).cautions


def test_a_forest_that_misses_the_tails():
    assert "search=True" in only(analyse("A forest, curved outcome")[0], "omitted_terms").remedy
    found, frame, _ = analyse("A forest, curved outcome", search=True)
    assert abs(found.effect) < 2.6 * found.bse.iloc[0] and not frame.attrs["truth"]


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
