"""Weighted curves, restricted means and Cox models, on the GBSG trial's data."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas import pool
from mbpandas.datasets import load_gbsg
from tests.common import TOY, numbered, reference, refused, toy

FILE = reference("survival")


@pytest.fixture
def gbsg():
    return numbered(load_gbsg())


def weighted(gbsg, **options):
    return gbsg.mbal.fit(FILE["balance_formula"], method="ebal", cov_type="HC0", **options)


def close(ours, theirs):
    assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol=1e-5)


@pytest.mark.parametrize("name", FILE["cases"])
def test_weightit_and_survival(gbsg, name):
    case = FILE["cases"][name]
    res = weighted(gbsg, **{k: case[k] for k in ("estimand", "sample_weight", "cluster")})
    time = gbsg.time if case["time"] == "time" else np.ceil(gbsg.time / 180) * 180
    found, efron = (res.survival(time, gbsg.status, ties=t) for t in ("breslow", "efron"))
    for adjust, expected in zip((None, "age + nodes"), case["cox"].values(), strict=True):
        close(found.cox(adjust).params, list(expected["coef"].values()))
        close(found.cox(adjust).bse, list(expected["se"].values()))
        close(efron.cox(adjust).params, list(expected["coxph_efron"]["coef"].values()))

    expected, ratio = case["estimated_weights"], found.hazard_ratio().iloc[0]
    close(np.log(ratio["estimate"]), expected["log_hr"])
    close(ratio["log_se"], expected["log_hr_se"])
    for j, t in enumerate(FILE["times"]):
        at = found.at(t)
        close(
            at.params,
            [expected["surv_difference"][j], *(case["km"][a]["surv"][j] for a in "01")],
        )
        close(
            at.bse,
            [expected["surv_difference_se"][j], *(expected["surv_se"][a][j] for a in "01")],
        )
    area = found.rmst(FILE["tau"])
    close(area.params, [expected["rmst_difference"], *(case["km"][a]["rmst"] for a in "01")])
    close(area.bse, [expected["rmst_difference_se"], *expected["rmst_se"].values()])
    close(area.contrast("risk_ratio")["log_se"], [expected["log_rmst_ratio_se"]])
    close(found.median, [case["km"][a]["median"] for a in "01"])


def test_bands_are_those_of_survfit_for_weights_that_are_fixed(gbsg):
    weights = weighted(gbsg).weights
    fixed = gbsg.mbal.fit(
        "hormon ~ age", method="unadjusted", sample_weight=weights, cov_type="HC0"
    )
    curves = fixed.survival(gbsg.time, gbsg.status).curves
    for arm, expected in FILE["cases"]["ATE_plain"]["km"].items():
        own = curves[curves["arm"] == int(arm)].set_index("time").asof(FILE["times"])
        close(own["se"], expected["se_robust"])
        close(own["lower"], expected["lower_loglog"])
        close(own["upper"], expected["upper_loglog"])


def test_bands_are_near_the_exact_errors(gbsg):
    found = gbsg.mbal.fit(FILE["balance_formula"]).survival(gbsg.time, gbsg.status)
    own = found.curves.query("arm == 1").set_index("time").asof(FILE["times"])
    assert_allclose(own["se"], [found.at(t).bse["POM1"] for t in FILE["times"]], rtol=0.03)


def test_without_censoring_the_restricted_mean_is_a_mean():
    frame = toy().assign(time=lambda d: np.exp(d.y / 4))
    res = frame.mbal.fit(TOY, outcome="np.minimum(time, 2)", cov_type="HC0")
    area = res.survival(frame.time, np.ones(len(frame))).rmst(2)
    assert_allclose(area.params, res.params)
    assert_allclose(area.bse, res.bse)


def test_memory_is_linear_in_the_rows():
    """There are enough rows for the formula check, whose size is fixed, not to dominate."""
    frame = toy(rows=100_000).assign(time=lambda d: np.exp(d.y / 4))
    res = frame.mbal.fit(TOY)
    res.survival(frame.time, frame.g).summary()  # Imports are no part of it.
    tracemalloc.start()
    res.survival(frame.time, frame.g, ties="efron").summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * 8 * len(frame)


def test_bad_follow_up_is_refused(gbsg):
    res, time, event = weighted(gbsg), gbsg.time, gbsg.status
    for phrase, arguments in {
        "'time' is negative in row 3": (time.mask(time.index == 3, -1), event),
        "1 for an event and 0 for censoring": (time, event + 1),
        "missing in row 4": (time.mask(time.index == 4), event),
        "no events": (time, 0 * event),
        "holds dates": (pd.to_datetime(time, unit="D"), event),
        "df['time']": ("time", event),
        "one value for each": (time.to_numpy()[1:], event),
    }.items():
        with refused(phrase):
            res.survival(*arguments)
    found = res.survival(time, event)
    for call in found.at, found.rmst:
        with refused("past the follow-up of the arm hormon = 0"):
            call(3000)
        with refused("at least 0"):
            call(-1)
    spared = res.survival(time, event * (1 - gbsg.hormon))
    with refused("no finite estimate"):
        spared.hazard_ratio()
    assert spared.at(1000).params["POM1"] == 1 and "no finite estimate" in str(spared.summary())


@pytest.mark.parametrize(
    ("treatment", "options"),
    [
        ("arm", {"treated": "active"}),
        ("C(arm)", {"reference": "placebo"}),
        ("hormon", {"treated": 0}),
        ("I(nodes > 3)", {"treated": False}),
        ("C(grade)", {"reference": 3}),
    ],
)
def test_a_named_treatment_is_against_the_reference(gbsg, treatment, options):
    gbsg["arm"] = np.where(gbsg.hormon, "active", "placebo")
    cox = gbsg.mbal.fit(f"{treatment} ~ age", **options).survival(gbsg.time, gbsg.status).cox
    assert_allclose(cox(f"{treatment} + meno", gbsg).params, cox("meno", gbsg).params)
    if treatment != "hormon":
        both = (cox(f"meno + {treatment}{sign}meno", gbsg).params for sign in "*:")
        assert_allclose(*map(np.sort, both))


def test_the_summary_says_where_an_interacted_ratio_holds(gbsg):
    cox = gbsg.mbal.fit("hormon ~ age").survival(gbsg.time, gbsg.status).cox
    assert "interacts with 'age'" in str(cox("age + hormon:age", gbsg).summary())
    assert "interacts with 'age'" in str(pool([cox("hormon * age", gbsg)] * 2).summary())
    assert "interacts" not in str(cox("age * meno", gbsg).summary())
