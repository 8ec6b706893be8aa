"""The remedies of the cautions on difference-in-differences."""

import numpy as np

from benchmarks.panel_designs import FORMULA, NAMES, panel
from tests.pasting import Shows, Told, each_caution, follow_caution, off

SMALL = panel(np.random.default_rng(0), units=90, size=10)
LONE = {"frame": SMALL[(SMALL["first"] == 0) | (SMALL.unit == 0)], "formula": "first ~ 1"}
ONE_COHORT = panel(np.random.default_rng(0), units=200, size=40, starts=(6,))


def did(frame=ONE_COHORT, formula=FORMULA, then=None, **options):
    res = frame.mbal.did(formula, **NAMES | options)
    return then(res) if then else res


def has_earlier_cells(res):
    return sum(period < cohort for cohort, period in res.cells().params.index) > 1


CASES = [
    Told(
        "pretrends",
        {"formula": "first ~ 1"},
        {"Add covariates": {"formula": FORMULA}},
        did,
        off(1),
    ),
    Told("lone_cohort", LONE, {r"cells\(\)": Shows(has_earlier_cells)}, did),
    # The caution stays, in other words, but the interval is no longer far too narrow.
    Told("lone_cohort", LONE | {"cov_type": "HC0"}, {}, did, lambda res: 1 / res.bse.iloc[0]),
]


@each_caution(CASES)
def test_the_remedy_works(case):
    follow_caution(case)
