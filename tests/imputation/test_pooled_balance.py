"""The rows and the balance of pooled fits."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mbpandas
from tests.common import GBSG, lenient


def test_strata_pool_although_their_rows_differ(imputed):
    with lenient():
        each = [
            d.mbal.fit("hormon ~ pgr", outcome="status", by="meno").strata[1] for d in imputed
        ]
    pooled = mbpandas.pool(each)
    assert len({res.nobs for res in each}) > 1 and " to " in str(pooled.summary())
    assert pooled.effect == pytest.approx(np.mean([res.effect for res in each]))


def test_pooled_balance_is_a_mean_and_a_range(imputed):
    each = [d.mbal.fit(GBSG, outcome="status") for d in imputed]
    pooled, smds = (
        mbpandas.pool(each),
        [res.balance_table().loc["pgr", "smd_before"] for res in each],
    )
    row = pooled.balance_table().loc["pgr", ["smd_before", "smd_before_min", "smd_before_max"]]
    assert_allclose(row, [np.mean(smds), min(smds), max(smds)])
    assert "means over 4 imputations" in pooled.balance_table().as_text()
    assert len(pooled.plot_balance().axes[0].collections) == 3
    pyplot.close("all")
