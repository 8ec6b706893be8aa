"""What saves time on large data gives the numbers of the long way."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.inference.bootstrap import replicates
from mbpandas.inference.variance import constants
from tests.common import TOY, lenient, toy


def test_ample_rows_need_no_search_for_a_penalty(monkeypatch):
    frame, options = toy(rows=60_000), {"outcome": "y", "max_gmim": 1e-4}
    quick, sandwich = (frame.mbal.fit(TOY, **options, cov_type=c) for c in ("auto", "HC3"))
    assert_allclose(quick.bse, np.hypot(sandwich.bse, bias := quick.bias), rtol=2e-3)
    monkeypatch.setattr(constants, "AMPLE_PER_COLUMN", np.inf)
    assert_allclose(bias, frame.mbal.fit(TOY, **options).bias, atol=1e-3 * quick.bse.min())


def test_a_long_path_holds_the_fits_at_each_delta():
    frame = toy(rows=100_000)
    for row in frame.mbal.fit(TOY, outcome="y").path().iloc[1::2].itertuples():
        with lenient():
            res = frame.mbal.fit(TOY, outcome="y", delta=row.delta)
        assert_allclose(row.estimate, res.effect, rtol=1e-7)
        assert_allclose(row.se, res.bse.iloc[0], rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"method": "ipw", "estimand": e} for e in ("ATE", "ATT", "ATC", "ATO")]
    + [{"augment": True}],
    ids=str,
)
def test_batches_give_the_replicates_of_single_fits(monkeypatch, options):
    res = toy(rows=1000).mbal.fit(TOY, outcome="y", sample_weight="s", **options)
    together = res.bootstrap(20, seed=0).replicates
    for name in "_batches_suit", "_scores_suit":
        monkeypatch.setattr(replicates, name, lambda weighting: False)
    assert_allclose(together, res.bootstrap(20, seed=0).replicates, atol=replicates.TINY_GAP)


def test_threads_and_single_precision_change_nothing(monkeypatch):
    frame, figures = toy(rows=60_000, columns=15), []
    monkeypatch.setattr(mbpandas.utils.parallel, "THREADED_ROWS", 0)
    for threads, rows in ("3", 20_000), ("1", np.inf):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        monkeypatch.setattr(constants, "AMPLE_ROWS", rows)
        res = frame.mbal.fit("treat ~ . + x0:x1 + x2:x3", outcome="y")
        figures.append([res.params, res.bse])
    assert_allclose(*figures, rtol=1e-6)


@pytest.mark.parametrize(("switch", "shown"), [("1", False), ("True", False), ("0", True)])
def test_tqdms_own_switch_hides_every_bar(switch, shown, monkeypatch, capsys):
    monkeypatch.setenv("TQDM_DISABLE", switch)
    monkeypatch.setattr(mbpandas.utils.parallel, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    toy().mbal.fit(TOY, outcome="y").bootstrap(5, seed=0, progress=True)
    assert bool(capsys.readouterr().err) == shown


def test_a_slow_fit_shows_its_progress(monkeypatch, capsys):
    assert toy().mbal.fit(TOY, outcome="y").bse.all() and not capsys.readouterr().err
    monkeypatch.setattr(mbpandas.utils.parallel, "PATIENCE", 0)
    assert (
        toy().mbal.fit(TOY, outcome="y").bootstrap(5).bse.all() and not capsys.readouterr().err
    )
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert toy().mbal.fit(TOY, outcome="y").bse.all()
    assert {"Balancing:", "errors:"} <= set(capsys.readouterr().err.split())
