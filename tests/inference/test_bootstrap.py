import tracemalloc

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mbpandas
from mbpandas.datasets import simulate
from mbpandas.inference.bootstrap.draws import draw, plan_of
from mbpandas.inference.bootstrap.replicates import Job, means_for_counts
from tests.common import TOY, fit, lenient, refused, toy, warned


def job_of(res, kind="pairs"):
    return Job(res._fit.weighting, res._fit.response, plan_of(res._fit.design.sample, kind))


def counts_of(res, size, kind="pairs"):
    return draw(np.random.default_rng(0), size, job_of(res, kind).plan, res._fit.weighting)


@pytest.mark.parametrize("kind", ["pairs", "fractional"])
@pytest.mark.parametrize(
    "options",
    [
        {"delta": 0},
        {"delta": 0, "estimand": "ATT", "metric": "full"},
        {"delta": 0, "by": "g", "estimand": "ATC"},
        {"delta": 0, "loss": "quadratic"},
        {"delta": 0, "target": toy(rows=300).g == 1},
        {"method": "ipw"},
        {"method": "cbps"},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_replicate_is_a_fit_with_other_sampling_weights(kind, options):
    frame = toy(rows=300)
    with lenient():
        res = frame.mbal.fit(TOY, outcome="y", sample_weight="s", **options)
        counts, target_counts = counts_of(res, 4, kind)
        for drawn, means in zip(
            counts, means_for_counts(job_of(res), counts, target_counts), strict=True
        ):
            weights = frame.s * drawn[np.argsort(res._fit.design.rows)]
            again = frame.mbal.fit(TOY, outcome="y", sample_weight=weights, **options)
            assert_allclose(means, again.params.iloc[1:], rtol=1e-6)


@pytest.mark.parametrize("augment", [False, True])
@pytest.mark.parametrize(("rows", "columns", "shift"), [(200, 10, 1.2), (20_000, 15, 0.2)])
def test_batches_agree_with_the_solver(monkeypatch, augment, rows, columns, shift):
    with lenient():
        res = toy(0, rows, columns, shift=shift).mbal.fit(
            "treat ~ . - g", outcome="y", sample_weight="s", augment=augment
        )
    counts = counts_of(res, 12)
    together = means_for_counts(job_of(res), *counts)
    monkeypatch.setattr("mbpandas.weighting.solver.batch.suits", lambda *_: False)
    assert_allclose(together, means_for_counts(job_of(res), *counts), rtol=1e-5, atol=1e-6)


def test_standard_errors_agree_with_the_analytic_ones(clean):
    for kind in "pairs", "fractional":
        assert_allclose(clean.bootstrap(2000, kind=kind, seed=0).bse, clean.bse, rtol=0.08)


def test_clusters_are_drawn_whole(df):
    tripled = df.loc[df.index.repeat(3)].rename_axis("person").reset_index()
    res = fit(tripled, cluster="person")
    assert_allclose(res.bootstrap(1000, seed=0).bse, fit(df).bse, rtol=0.1)
    counts = counts_of(res, 3)[0]
    assert_array_equal(counts[:, ::3], counts[:, 1::3])


def test_a_target_frame_is_resampled_too():
    frame, target = toy(rows=2000), toy(1, rows=30)
    res = frame.mbal.fit(TOY, outcome="y", target=target)
    assert_allclose(res.bootstrap(500, seed=0).bse, res.bse, rtol=0.2)


def test_no_draw_empties_an_arm():
    frame = toy(rows=40).assign(treat=[1, 1] + [0] * 38)
    with lenient():
        res = frame.mbal.fit("treat ~ x0", outcome="y")
    assert counts_of(res, 500)[0][:, -2:].sum(axis=1).min() >= 1
    assert res.bootstrap(200, seed=0).n_failed == 0


def test_intervals_follow_their_definitions(clean):
    boot = clean.bootstrap(2000, seed=1)
    values, effect = boot.replicates["ATT"], clean.effect
    quantiles = np.quantile(values, [0.05, 0.95])
    assert_allclose(
        boot.conf_int(0.1).loc["ATT"], stats.norm.interval(0.9, effect, values.std())
    )
    assert_allclose(boot.conf_int(0.1, "percentile").loc["ATT"], quantiles)
    assert_allclose(boot.conf_int(0.1, "basic").loc["ATT"], 2 * effect - quantiles[::-1])


def test_bca_agrees_with_scipy_for_a_plain_mean(df):
    boot = fit(df).bootstrap(999, seed=0)
    theirs = stats.bootstrap(
        (df.re78[df.treat == 1].to_numpy(),), np.mean, n_resamples=2, method="percentile"
    )
    theirs.bootstrap_distribution = boot.replicates["POM1"].to_numpy()
    expected = stats.bootstrap(
        (df.re78[df.treat == 1].to_numpy(),), np.mean, n_resamples=0, bootstrap_result=theirs
    )
    assert_allclose(
        boot.conf_int(method="bca").loc["POM1"], expected.confidence_interval, rtol=1e-6
    )


def test_shifted_replicates_warn_for_percentile_intervals():
    frame = simulate("C", seed=0)
    with lenient():
        boot = frame.mbal.fit("treat ~ .", outcome="y").bootstrap(300, seed=0)
    assert boot.n_failed == 0 and np.isfinite(boot.conf_int()).all().all()
    with warned(mbpandas.BalanceWarning, "shifted", "method='normal'"):
        boot.conf_int(method="percentile")
    assert "shifted" in str(boot.summary())


def test_failed_replicates_are_counted(df):
    with warned(mbpandas.BalanceWarning, "had no solution"):
        boot = fit(df, estimand="ATC", method="ebal").bootstrap(100, seed=0)
    assert 0 < boot.n_failed == 100 - len(boot.replicates)
    assert f"{boot.n_failed} of 100" in str(boot.summary())


@pytest.mark.parametrize("options", [{}, {"loss": "quadratic"}], ids=str)
@pytest.mark.slow
def test_a_seed_gives_the_same_replicates_for_any_n_jobs(df, options):
    res, reps = fit(df, **options), 45 if options else 600
    serial = res.bootstrap(reps, seed=3).replicates
    assert_allclose(res.bootstrap(reps, seed=3, n_jobs=2).replicates, serial, rtol=1e-10)
    assert not np.allclose(res.bootstrap(reps, seed=4).replicates, serial)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_replicates():
    res, peaks = toy(rows=20_000).mbal.fit(TOY, outcome="y"), []
    for reps in 200, 1000:
        tracemalloc.start()
        res.bootstrap(reps, seed=0, progress=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_progress_bar(clean, capsys):
    clean.bootstrap(20, progress=False)
    assert capsys.readouterr().err == ""
    clean.bootstrap(20, progress=True)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [{"reps": 1}, {"kind": "wild"}, {"seed": -1}, {"n_jobs": 0}], ids=str
)
def test_bad_arguments(clean, options):
    with refused(f"{next(iter(options))}="):
        clean.bootstrap(**options)


# Dask leaves sockets for the garbage collector.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_numbers_and_gets_the_data_once(clean, monkeypatch):
    from distributed import Client, LocalCluster

    serial = clean.bootstrap(2000, seed=0).replicates
    study = mbpandas.monte_carlo("A", 30, seed=0, progress=False).runs
    sent = []
    monkeypatch.setattr(
        Job, "__getstate__", lambda job: sent.append(1) or vars(job), raising=False
    )
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            spread = clean.bootstrap(2000, seed=0, progress=False).replicates
            spread_study = mbpandas.monte_carlo("A", 30, seed=0, progress=False).runs
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) >= 2
    assert 1 <= len(sent) <= 2  # of 8 batches
    assert_allclose(spread, serial, rtol=1e-10)
    assert_allclose(spread_study["estimate"], study["estimate"], rtol=1e-10)
