"""Surveys that take all of a population, or one unit of a stratum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.common import TOY, fit, lenient, numbered, refused, toy


@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "ATT"}, {"method": "ipw"}, {"by": "g"}, {"augment": True}],
    ids=str,
)
def test_a_census_keeps_the_error_from_who_was_treated(options):
    """Given the covariates, a linear outcome's estimate has variance σ² Σ p²."""
    frame, rng = toy(rows=4000), np.random.default_rng(1)
    slope = 1 if "method" in options else 5  # A propensity score leaves some of it unbalanced.
    frame["y"] = slope * frame.treat * frame.x0 + frame.x1 + rng.normal(size=4000)
    census, half, sample = (
        frame.mbal.fit(TOY, outcome="y", fpc=f, **options) for f in (1, 0.5, 0)
    )
    assert census.bse.iloc[0] == pytest.approx(np.linalg.norm(census.weights), rel=0.06)
    assert_allclose(half.bse**2, (census.bse**2 + sample.bse**2) / 2, rtol=1e-6)
    assert_allclose(census.bootstrap(300, seed=0).bse, census.bse, rtol=0.15)
    assert_allclose(census.regress("y ~ C(treat)", frame).effects().bse, census.bse, rtol=0.02)


def test_a_census_mean_has_no_error(df):
    res = df.mbal.reweight("age", target={"age": 28}, outcome="re78", fpc=1)
    assert res.bse["mean"] == 0 and fit(df, fpc=1).bse["ATT"] > 700


@pytest.mark.parametrize("rule", ["certainty", "adjust", "average"])
def test_a_stratum_of_one_unit(df, rule):
    df = numbered(df).assign(h=lambda d: np.where(d.cl == 0, 9, d.cl % 4))
    design = {"cluster": "cl", "design_strata": "h", "cov_type": "HC0", "delta": 1e9}
    with lenient():
        res = df.mbal.reweight(
            "age", target={"age": 28}, outcome="re78", lonely_psu=rule, **design
        )
    sums = ((df.re78 - df.re78.mean()) / len(df)).groupby([df.h, df.cl]).sum()
    others = (sums.groupby("h").var() * sums.groupby("h").size()).drop(9).sum()
    expected = {
        "certainty": others,
        "adjust": others + sums[9, 0] ** 2,
        "average": others * 5 / 4,
    }
    assert res.bse["mean"] ** 2 == pytest.approx(expected[rule])
    assert res.bootstrap(1000, seed=0).bse["mean"] == pytest.approx(res.bse["mean"], rel=0.08)
    with refused("only one in 9", "lonely_psu="):
        fit(df, cluster="cl", design_strata="h")
    with refused("rule for design_strata="):
        fit(df, lonely_psu=rule)
