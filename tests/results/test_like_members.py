"""Results of a like kind have like members."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mbpandas
from tests.common import lenient
from tests.released_calls import released_results


@pytest.fixture(scope="module")
def results():
    with lenient():
        return released_results()


def test_a_pooled_panel_draws_its_pooled_event_study(results):
    drawn = results["pooled panel"].plot().axes[0].lines[1].get_ydata()
    pyplot.close("all")
    assert_allclose(drawn, results["pooled event study"].params.loc[0:])


def test_a_pooled_dose_draws_its_pooled_curve(results):
    doses, means = results["pooled dose"].plot().axes[0].lines[0].get_data()
    pyplot.close("all")
    solid = np.flatnonzero(~np.isnan(means))[::20]  # Doses with few rows have another line.
    assert_allclose(means[solid], results["pooled dose"].at(doses[solid]).params)


def test_pooling_copies_of_a_panel_keeps_its_pretest(results):
    pooled = mbpandas.pool([results["panel"]] * 2)
    assert pooled.pretest.statistic == pytest.approx(results["pretest"].statistic)
    assert pooled.pretest.pvalue == pytest.approx(results["pretest"].pvalue, abs=0.01)


def test_a_bootstrap_has_the_effect_and_the_ratios_of_its_results(results):
    assert results["bootstrap"].effect == results["fit"].effect
    bootstrap = results["cox"].bootstrap(10, seed=0)
    assert not hasattr(bootstrap, "effect")
    assert_allclose(bootstrap.hazard_ratio()["estimate"], np.exp(results["cox"].params))
    assert_allclose(bootstrap.hazard_ratio()["log_se"], bootstrap.bse)


def test_a_survival_analysis_has_the_balance_of_its_fit(results, gb):
    expected = gb.mbal.fit("hormon ~ age + size + nodes").balance_table()
    pd.testing.assert_frame_equal(results["survival"].balance_table(), expected)


def test_small_frames_can_be_exported(results):
    tables = {
        "log_se": results["cox"].hazard_ratio(),
        "estimate": results["risk"].contrast("risk_ratio"),
        "ess": results["fit"].arms,
    }
    for column, table in tables.items():
        assert isinstance(table, mbpandas.Table) and column in table
        assert r"\toprule" in table.as_latex()


def test_short_names_lose_no_row_in_a_concatenation(results):
    params = results["cox"].params
    joined = pd.concat([params, pd.Series({"C(grade)[2]": 9.0})], axis=1)
    assert len(joined) == len(params) + 1 and joined[1].sum() == 9
    assert params["C(grade)[2]"] == params["C(grade)[T.2]"]
