"""The remedies of the cautions on difference-in-differences."""

import numpy as np

from benchmarks.panel_designs import FORMULA, NAMES, panel
from tests.pasting import Shows, Told, each_caution, follow_caution, off, with_terms

SMALL = panel(np.random.default_rng(0), units=90, size=10)
LONE = {"frame": SMALL[(SMALL["first"] == 0) | (SMALL.unit == 0)], "formula": "first ~ 1"}
NOISY = LONE | {"frame": LONE["frame"].assign(y=lambda d: d.y * np.where(d.unit == 0, 5, 1))}
ONE_COHORT = panel(np.random.default_rng(0), units=200, size=40, starts=(6,))
STAGGERED = panel(np.random.default_rng(0), units=150, size=30, starts=(6, 10))
CURVED = panel(np.random.default_rng(0), units=400, size=120, starts=(6,))
CURVED = CURVED.eval("x0 = x0 * (1 + first / 10)").eval("y = y + time * x0**2 / 2")


def did(frame=ONE_COHORT, formula=FORMULA, then=None, **options):
    res = frame.mbal.did(formula, **NAMES | options)
    return then(res) if then else res


def has_earlier_cells(res):
    return sum(period < cohort for cohort, period in res.cells().params.index) > 1


CASES = [
    Told("imbalance", {"method": "ipw"}, {}, did, off(1)),
    Told("large_bias", {"delta": 10}, call=did),
    Told("few_clusters", {"cluster": ONE_COHORT.unit % 8, "cov_type": "HC0"}, call=did),
    Told(
        "few_effective_rows",
        {"frame": ONE_COHORT.eval("x1 = x1 + 5 * (first > 0)")},
        {"fewer covariates": {"formula": "first ~ x0"}, "not_yet": None},
        did,
    ),
    # Later cohorts lie far from the untreated units too, and so are good comparisons.
    Told(
        "few_effective_rows",
        {"frame": STAGGERED.eval("x1 = x1 + 5 * (first > 0)"), "formula": "first ~ x1"},
        call=did,
    ),
    Told(
        "omitted_from_model",
        {"frame": CURVED, "formula": "first ~ x0"},
        with_terms("first ~ x0"),
        did,
    ),
    Told(
        "pretrends",
        {"method": "unadjusted"},
        {"Balance the": {"method": "mb"}, "lags=": None},
        did,
        off(1),
    ),
    Told(
        "pretrends",
        {"formula": "first ~ 1"},
        {"Add covariates": {"formula": FORMULA}},
        did,
        off(1),
    ),
    Told("lone_cohort", NOISY, {r"cells\(\)": Shows(has_earlier_cells)}, did),
    Told("lone_cohort", LONE | {"cov_type": "HC0"}, {}, did),
]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
