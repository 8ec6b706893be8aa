"""RCAL, ARB, hdCBPS, energy and Sobolev balancing, against their own problems."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import bernoulli, comb, expit

from mbpandas.datasets import load_lalonde, simulate
from mbpandas.weighting.methods import hdcbps, rkhs
from mbpandas.weighting.outcome_lasso import fit_lasso
from tests.common import TOY, lenient, refused, toy
from tests.weighting.optimum import on_simplex, optimum, standardised

NEW = ["rcal", "arb", "hdcbps", "rkhs", "energy"]
WIDE = simulate("F", n=120, p=150, seed=0)
SMALL = toy(rows=40, shift=0.5)


def weigh(method, frame=SMALL, formula=None, **options):
    with lenient():
        formula = formula or frame.attrs.get("formula", TOY)
        return frame.mbal.fit(formula, **{"outcome": "y", "method": method} | options)


def assert_l1_optimal(gradient, slopes, penalty):
    assert np.abs(gradient).max() <= penalty + 1e-7
    assert_allclose(gradient[slopes != 0], -penalty * np.sign(slopes[slopes != 0]), atol=1e-7)


@pytest.mark.parametrize("frame", [toy(rows=300, shift=0.6), WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_rcal_minimises_the_penalised_calibration_loss(frame, estimand):
    res, z = weigh("rcal", frame, estimand=estimand), standardised(frame, estimand)
    own, found = (frame.treat == 0).to_numpy(), res._fit.weighting.solution[0]
    p = res.weights[own].to_numpy()
    log_odds = np.log(p * len(frame) - 1 if estimand == "ATE" else p)
    assert found.theta.any() and np.ptp(log_odds - z[own] @ found.theta) < 1e-9
    assert_l1_optimal(p @ z[own], found.theta, found.tolerance)


@pytest.mark.parametrize("method", ["rcal", "arb", "hdcbps"])
def test_the_estimate_is_a_prediction_plus_weighted_residuals(method):
    res, own = weigh(method, WIDE, augment=True), (WIDE.treat == 1).to_numpy()
    z, y, p = standardised(WIDE)[own], WIDE.y[own].to_numpy(), res.weights[own].to_numpy()
    weighting = res._fit.weighting
    lasso = fit_lasso(weighting.problem, 1, y, weighting.solution[1].lasso)
    shares = p * len(WIDE) - 1 if method == "rcal" else np.ones(len(p))
    shares, left = shares / shares.sum(), y - z @ lasso.slope
    gradient = lasso.ridge * lasso.slope - (shares * (left - shares @ left)) @ z
    assert lasso.slope.any()
    assert_l1_optimal(gradient, lasso.slope, lasso.penalty)
    assert_allclose(lasso.ridge * y.std() / lasso.penalty, (method == "arb") / 9)
    assert_allclose(res.params["POM1"], p @ left)


def test_rcal_takes_its_own_bias_off():
    plain = weigh("rcal", WIDE)
    assert_allclose(plain.params - plain.bias, weigh("rcal", WIDE, augment=True).params)


@pytest.mark.parametrize("frame", [SMALL, toy(rows=40, columns=30)], ids=["narrow", "wide"])
def test_arb_trades_the_largest_gap_against_the_weights(frame):
    own = (frame.treat == 0).to_numpy()
    z = standardised(frame)[own]
    best = optimum(
        lambda v: v @ v,
        np.append(np.full(20, 0.05), 1),
        [(0, None)] * 21,
        [lambda v: v[:-1].sum() - 1],
        [lambda v: v[-1] - v[:-1] @ z, lambda v: v[-1] + v[:-1] @ z],
    )
    assert_allclose(weigh("arb", frame, "treat ~ . - s - g").weights[own], best[:-1], atol=1e-6)


def test_hdcbps_recalibrates_a_logistic_lasso_on_the_outcomes_columns():
    frame = toy(rows=400, columns=12).assign(y=lambda d: 3 * d.x0 + d.s)
    res, z = weigh("hdcbps", frame, "treat ~ . - s - g"), standardised(frame)
    problem, own = res._fit.weighting.problem, (frame.treat == 0).to_numpy()
    first = hdcbps.lasso_log_odds(problem, 0, *problem.other_target(0))[0]
    start = minimize(
        lambda a: np.mean(np.logaddexp(0, a + z @ first) - a * ~own), 0, tol=1e-12
    ).x
    gradient = (expit(start + z @ first) - ~own) @ z / 400
    assert_l1_optimal(gradient, first, np.abs(gradient).max())
    found, p = res._fit.weighting.solution[0], res.weights[own].to_numpy()
    others = np.setdiff1d(np.arange(12), found.selected)
    assert "x0" in res.selected_columns[0] and others.size and first[others].any()
    assert_allclose(p @ z[own][:, found.selected], 0, atol=1e-8)
    assert_allclose(found.theta[others], first[others])
    assert np.ptp(np.log(400 * p - 1) - z[own] @ found.theta) < 1e-9
    assert_allclose(res.params["POM0"], p @ frame.y[own])


def energy_distance(frame, own, target):
    x = frame.filter(regex="^x")
    z, theirs = (
        ((rows - x.mean()) / x.std(ddof=0)).to_numpy() for rows in (x[own], target[x.columns])
    )
    near, within, rest = (
        cdist(z, theirs).mean(axis=1),
        cdist(z, z),
        cdist(theirs, theirs).mean(),
    )
    return lambda p: 2 * p @ near - p @ within @ p - rest


@pytest.mark.parametrize(
    ("options", "target"),
    [
        ({}, SMALL),
        ({"estimand": "ATT"}, SMALL[SMALL.treat == 1]),
        ({"target": toy(3, 15)}, toy(3, 15)),
    ],
    ids=["ATE", "ATT", "frame"],
)
def test_energy_weights_have_the_least_energy_distance(options, target):
    own = SMALL.treat == 0
    distance = energy_distance(SMALL, own, target)
    best = on_simplex(lambda p: distance(p) + 1e-4 * p @ p, 20)
    found = weigh("energy", **options).weights[own].to_numpy()
    assert_allclose(found, best, atol=1e-6)
    assert distance(found) < distance(on_simplex(distance, 20)) + 1e-7


def test_landmarks_leave_little_of_the_energy_distance():
    frame = toy(rows=1200, shift=0.5)
    own = frame.treat == 0
    distance = energy_distance(frame, own, frame)
    exact, rough = (weigh("energy", frame, n_landmarks=m) for m in (None, 150))
    assert exact.converged and rough.converged
    left = distance(rough.weights[own].to_numpy()) - distance(exact.weights[own].to_numpy())
    assert 0 < left < 0.02 * distance(np.full(600, 1 / 600))


@pytest.mark.parametrize("smoothness", [1e-2, 1e-3, 1e-5])
def test_rkhs_minimises_the_largest_eigenvalue(smoothness):
    def scaled(order, t):  # Bernoulli's polynomial over the order's factorial.
        terms = (comb(order, k) * bernoulli(4)[k] * t ** (order - k) for k in range(order + 1))
        return sum(terms) / np.prod(np.arange(1, order + 1))

    frame = toy(rows=30, columns=2, shift=0.5)
    x, own = frame.filter(regex="^x"), (frame.treat == 0).to_numpy()
    gram = 1
    for s in ((x - x.min()) / (x.max() - x.min())).to_numpy().T:
        lines = sum(np.outer(scaled(k, s), scaled(k, s)) for k in (1, 2))
        gram = gram * (1 + lines - scaled(4, np.abs(s[:, None] - s)))
    values, axes = np.linalg.eigh(gram)
    penalties = smoothness * values[-1] / values

    def gaps(w):
        return (w @ axes[own] - axes.sum(axis=0)) / np.sqrt(30)

    def objective(w):
        top = np.linalg.eigvalsh(np.outer(gaps(w), gaps(w)) - np.diag(penalties))[-1]
        return top / smoothness + 0.01 * w @ w / 30

    # The eigenvalue is at most σ just if Σ b² / (σ + D) ≤ 1, which is smooth.
    best = optimum(
        lambda v: v[-1] + 0.01 * v[:-1] @ v[:-1] / 30,
        np.append(np.full(15, 2.0), 1 / smoothness),
        [(1, None)] * 15 + [(-1 + 1e-9, None)],
        positive=[lambda v: 1 - np.sum(gaps(v[:-1]) ** 2 / (smoothness * v[-1] + penalties))],
    )[:-1]
    point = rkhs.solve_at(
        weigh("rkhs", frame, "treat ~ x0 + x1")._fit.weighting.problem, 0, smoothness
    )[1]
    assert point.weights.min() >= 1 - 1e-12
    assert_allclose(objective(point.weights), objective(best), rtol=1e-6, atol=1e-6)
    assert_allclose(point.weights / point.weights.sum(), best / best.sum(), atol=1e-5)


def test_calibration_by_exponential_tilting_is_entropy_balancing():
    """Chan, Yam and Zhang maximise the mean of T ρ(λ'u) - λ'u, with ρ(v) = -exp(-v)."""
    frame = toy(rows=200)
    u, own = np.column_stack([np.ones(200), frame.filter(regex="^x")]), frame.treat == 1
    found = minimize(
        lambda v: np.mean(own * np.exp(-u @ v) + u @ v), np.zeros(4), jac="3-point", tol=1e-12
    )
    assert_allclose(
        weigh("ebal", frame).weights[own], np.exp(-u[own] @ found.x) / 200, rtol=1e-6
    )


@pytest.mark.parametrize("method", ["arb", "hdcbps"])
def test_a_method_that_reads_the_outcome_needs_it_refits_and_says_so(method):
    with refused(f"method={method!r} needs outcome="):
        weigh(method, outcome=None)
    res, other = weigh(method, WIDE), WIDE.assign(y=WIDE.x9 + WIDE.x2**2)
    with lenient():
        assert_allclose(res.estimate(other.y).params, weigh(method, other).params)
        later = res.regress("x9 ~ treat", WIDE).summary()
    for summary in res.summary(), later:
        assert any("read the outcome y" in note for note in summary.notes)


@pytest.mark.parametrize("method", NEW)
@pytest.mark.parametrize(
    "options",
    [
        {"by": "g", "cluster": "k"},
        {"outcome": "I(y > 2)"},
        {"target": toy(5, 50)},
        {"formula": "C(three) ~ x0 + C(k % 3)"},
        {"target": toy(rows=150).g == 1, "sample_weight": "s", "cov_type": "conditional"},
    ],
    ids=["strata", "risk", "frame", "arms", "subgroup"],
)
@pytest.mark.slow
def test_each_works_with_the_rest(method, options):
    frame = toy(rows=150).assign(k=lambda d: d.index % 25, three=lambda d: d.index % 3)
    res, usual = (weigh(m, frame, **options) for m in (method, "mb"))
    assert res.converged
    # The interval allows for the imbalance that a method leaves, and augmenting narrows it.
    assert (abs(res.params - usual.params) < 2 * res.bse).all()
    augmented = weigh(method, frame, augment=True, **options)
    assert (abs(augmented.params - usual.params) < 1.5 * usual.bse).all()
    assert_allclose(np.log(augmented.bse / usual.bse), 0, atol=0.8)
    with lenient():
        assert res.bootstrap(4, seed=0).n_failed == 0
    assert "nan" not in str(res.summary()).split()


def test_they_have_rows_in_compare_but_not_by_default():
    table = SMALL.mbal.compare(TOY, outcome="y", methods=NEW)
    assert_allclose(table.estimate, [weigh(method).effect for method in NEW])
    assert not set(NEW) & set(SMALL.mbal.compare(TOY, outcome="y").index)


@pytest.mark.parametrize("method", ["hdcbps", "rkhs", "energy"])
def test_a_target_of_means_is_refused_where_rows_are_needed(method):
    with refused("needs the target's rows"):
        weigh(method, target={"x0": 0, "x1": 0, "x2": 0})


@pytest.mark.parametrize("method", ["rcal", "arb", "hdcbps"])
def test_a_missing_extra_is_named(monkeypatch, method):
    monkeypatch.setitem(sys.modules, "sklearn.linear_model", None)
    with refused("scikit-learn", "'lasso' extra"):
        weigh(method)
    assert weigh("rcal", outcome=None).converged


@pytest.mark.parametrize("first", range(4))
def test_rkhs_converges_where_weights_have_no_floor(first):
    frame = load_lalonde().iloc[first::4].rename(columns={"re78": "y"})
    res = weigh("rkhs", frame, "treat ~ .", estimand="ATT")
    assert res.converged and res.mim < res.md / 2
    marked = weigh("rkhs", frame, "treat ~ .", target=frame.treat == 1)
    assert marked.converged
    assert_allclose(marked.weights, res.weights, atol=1e-9)


@pytest.mark.parametrize("method", ["kernel", *NEW])
@pytest.mark.slow
def test_copies_of_rows_are_pointed_out_but_ties_by_chance_are_not(method):
    def told(frame, **options):
        return "copied_rows" in [c.kind for c in weigh(method, frame, **options).cautions]

    frame = toy(rows=300).assign(n=2)
    assert told(frame, freq_weight="n") and told(frame.loc[frame.index.repeat(2)])
    assert not told(frame, sample_weight="n")
    coarse = frame.assign(**{x: 1.0 * (frame[x] > 0) for x in ("x0", "x1", "x2")})
    assert not told(coarse)
    for share in 0.5, 0.03:
        assert not told(coarse.assign(y=1 * (frame.y > frame.y.quantile(1 - share))))


@pytest.mark.parametrize("method", ["arb", "hdcbps"])
def test_a_method_that_is_always_augmented_offers_only_what_it_takes(method):
    frame = toy(rows=600).assign(y=lambda d: d.y + 3 * d.x0**2)
    res = weigh(method, frame.assign(treat=1 * (frame.treat + (frame.x0.abs() > 1.5) > 0)))
    (found,) = (c for c in res.cautions if c.kind == "omitted_terms")
    assert found.remedy.startswith("Add them to the formula")
    with refused("always augmented"):
        res.estimate(frame.y, augment=False)


@pytest.mark.parametrize(
    ("tight", "phrase", "loose"),
    [
        ({"max_weight": 0.0175}, "a larger max_weight=", {"max_weight": 0.03}),
        ({"min_ess": 58}, "a smaller min_ess=", {"min_ess": 40}),
    ],
)
def test_replicates_that_miss_a_limit_name_it(tight, phrase, loose):
    with lenient():
        failing, sound = (weigh("mb", toy(), **o).bootstrap(30, seed=0) for o in (tight, loose))
    assert any(phrase in caution.remedy for caution in failing.cautions)
    assert sound.n_failed == 0
