"""The pooled variance of an arm that has few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.few_cluster_designs import sites
from tests.common import kinds, lenient

ROWS = 20
NOTE = "same intraclass correlation"


def even_sites(treated_means, treated_sd=1.0):
    """Twelve untreated sites and some treated ones, all of one size."""
    rng = np.random.default_rng(0)
    means = np.append(rng.normal(size=12), treated_means)
    treat = np.arange(len(means)) >= 12
    noise = rng.normal(size=(len(means), ROWS))
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, ddof=1)[:, None]
    y = means[:, None] + noise * np.where(treat, treated_sd, 1)[:, None]
    cluster = np.arange(y.size) // ROWS
    frame = pd.DataFrame({"treat": 1 * treat[cluster], "y": y.ravel(), "cluster": cluster})
    return frame, means[:12].var(ddof=1)


def fit(frame, formula="treat ~ x0 + x1", **options):
    with lenient():
        return frame.mbal.fit(formula, outcome="y", cluster="cluster", **options)


def crude(frame, **options):
    return fit(
        frame.assign(x=np.arange(len(frame)) % 2), "treat ~ x", method="unadjusted", **options
    )


def has_note(results):
    return NOTE in " ".join(str(results.summary()).split())


def drawn(**shape):
    return sites(np.random.default_rng(0), **shape)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
@pytest.mark.parametrize("scale", [1, 3])
def test_even_sites_get_the_pooled_t_test_at_each_arms_scale(estimand, scale):
    frame, control_variance = even_sites([0, 0.2 * scale], scale)
    pooled = (11 * control_variance + np.var([0, 0.2], ddof=1)) / 12
    res = crude(frame, estimand=estimand)
    assert_allclose(res.bse.iloc[0] ** 2, control_variance / 12 + scale**2 * pooled / 2)
    assert 11 < res.df.iloc[0] <= 13
    assert has_note(res) and not res.cautions


def test_sites_that_differ_more_keep_their_own_variance_and_are_told():
    frame, control_variance = even_sites([0, 10])
    res = crude(frame)
    assert_allclose(res.bse.iloc[0] ** 2, control_variance / 12 + np.var([0, 10], ddof=1) / 2)
    assert res.df.iloc[0] < 2
    assert "few_clusters" in kinds(res)


def test_seven_sites_get_a_blend_and_ten_their_own_variance():
    for count, weight in (7, 0.4), (10, 1):
        means = np.linspace(0, 0.5, count)
        frame, control_variance = even_sites(means)
        own = means.var(ddof=1)
        pooled = (11 * control_variance + (count - 1) * own) / (10 + count)
        res = crude(frame)
        treated = (weight * own + (1 - weight) * pooled) / count
        assert_allclose(res.bse.iloc[0] ** 2, control_variance / 12 + treated)
        assert has_note(res) == (weight < 1)


def test_an_outcome_of_whole_sites_has_no_scale_to_pool_by():
    frame, control_variance = even_sites([0, 0.2], treated_sd=0)
    res = crude(frame)
    assert_allclose(res.bse.iloc[0] ** 2, control_variance / 12 + np.var([0, 0.2], ddof=1) / 2)
    assert not has_note(res)


def test_plain_sandwiches_and_sites_that_hold_both_arms_are_not_pooled():
    frame = drawn()
    plain = fit(frame, cov_type="HC0")
    assert "few_clusters" in kinds(plain) and not has_note(plain)
    assert not has_note(fit(frame.assign(cluster=np.arange(len(frame)) % 4)))


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_models_are_pooled_as_the_fit_is(estimand):
    frame = drawn().assign(time=lambda d: np.exp(d.y), event=1)
    res = fit(frame, estimand=estimand)
    model = res.regress("y ~ treat", frame)
    assert_allclose(model.bse["treat"], res.bse.iloc[0], rtol=1e-3)
    assert has_note(model) and has_note(res.survival("time", "event", data=frame))


def test_a_sum_of_coefficients_keeps_the_variance_between_sites():
    frame = even_sites([0, 0.2])[0].assign(g=lambda d: d.index % 2, h=lambda d: 1 - d.g)
    res = crude(frame)
    cov = res.regress("y ~ treat * g", frame).cov_params()
    names = ["treat", "treat:g"]
    direct = res.regress("y ~ treat * h", frame).bse["treat"]
    assert_allclose(np.sqrt(cov.loc[names, names].sum().sum()), direct, rtol=0.2)


@pytest.mark.parametrize(
    "shape, options", [({}, {"estimand": "ATT"}), ({"count": 10, "treated": 3}, {})]
)
def test_dask_agrees(shape, options):
    dd = pytest.importorskip("dask.dataframe")
    frame = drawn(**shape).sample(frac=1, random_state=0, ignore_index=True)
    expected, res = fit(frame, **options), fit(dd.from_pandas(frame, npartitions=2), **options)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-6)
    assert_allclose(res.df, expected.df, rtol=1e-3)
    assert has_note(res)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_a_models_effects_are_pooled_as_the_fit_is(estimand):
    frame = sites(np.random.default_rng(0), count=14, treated=2)
    with lenient():
        res = frame.mbal.fit(
            frame.attrs["formula"], outcome="y", cluster="cluster", estimand=estimand
        )
    effects = res.regress("y ~ treat", frame).effects()
    assert_allclose(effects.bse, res.bse, rtol=1e-4)
    assert_allclose(effects.df, res.df, rtol=0.02)
