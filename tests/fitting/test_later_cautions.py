"""Designs in which a later analysis misleads. Each is told, and its remedy works."""

import re

import pytest

from tests.cautioned import DESIGNS, analyse, is_sound, only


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
