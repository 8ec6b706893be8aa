"""Anchored and unanchored indirect comparisons of survival."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas import pool
from mbpandas.datasets import load_gbsg
from tests.common import refused

GBSG = load_gbsg()
TABLE = {"age": 55, "size": 30}
OURS, THEIRS = GBSG[GBSG.hormon == 0], GBSG[GBSG.hormon == 1]


@pytest.fixture(scope="module")
def trial():
    return GBSG.mbal.reweight("age + size", target=TABLE).survival(GBSG.time, GBSG.status)


def test_the_anchored_comparison_is_buchers(trial):
    own, error = trial.cox("hormon", GBSG), np.log(0.94 / 0.6) / 3.919928
    found = own.against(0.75, (0.6, 0.94))
    assert_allclose(found.params, own.params - np.log(0.75))
    assert_allclose(found.bse, np.hypot(own.bse, error), rtol=1e-6)
    assert_allclose(found.hazard_ratio()["estimate"], np.exp(own.params) / 0.75)
    assert found.df.iloc[0] > own.df.iloc[0] and not found.cautions
    assert_allclose(found.bootstrap(200, seed=0).bse, found.bse, rtol=0.15)
    assert_allclose(pool([own] * 2).against(0.75, (0.6, 0.94)).bse, found.bse)
    assert own.against(0.75, (0.6, 0.94), alpha=0.1).bse.iloc[0] > found.bse.iloc[0]
    chained = found.against(0.75, (0.6, 0.94))
    assert_allclose(chained.bse, np.hypot(found.bse, error), rtol=1e-6)
    # A published variance counts as known, so it raises the df as far as the rows allow.
    assert chained.df.iloc[0] == len(GBSG) - 1
    assert [c.kind for c in own.against(0.9, (0.6, 0.94)).cautions] == ["published_limits"]


def test_the_unanchored_comparison_is_a_fit_whose_focal_arm_is_at_the_means():
    options = {"delta": 0, "cov_type": "HC0"}
    res = OURS.mbal.reweight("age + size", target=TABLE, **options)
    found = res.survival(OURS.time, OURS.status).against(
        THEIRS.time.to_list(), THEIRS.status.to_numpy()
    )
    stacked = pd.concat([OURS, THEIRS.assign(**TABLE)]).assign(ours=lambda d: 1 - d.hormon)
    both = stacked.mbal.fit("ours ~ age + size", estimand="ATC", **options)
    expected = both.survival(stacked.time, stacked.status)
    for figure in (
        lambda s: s.cox(),
        lambda s: s.risk(999),
        lambda s: s.rmst(999),
        lambda s: s.logrank(),
    ):
        assert_allclose(figure(found).conf_int(), figure(expected).conf_int(), rtol=1e-6)
    assert_allclose(found.curves.iloc[:, 1:], expected.curves.iloc[:, 1:], rtol=1e-6)
    assert_allclose(
        found.risk(999).contrast("risk_ratio"), expected.risk(999).contrast("risk_ratio")
    )
    assert list(found.median.index) == ["published", "sample"]
    assert_allclose(found.risk(999).bootstrap(200, seed=0).bse, found.risk(999).bse, rtol=0.15)


def test_what_cannot_be_compared_is_refused(trial):
    labelled = GBSG.assign(arm=np.where(GBSG.hormon, "A", "placebo"))
    own, unanchored = trial.cox("hormon", GBSG), trial.against(THEIRS.time, THEIRS.status)
    for phrase, call in {
        "as in cox('arm', data=df)": trial.hazard_ratio,
        "the reverse": lambda: trial.cox("arm", labelled).against(0.75, (0.6, 0.94)),
        "parameter=": lambda: trial.cox("hormon + meno", GBSG).against(0.75, (0.6, 0.94)),
        "not their logarithms": lambda: own.against(-0.29, (-0.51, -0.06)),
        "not between": lambda: own.against(1 / 0.75, (0.6, 0.94)),
        "its two limits": lambda: own.against(0.75, 0.11),
        "have arms already": lambda: unanchored.against(THEIRS.time, THEIRS.status),
        "have no covariates": lambda: unanchored.cox("age"),
        "past the follow-up of the published rows": lambda: unanchored.risk(9999),
        "one unit": lambda: trial.against(pd.to_timedelta(THEIRS.time, "D"), THEIRS.status),
    }.items():
        with refused(phrase):
            call()
    months = trial.against(THEIRS.time / 30, THEIRS.status).cox()
    assert "time_units" in [caution.kind for caution in months.cautions]
    mended = trial.cox("C(arm, Treatment('placebo'))", labelled).against(0.75, (0.6, 0.94))
    assert_allclose(mended.params, own.against(0.75, (0.6, 0.94)).params)


def test_a_bound_that_one_arm_meets_with_no_rows_is_no_imbalance():
    frame = GBSG.assign(nodes=GBSG.nodes.mask((GBSG.hormon == 0) & (GBSG.index < 4), 0))
    res = frame.mbal.fit("hormon ~ nodes + age", target={"nodes": {"q1": 1}, "age": 55})
    above = (res.weights * (frame.nodes > 1)).groupby(frame.hormon).sum()
    assert not res.cautions and (above < 0.7501).all()
    assert_allclose(res.weights_for(frame), res.weights)
