"""The skewness of an estimate, and when it gets a caution or a note."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import skew

from benchmarks.tail_designs import rare_events
from mbpandas.fitting.cautions.skewness import fit_skew
from tests.common import kinds, lenient

TAIL = np.random.default_rng(0).exponential(size=1000)
SPREAD = np.quantile(TAIL, np.linspace(0.02, 0.995, 10))


def fitted(treated, controls=TAIL, **options):
    treat = np.repeat([0, 1], [len(controls), len(treated)])
    frame = pd.DataFrame({"treat": treat, "y": np.append(controls, treated)})
    # Each row appears at both values of x, which therefore explains nothing.
    frame = pd.concat([frame.assign(x=0), frame.assign(x=1)], ignore_index=True)
    return frame, frame.mbal.fit("treat ~ x", **options)


def test_the_figures_follow_their_formulas():
    frame, res = fitted(SPREAD, outcome="y")
    residuals = frame.y - frame.groupby("treat").y.transform("mean")
    squares, cubes = 1 / 20 + 1 / 2000, 1 / 20**2 - 1 / 2000**2
    found = fit_skew(res._fit)
    assert found.skewness == pytest.approx(skew(residuals) * cubes / squares**1.5)
    assert found.shortfall == pytest.approx(np.std(residuals) * squares**0.5 / res.bse["ATE"])


def test_an_arm_that_shows_the_tail_gets_a_note_and_no_caution():
    frame, res = fitted(SPREAD, outcome="y")
    assert not res.cautions and not res.regress("y ~ treat", frame).cautions
    assert any("long tail skews" in note for note in res.summary().notes)


def test_an_arm_that_lacks_the_tail_is_told_once_in_a_fit_and_in_a_model():
    for options in {"outcome": "y"}, {}:
        frame, res = fitted(SPREAD.clip(max=1.5), **options)
        model = res.regress("y ~ treat", frame)
        assert kinds(res) == ["skewed_outcome"] * len(options)
        assert kinds(model) == kinds(model.effects()) == ["skewed_outcome"]


def test_the_skews_of_equal_arms_cancel():
    frame, res = fitted(TAIL[:30] ** 3, TAIL[30:60] ** 3, outcome="y")
    assert fit_skew(res._fit) is None
    assert not res.regress("y ~ treat", frame).cautions


@pytest.mark.parametrize(("risk", "flip", "told"), [(0.03, 0, 1), (0.03, 1, 1), (0.3, 0, 0)])
def test_a_bootstrap_of_few_events_is_told(risk, flip, told):
    frame = rare_events(np.random.default_rng(0), risk).assign(y=lambda d: abs(d.y - flip))
    with lenient():
        res = frame.mbal.fit("treat ~ x0", outcome="y", estimand="ATT")
        effects = res.regress("y ~ treat", frame, family="binomial").effects()
        for results in res, effects:
            boot = results.bootstrap(3, kind="fractional", seed=0, n_jobs=1)
            assert kinds(boot).count("few_events") == told


def test_a_single_sample_that_is_too_small_to_show_its_tail_is_told():
    frame = pd.DataFrame({"y": np.exp(TAIL[:100]), "x": np.arange(100) % 2})
    res = frame.mbal.reweight("x", outcome="y", target={"x": 0.5})
    assert fit_skew(res._fit).shortfall < 1.2
    assert kinds(res) == ["skewed_outcome"]
