"""What a fit says of its own balance, and that the remedies it names work."""

import re

import numpy as np
import pandas as pd
import pytest

from benchmarks import interval_designs as designs
from mbpandas import BalanceWarning, DataWarning
from tests.common import FORMULA, fit, lenient, warned


def notes(res):
    return " ".join(res.summary().notes)


@pytest.mark.parametrize("noise", [80, 300])
def test_noise_columns_do_not_outvote_one_that_is_off(noise):
    rng, treat = np.random.default_rng(0), np.arange(6000) % 2
    frame = pd.DataFrame(rng.normal(size=(6000, noise))).add_prefix("z")
    frame = frame.assign(t=treat, x=rng.random(6000) + 0.7 * treat)
    with warned(BalanceWarning, "not reached", "'x'"):
        res = frame.mbal.fit("t ~ .", estimand="ATT")
    assert not res.balanced and "NOT reached" in str(res.summary())


def test_compare_does_not_call_a_large_gap_balanced():
    rng, treat = np.random.default_rng(0), np.arange(20_000) % 2
    frame = pd.DataFrame(rng.normal(size=(20_000, 80))).add_prefix("z")
    frame = frame.assign(t=treat, x=rng.normal(size=20_000) + 0.55 * treat)
    table = frame.mbal.compare("t ~ .", methods=["unadjusted", "mb"])
    assert list(table["status"]) == ["not balanced", "balanced"]


@pytest.mark.parametrize("levels", [4, 30])
def test_a_gap_in_the_level_that_dummies_leave_out(levels):
    rng, treat = np.random.default_rng(0), np.arange(4000) % 2
    level = np.where(treat * rng.random(4000) > 0.85, 0, rng.integers(1, levels, 4000))
    frame = pd.get_dummies(level, prefix="d", drop_first=True)
    frame = frame.assign(t=treat, y=50 * (level == 0) + rng.normal(size=4000))
    with warned(DataWarning, "a combination of 'd_1', 'd_2'", "t = 0"):
        res = frame.mbal.fit("t ~ .", outcome="y", estimand="ATT")
    assert not res.balanced and np.isnan(res.bias["ATT"])
    assert "not estimable" in notes(res) and "augment=True" not in notes(res)


def test_exact_balance_says_what_it_does_not_show(clean):
    assert "exact for the means of the 9 basis columns" in notes(clean)
    assert "confounder" in notes(clean) and "Estimated bias" not in notes(clean)


@pytest.mark.parametrize(
    "outcome, more, named",
    [
        ("change", "re78", "'re75', 're78'"),
        ("employed", "idle", "'idle'"),
        ("died", "day", "'day[missing]'"),
    ],
)
def test_covariates_that_determine_the_outcome(df, outcome, more, named):
    frame = df.assign(change=df.re78 - df.re75, employed=df.re78 > 0, idle=1 - (df.re78 > 0))
    frame = frame.assign(died=df.re78 > 9000, day=df.re78.where(df.re78 > 9000))
    with warned(DataWarning, "exact function of", named):
        res = fit(frame, f"{FORMULA} + {more}", outcome=outcome, missing="indicator")
    assert res.pvalues.isna().all() and res.conf_int().isna().all().all()
    assert "exact function" in notes(res)


def test_one_row_that_carries_a_level_is_named():
    frame = designs.one_row_level(np.random.default_rng(0))
    with warned(BalanceWarning, "only one row, with 20% of the weight, has 'x2'"):
        frame.mbal.fit("treat ~ .", outcome="y", estimand="ATT")
    dropped = frame[frame.x2 == 0].mbal.fit("treat ~ x0 + x1", outcome="y", estimand="ATT")
    assert "Caution" not in notes(dropped)


@pytest.mark.parametrize("shift", [0, -5])
def test_the_remedy_for_a_long_tail_works(shift):
    frame = designs.skewed(np.random.default_rng(0)).assign(y=lambda d: d.y + shift)
    with lenient():
        first = frame.mbal.fit("treat ~ .", outcome="y", estimand="ATT")
    remedy = re.search(r"is very skewed.*outcome='(.*?)'", notes(first))[1]
    assert "Caution" not in notes(frame.mbal.fit("treat ~ .", outcome=remedy, estimand="ATT"))
