"""Ratios and limits of the figures that are read from curves, alone and pooled."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mbpandas
from tests.common import GBSG, TOY, kinds, refused, toy


def test_a_risk_ratio_is_of_the_events(gb):
    times = gb.mbal.fit(GBSG).survival(gb.time, gb.status)
    at = times.at(1500)
    ratio, (control, treated) = at.contrast("risk_ratio"), 1 - at.params.iloc[1:]
    assert ratio["estimate"].iloc[0] == pytest.approx(0.760, abs=5e-4)
    assert ratio["upper"].iloc[0] < 1 and ratio["pvalue"].iloc[0] == pytest.approx(
        at.pvalues.iloc[0]
    )
    odds = at.contrast("odds_ratio")["estimate"].iloc[0]
    assert odds == pytest.approx(treated / (1 - treated) / (control / (1 - control)))
    pooled = mbpandas.pool([at, at]).contrast("risk_ratio")
    assert "risk of status by 1500" in str(ratio) and "risk of status" in str(pooled)
    assert "restricted mean" in str(times.rmst(1500).contrast("risk_ratio"))


def test_a_restricted_mean_stays_in_range():
    frame = toy(rows=60).assign(time=lambda d: np.where(d.index < 5, 0.1, 9.0))
    area = frame.mbal.fit(TOY).survival(frame.time, frame.time < 1).rmst(5)
    for found in area, area.bootstrap(50, seed=0), mbpandas.pool([area, area]):
        assert found.conf_int().iloc[1:].max().max() == 5 and "few_events" in kinds(found)


def test_pooled_curves_agree_with_pooled_survival(imputed):
    each = [d.mbal.fit(GBSG).survival(d.time, d.status) for d in imputed]
    pooled, expected = mbpandas.pool(each), mbpandas.pool(own.at(1500) for own in each)
    there = pooled.curves.query("time <= 1500").groupby("arm").last()
    assert_allclose(there["survival"], expected.params.iloc[1:])
    assert_allclose(there["se"], expected.bse.iloc[1:], rtol=0.05)
    assert pooled.at(1500).params.equals(expected.params) and pooled.rmst(1500).effect > 0
    assert_allclose(np.log(pooled.hazard_ratio()["estimate"]), pooled.cox().params)
    assert len(pooled.cox("pgr", imputed).params) == 2 and len(pooled.plot().axes[0].lines) == 2
    assert pooled.median.notna().any() and len(pooled.balance_table()) == 7
    pyplot.close("all")
    with refused("do not belong together"):
        mbpandas.pool(
            [
                each[0],
                imputed[1]
                .mbal.fit("hormon ~ age")
                .survival(imputed[1].time, imputed[1].status),
            ]
        )
