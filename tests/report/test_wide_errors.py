"""The note that compares a large default standard error with the plain sandwich's."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import mbpandas
from benchmarks import interval_designs as designs
from benchmarks.panel_designs import NAMES
from benchmarks.state_panel_designs import states
from mbpandas.datasets import simulate
from mbpandas.fitting import wide_errors
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.wide_errors import wide_error
from tests.common import TOY, lenient, toy

ATT = {"estimand": "ATT"}
C = simulate("C", seed=0)


def draw(design, *arguments, seed=0):
    return design(np.random.default_rng(seed), *arguments)


def fit(frame, **options):
    return frame.mbal.fit(frame.attrs["formula"], outcome="y", **options)


def note(results):
    return next((text for text in results.summary().notes if "cov_type='HC0'" in text), None)


def assert_gives_the_plain_error(analyse):
    """Check the note's two figures against the results of the two calls."""
    with lenient():
        default, plain = analyse(), analyse(cov_type="HC0")
        words = note(default).split()
    name = " ".join(words[4 : words.index("is")])
    j = list(default._estimates.names).index(name)
    figures = [float(words[words.index(word) + 1][:-1]) for word in ("is", "gives")]
    expected = [default.bse.iloc[j], plain.bse.iloc[j]]
    np.testing.assert_allclose(figures, expected, atol=1e-3 * expected[0])
    assert expected[0] > 1.25 * expected[1]


@pytest.mark.parametrize(
    ("frame", "options", "kinds"),
    [
        (C, {}, ["bias", "heavy_rows"]),
        (draw(designs.one_row_level), ATT, ["heavy_rows"]),
        (toy(rows=600, shift=1), {"delta": 100}, ["bias"]),
        (draw(designs.wide_trial, 30), {}, ["many_columns"]),
        (draw(designs.cluster_level, 20), {"cluster": "cluster"}, ["few_clusters"]),
        (draw(designs.rare_outcome, seed=1), ATT, ["few_events"]),
        (draw(designs.few_treated, 2), ATT, ["few_rows"]),
    ],
)
def test_a_fit_has_the_plain_figure_and_its_reason(frame, options, kinds):
    formula = frame.attrs.get("formula", TOY)
    with lenient():
        default = frame.mbal.fit(formula, outcome="y", **options)
        plain = frame.mbal.fit(formula, outcome="y", cov_type="HC0", **options)
    wide = wide_error([default._source])
    assert wide.plain_error == pytest.approx(plain.bse[wide.name])
    assert wide.error == default.bse[wide.name]
    assert [reason.kind for reason in wide.reasons] == kinds
    assert wide_error([plain._source]) is None


def test_the_heavy_rows_are_counted_alike_by_pandas_and_dask():
    frame = draw(designs.one_row_level)
    with lenient(), dask.config.set(scheduler="synchronous"):
        lazy = dd.from_pandas(frame, npartitions=2).mbal.fit("treat ~ .", outcome="y", **ATT)
        text = note(fit(frame, **ATT))
        assert note(lazy) == text
    assert "in the arm treat = 0, 1 of 1,000 rows carries 20% of the weight" in text


FOLLOWED = draw(designs.followed, "C")
DOSED = toy(rows=40, columns=5).assign(a=lambda d: d.x0 + d.x4)
LATER = {
    "model": lambda **options: fit(C, **options).regress("y ~ treat", C).effects(),
    "survival": lambda **options: (
        fit(FOLLOWED, **options).survival(FOLLOWED.time, FOLLOWED.event).rmst(1)
    ),
    "dose": lambda **options: DOSED.mbal.dose("a ~ x0 + x1 + x2 + x3", outcome="y", **options),
    "panel": lambda **options: draw(states, (1,), 10).mbal.did("first ~ 1", **NAMES, **options),
    "pooled": lambda **options: mbpandas.pool(
        [fit(frame, **options) for frame in (C, C.assign(y=C.y + C.x1))]
    ),
}


@pytest.mark.parametrize("name", LATER)
def test_a_later_analysis_has_the_plain_figure(name):
    assert_gives_the_plain_error(LATER[name])


def test_pooled_bootstraps_have_no_such_note():
    with lenient():
        boots = [fit(C).bootstrap(4, seed=seed, n_jobs=1) for seed in (0, 1)]
        assert note(mbpandas.pool(boots)) is None


def test_a_large_fit_computes_the_plain_sandwich_only_if_it_could_matter(monkeypatch):
    monkeypatch.setattr(wide_errors, "MANY_ROWS", 1000)
    frame = toy(rows=1000)
    with lenient():
        assert wide_error([frame.mbal.fit(TOY, outcome="y", delta=1000)._source])
        assert wide_error([fit(draw(designs.one_row_level), **ATT)._source])
    monkeypatch.delattr(Fit, "with_plain_sandwich")
    assert note(frame.mbal.fit(TOY, outcome="y")) is None
