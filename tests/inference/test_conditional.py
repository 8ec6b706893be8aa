"""``cov_type="conditional"``: intervals for the effect in the rows at hand."""

import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from benchmarks.interval_designs import varied_effects
from tests.common import lenient

FORMULA = "treat ~ x0 + x1 + x2"
FRAME = varied_effects(np.random.default_rng(0))
OPTIONS = [
    {},
    {"estimand": "ATT"},
    {"estimand": "ATC", "cluster": "cluster"},
    {"estimand": "ATT", "augment": True},
]


def conditional(frame=FRAME, **options):
    with lenient():
        return frame.mbal.fit(FORMULA, **{"outcome": "y", "cov_type": "conditional"} | options)


def test_it_is_the_standard_error_of_a_regression_at_fixed_covariates():
    frame = FRAME.assign(treat=np.arange(600) % 2)
    frame["y"] = (
        frame.x1 + frame.treat * 3 * frame.x0 + np.random.default_rng(1).normal(size=600)
    )
    model = smf.ols("y ~ treat * (center(x0) + center(x1) + center(x2))", frame)
    res, expected = conditional(frame), model.fit(cov_type="HC3").bse["treat"]
    assert_allclose(res.bse["ATE"], expected, rtol=0.02)
    population = conditional(frame, cov_type="auto")
    assert population.effect == res.effect
    assert_allclose(
        population.bse["ATE"] ** 2, expected**2 + 9 * frame.x0.var() / 600, rtol=0.15
    )


@pytest.mark.parametrize(
    "options",
    [
        *OPTIONS,
        {"by": "half"},
        {"target": varied_effects(np.random.default_rng(1)).head(100)},
        {"target": FRAME.x1 > 0},
        {"estimand": "ATT", "search": True},
        {"method": "ipw", "augment": True},
        {"estimand": "ATO", "method": "ipw"},
    ],
    ids=lambda options: "+".join(options),
)
def test_the_spread_of_the_effects_does_not_count(options):
    res = conditional(**options)
    wider = conditional(FRAME.assign(y=FRAME.y + 10 * FRAME.treat * FRAME.x0), **options)
    population = conditional(**options | {"cov_type": "auto"})
    assert_allclose(wider.bse.iloc[0], res.bse.iloc[0], rtol=0.1)
    assert res.effect == population.effect and res.bse.iloc[0] < population.bse.iloc[0]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "+".join(options))
def test_dask_agrees(options):
    ours, theirs = conditional(**options), conditional(dd.from_pandas(FRAME, 3), **options)
    assert_allclose([theirs.bse, theirs.df], [ours.bse, ours.df], rtol=1e-4)


def test_what_follows_is_conditional_too():
    res = conditional(estimand="ATT")
    assert_allclose(res.regress("y ~ treat", FRAME).bse["treat"], res.bse["ATT"], rtol=0.01)
    assert_allclose(res.estimate(2 * FRAME.y).bse, 2 * res.bse)
    assert res.cov_type == "conditional" and res.use_t
    summary = res.summary()
    assert "conditional t" in str(summary) and "rows at hand" in " ".join(summary.notes)
    assert "not conditional" in " ".join(res.bootstrap(30, seed=0).summary().notes)
