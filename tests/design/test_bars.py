"""A bare | is a logical or, where users of other packages mean something else."""

import numpy as np
import pandas as pd
import pytest

import mbpandas
from mbpandas import DataWarning
from tests.common import assert_same_fit, lenient, refused, toy, warned

MEANS_OR = "| means 'or'"


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    frame = toy(rows=200)
    columns = {"a": rng.integers(2, size=200), "site": rng.integers(4, size=200)}
    frame = frame.assign(**columns, time=rng.exponential(size=200), event=1)
    return frame.assign(**{"home town": frame.site.map("town {}".format), "a|g": frame.x2})


def test_every_call_tells_a_bar_and_still_reads_it_as_or(frame):
    res = frame.mbal.fit("treat ~ x0")
    curves = res.survival(frame.time, frame.event)
    panel = pd.concat([frame.assign(t=t, y=frame.y * t) for t in (1, 2)]).rename_axis("id")
    panel = panel.assign(start=2 * panel.treat)
    for call in (
        lambda term: frame.mbal.fit(f"treat ~ x0 + {term}", outcome="y"),
        lambda term: frame.mbal.fit(f"{term} ~ x0", outcome="y"),
        lambda term: res.regress(f"y ~ treat + {term}", frame),
        lambda term: curves.cox(f"x0 + {term}", data=frame),
        lambda term: frame.mbal.dose(f"x1 ~ x0 + {term}", outcome="y"),
        lambda term: panel.mbal.did(f"start ~ x0 + {term}", outcome="y", unit="id", time="t"),
    ):
        with warned(DataWarning, "a | g was read as one yes/no column", "C(g)", "instrument"):
            bare = call("a | g")
        np.testing.assert_allclose(bare.params, call("I(a | g)").params)


def test_dask_tells_a_bar(frame):
    parts = pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=1)
    with warned(DataWarning, MEANS_OR):
        parts.mbal.fit("treat ~ x0 + a | g")
    with refused(MEANS_OR, "C(site)"):
        parts.mbal.fit("treat ~ x0 | site")


@pytest.mark.parametrize(
    ("right", "term"),
    [
        ("x0 | site", "C(site)"),
        ("x0 | site + g", "C(site)"),
        ("x0 | C(site)", "C(site)"),
        ("x0 | `home town`", "C(Q('home town'))"),
        ("x0 + (1 | site)", "C(site)"),
        ("x0 + (1 + x1 | site)", "C(site)"),
        ("x0 + (x1 || site)", "C(site)"),
        ("(1 | g)", "C(g)"),
        ("1 | site", "C(site)"),
        ("x0 | site^g", "C(site)"),
        ("x0 | site | a ~ g", "C(site)"),
        ("(x0 + x1) | site", "C(site)"),
        (". | site", "C(site)"),
    ],
)
def test_a_bar_that_cannot_be_an_or_is_refused_with_a_term_that_works(frame, right, term):
    with refused(MEANS_OR, f"add the term {term}."):
        frame.mbal.fit(f"treat ~ {right}")
    assert len(frame.mbal.fit(f"treat ~ x0 + {term}").model.exog_names) > 1


def test_a_panel_needs_no_fixed_effects():
    counties = mbpandas.datasets.load_counties()
    with refused("removes the fixed effects", "Leave out the |"):
        counties.mbal.did(
            "first_treat ~ lpop | countyreal + year",
            outcome="lemp",
            unit="countyreal",
            time="year",
        )


def test_bars_in_calls_names_and_text_are_quiet(frame):
    plain = frame.assign(either=frame.a | frame.g, near=frame.site < 2)
    expected = plain.mbal.fit("treat ~ either + x2 + near", outcome="y")
    near = "`home town`.str.contains('0|1')"
    assert_same_fit(frame.mbal.fit(f"treat ~ C(a | g) + `a|g` + {near}", outcome="y"), expected)
    frame.mbal.fit(treatment="a | g", covariates=["a|g"], outcome="(y > 1) | (y < 0)")


def test_advice_on_a_failed_or_fits_its_cause(frame):
    with refused("Put each comparison in parentheses"):
        frame.mbal.fit("treat ~ I(x0 > 1 | x1 > 1)")
    with refused("must be true or false"):
        frame.mbal.fit("treat ~ I(x0 | x1)")


def test_the_advice_on_an_instrument_finds_the_effect_among_compliers():
    rng = np.random.default_rng(0)
    x, hidden = rng.normal(size=(2, 4000))
    z = 1 * (x + 2 * rng.normal(size=4000) > 0)
    d = 1 * (2 * z + hidden > 1)
    frame = pd.DataFrame({"x": x, "z": z, "d": d, "y": 2 * d + x + hidden})
    with lenient():
        res = frame.mbal.fit("z ~ x", outcome="y")
    assert res.effect / res.estimate(frame.d).effect == pytest.approx(2, abs=0.15)
    p_values = [res.estimate(frame.y - b * frame.d).pvalues["ATE"] for b in (2, 2.5)]
    assert p_values[0] > 0.05 > p_values[1]
