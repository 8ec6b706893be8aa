"""What docs/translation.md says of R's survival and did, against values that R gave."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas.datasets import load_counties
from tests.common import ROOT, lenient, reference

FILE = reference("counterparts")
COUNTIES = load_counties().assign(state=lambda frame: frame.countyreal // 1000)


def did(frame=COUNTIES, covariates="1", **options):
    names = {"outcome": "lemp", "unit": "countyreal", "time": "year"}
    with lenient():
        return frame.mbal.did(f"first_treat ~ {covariates}", cov_type="HC0", **names, **options)


def pairs(results):
    return np.column_stack([results.params, results.bse]).squeeze()


@pytest.mark.parametrize("arms", ["male", "arm"])
def test_the_log_rank_test_is_the_robust_score_test_with_centred_residuals(arms):
    mgus = pd.read_csv(ROOT / "tests" / "reference" / "mgus2.csv")
    mgus["arm"] = np.digitize(mgus.hgb, [12.5, 14])
    with lenient():
        crude = mgus.mbal.fit(f"C({arms}) ~ age", method="unadjusted", cov_type="HC0")
        statistic = crude.survival(mgus.time, mgus.died).logrank().statistic
    score = FILE[arms]["robust_score"]
    assert_allclose(statistic, score / (1 - score / len(mgus)), rtol=1e-6)
    assert statistic != pytest.approx(FILE[arms]["survdiff"], rel=1e-3)


def test_the_default_of_aggte_is_the_mean_over_cohorts():
    assert_allclose(pairs(did().by_cohort().overall), FILE["default_aggte"], rtol=1e-6)


def test_neither_counts_anticipation_as_treatment():
    assert_allclose(pairs(did(anticipation=1)), FILE["anticipation"], rtol=1e-6)


def test_r_drops_the_units_with_gaps():
    whole_units = COUNTIES[COUNTIES.countyreal % 7 != 0]
    assert_allclose(pairs(did(whole_units)), FILE["gaps"], rtol=1e-6)


def test_propensity_weights_give_the_same_cells():
    cells = did(covariates="lpop + state", method="ipw").cells()
    assert_allclose(pairs(cells), FILE["ipw"], rtol=1e-5)


def test_augmented_propensity_weights_are_close_to_the_default_with_covariates():
    estimates, errors = np.transpose(FILE["default_with_covariates"])
    cells = did(covariates="lpop + state", method="ipw", augment=True).cells()
    # The regression here is ridge, so the two cannot agree exactly.
    assert np.max(np.abs(cells.params - estimates) / errors) < 0.05
    assert_allclose(cells.bse, errors, rtol=0.1)
