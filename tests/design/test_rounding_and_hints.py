"""Rounding error decides nothing silently, and a hint names a fault that is there."""

import numpy as np
import pytest

from mbpandas import DataWarning
from tests.common import TOY, assert_same_fit, refused, toy, warned

FRAME = toy()
NEARLY_ONE = 0.1 * 3 / 0.3


@pytest.mark.parametrize(
    ("formula", "options"), [(f"{TOY} + C(band)", {}), ("treat ~ x0", {"by": "band"})]
)
def test_labels_that_only_rounding_sets_apart(formula, options):
    frame = FRAME.assign(band=np.resize([0.3, 0.1 * 3, 0.5], len(FRAME)))
    with warned(DataWarning, "0.3 and 0.30000000000000004", ".round(6)"):
        frame.mbal.fit(formula, **options)
    frame.assign(band=frame.band.round(6)).mbal.fit(formula, **options)


def test_counts_that_were_worked_out():
    counts = 1 + FRAME.g
    assert (counts * NEARLY_ONE != counts).all()
    fits = (
        FRAME.assign(n=n).mbal.fit(TOY, outcome="y", freq_weight="n")
        for n in (counts, counts / NEARLY_ONE)
    )
    assert_same_fit(*fits)


@pytest.mark.parametrize("census", [True, False])
def test_a_stratum_that_is_a_census_to_within_rounding(census):
    rows = FRAME.groupby("g").g.transform("size")
    exact = np.where(FRAME.g, 1, 0.5) if census else rows * np.where(FRAME.g, 1, 2)
    rounded = exact * NEARLY_ONE if census else exact / NEARLY_ONE
    fits = (
        FRAME.assign(f=fpc).mbal.fit(TOY, outcome="y", design_strata="g", fpc="f")
        for fpc in (exact, rounded)
    )
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("right", "hint", "guess"),
    [
        ("log(x0 + x1", "1 of ( and 0 of )", "backticks"),
        ("x0 +", "ends in +", "backticks"),
        ("`m^2` +", "ends in +", "not ^"),
        ("`room#2`", "Did you mean 'room#1'", "Stata"),
        ("I(xx == 'i.v.')", "no column 'xx'", "Stata"),
    ],
)
def test_a_hint_does_not_guess(right, hint, guess):
    with refused(hint) as caught:
        FRAME.assign(**{"room#1": FRAME.g}).mbal.fit(f"treat ~ {right}")
    assert guess not in str(caught.value)
