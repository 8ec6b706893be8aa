"""Regressions and survival under every kind of fit: derivatives, reports and bootstraps."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from statsmodels.iolib.summary2 import summary_col

import mbpandas
from mbpandas.weighting import problem
from mbpandas.weighting.methods import mb
from mbpandas.weighting.methods.catalogue import METHODS
from tests.common import TOY, lenient, toy

STEP = 1e-6
OUTSIDE = toy(9, rows=16)


def followed(**options):
    frame = toy(**options)
    rng = np.random.default_rng(1)
    time = np.ceil(8 * rng.exponential(np.exp(frame.y / 8)))
    won = rng.logistic(size=len(frame)) < frame.y / 4
    return frame.assign(time=time, event=rng.random(len(frame)) < 0.8, won=won)


def statistics(frame, **options):
    with lenient():
        res = frame.mbal.fit(TOY, sample_weight="s", **options)
    model = res.regress("won ~ C(treat) * x0 + x1", frame, family="binomial")
    times = res.survival(frame.time, frame.event, ties="efron")
    return [model, model.effects(), times.cox("x0"), times.at(5), times.rmst(8)]


def derivatives(frame, analyse):
    def nudged(row, step):
        found = analyse(frame.assign(s=frame.s * np.exp(step * (frame.index == row))))
        return np.concatenate([own.params for own in found])

    at_start = nudged(0, 0)
    return np.array([(nudged(i, STEP) - at_start) / STEP for i in frame.index])


@pytest.mark.parametrize(
    ("arms", "options"),
    [
        (2, {"delta": 0, "by": "g", "estimand": "ATT"}),
        (2, {"delta": 0, "target": OUTSIDE}),
        (2, {"method": "ipw", "estimand": "ATO"}),
        (3, {"method": "ipw"}),
    ],
    ids=["strata", "target", "overlap", "three arms"],
)
@pytest.mark.slow
def test_hc0_is_the_sum_of_squared_derivatives(arms, options):
    frame, options = followed(rows=66, arms=arms, shift=0.1), options | {"cov_type": "HC0"}
    terms = derivatives(frame, lambda f: statistics(f, **options))
    if "target" in options:
        theirs = derivatives(OUTSIDE, lambda t: statistics(frame, **options | {"target": t}))
        terms = np.vstack([terms, theirs])
    errors = np.concatenate([own.bse for own in statistics(frame, **options)])
    assert_allclose(errors, np.linalg.norm(terms, axis=0), rtol=1e-4)


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.slow
def test_derivatives_under_inexact_balance(monkeypatch, by):
    """The sandwich takes the metric, and λ in gap = -λθ, as fixed. So here they are."""

    def at_one_ridge(dual, settings, name, start):
        def solved(log_delta):
            return balance(dual, problem.Settings(deltas=(np.exp(log_delta),)), name)

        def excess(log_delta):
            found = solved(log_delta).sensitivity
            return np.log(found.ridge / 0.5) if found else 99

        return solved(brentq(excess, -12, 8, xtol=1e-11))

    balance = mb.balance
    monkeypatch.setattr(mb, "balance", at_one_ridge)
    monkeypatch.setattr(problem, "diagonal_root", lambda means, variances: np.ones(3))
    frame, options = (
        followed(rows=50, shift=0.6),
        {"by": by, "estimand": "ATT", "cov_type": "HC0"},
    )
    terms = derivatives(frame, lambda f: statistics(f, **options))
    with lenient():
        assert frame.mbal.fit(TOY, sample_weight="s", **options).gmim > 0.02
    errors = np.concatenate([own.bse for own in statistics(frame, **options)])
    assert_allclose(errors, np.linalg.norm(terms, axis=0), rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS),
        {"by": "g", "estimand": "ATC"},
        {"target": {"x0": 0.1, "x1": 0.2, "x2": 0.0}},
        {"cluster": np.arange(600) % 60, "design_strata": np.arange(600) % 4},
        {"outcome": "y", "search": True},
    ],
    ids=lambda options: options.get("method", " ".join(options)),
)
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_default(options):
    method = METHODS[options.get("method", "mb")]
    options = options | {"n_landmarks": 10} if method.expand else options
    options = options | {"outcome": "y"} if method.reads_outcome else options
    # A lasso's replicates are slow, and the second estimate adds nothing that is its own.
    for found in statistics(followed(rows=600), **options)[1 : 2 if method.lasso else None : 3]:
        assert_allclose(found.bootstrap(80, seed=0).bse, found.bse, rtol=0.3)


@pytest.mark.parametrize("arms", [2, 3])
def test_every_result_reports_exports_and_pickles(arms):
    frame = followed(rows=300, arms=arms)
    before, each = frame.copy(), statistics(frame)
    res = frame.mbal.fit(TOY, outcome="won")
    each += [mbpandas.pool([res, res]), each[2].bootstrap(20, seed=0)]
    for own in each:
        rejected = own.conf_int().prod(axis=1) > 0
        assert rejected.equals(own.pvalues < 0.05) and own.params.index[0] in str(
            summary_col([own])
        )
    drawn = [
        res.survival(frame.time, frame.event),
        *([res.sensitivity(benchmark="x0")] if arms == 2 else []),
    ]
    for own in *each, *drawn, res.regress("y ~ C(treat) * g", frame).effects(by="g"):
        summary = pickle.loads(pickle.dumps(own)).summary()
        for export in "text", "html", "latex", "markdown", "csv":
            assert summary.title.split()[0] in getattr(summary, f"as_{export}")()
        assert "nan" not in str(summary).split() and type(own).__name__ in repr(own)
    for own in drawn:
        assert own.plot().axes[0].lines
    pyplot.close("all")
    assert frame.equals(before)
