"""Influence functions against finite differences, and against the formulas written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas.inference.augmentation.correction import PENALTIES
from tests.common import TOY, lenient, toy

STEP = 1e-6
OUTSIDE = toy(9, rows=25)
CASES = {
    "ATE": {"delta": 0},
    "ATT": {"delta": 0, "estimand": "ATT"},
    "ATC, full metric": {"delta": 0, "estimand": "ATC", "metric": "full"},
    "quadratic": {"delta": 0, "loss": "quadratic"},
    "empirical likelihood": {"delta": 0, "loss": "empirical_likelihood"},
    "strata": {"delta": 0, "by": "g"},
    "strata, ATT": {"delta": 0, "by": "g", "estimand": "ATT"},
    "subgroup": {"delta": 0, "target": toy(rows=80).g == 1},
    "means": {"delta": 0, "target": {"x0": 0.1, "x1": 0.2, "x2": 0.0}},
    "hd": {"delta": 0, "method": "hd", "n_columns": 2},
    "ipw": {"method": "ipw"},
    "ipw, ATT": {"method": "ipw", "estimand": "ATT"},
    "ipw, ATC": {"method": "ipw", "estimand": "ATC"},
    "cbps": {"method": "cbps"},
    "mdabw": {"method": "mdabw", "tolerance": 1e-7},
    "unadjusted": {"method": "unadjusted"},
}


def fit(frame, **options):
    with lenient():
        return frame.mbal.fit(
            TOY, outcome="y", sample_weight="s", **{"cov_type": "HC0"} | options
        )


def numerical_influence(frame, estimate):
    """Differentiate the estimates in each row's log sampling weight."""

    def nudged(row, step):
        return estimate(frame.assign(s=frame.s * np.exp(step * (frame.index == row)))).params

    at_start = estimate(frame).params
    return np.array([(nudged(i, STEP) - at_start) / STEP for i in frame.index])


@pytest.mark.parametrize("name", CASES)
def test_hc0_is_the_sum_of_squared_derivatives(name):
    frame = toy(rows=80, shift=0.15)
    influence = numerical_influence(frame, lambda f: fit(f, **CASES[name]))
    assert_allclose(
        fit(frame, **CASES[name]).cov_params(), influence.T @ influence, rtol=1e-4, atol=1e-6
    )


def test_three_arms_with_a_focal_one():
    frame, options = (
        toy(rows=90, arms=3, shift=0.1),
        {"estimand": "ATT", "treated": 2, "delta": 0},
    )
    influence = numerical_influence(frame, lambda f: fit(f, **options))
    assert_allclose(
        fit(frame, **options).cov_params(), influence.T @ influence, rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.slow
def test_a_target_frame_adds_its_own_sampling_error(by):
    frame = toy(rows=100)
    own = numerical_influence(frame, lambda f: fit(f, target=OUTSIDE, delta=0, by=by))
    theirs = numerical_influence(OUTSIDE, lambda t: fit(frame, target=t, delta=0, by=by))
    res = fit(frame, target=OUTSIDE, delta=0, by=by)
    assert_allclose(res.cov_params(), own.T @ own + theirs.T @ theirs, rtol=1e-4, atol=1e-6)


def test_clusters_sum_the_influence():
    frame = toy(rows=60).assign(cl=np.arange(60) % 7)
    sums = (
        pd.DataFrame(numerical_influence(frame, lambda f: fit(f, delta=0)))
        .groupby(frame.cl)
        .sum()
    )
    assert_allclose(
        fit(frame, delta=0, cluster="cl").cov_params(), sums.T @ sums * 7 / 6, rtol=1e-4
    )


def standardised(frame):
    x = frame.filter(regex="^x")
    return ((x - x.mean()) / np.sqrt(x.groupby(frame.treat).var().mean())).to_numpy()


@pytest.mark.parametrize(("cov_type", "power"), [("HC0", 0), ("HC2", 0.5), ("HC3", 1)])
@pytest.mark.parametrize(
    ("rows", "columns", "shift"), [(80, 3, 1.5), (30, 40, 0.3), (50_000, 15, 0.2)]
)
def test_approximate_balance_follows_the_sandwich(cov_type, power, rows, columns, shift):
    frame = toy(rows=rows, columns=columns, shift=shift).drop(columns=["s", "g"])
    with lenient():
        res = frame.mbal.fit("treat ~ .", outcome="y", delta=0.01, cov_type=cov_type)
    z, terms = standardised(frame), []
    spread = np.sqrt(frame.filter(regex="^x").groupby(frame.treat).var().mean())
    for arm in 0, 1:
        own = (frame.treat == arm).to_numpy()
        p, y = res.weights[own].to_numpy(), frame.y[own].to_numpy()
        theta = (res.dual_params[arm] * spread).to_numpy()
        ridge = 0.1 / np.linalg.norm(theta) / np.exp(z[own] @ theta - 1).sum()
        c = z[own] - p @ z[own]
        inverse = np.linalg.inv(c.T * p @ c + ridge * np.eye(columns))
        beta = inverse @ (c.T @ (p * (y - p @ y)))
        leverage = p * (1 + (c @ inverse * c).sum(axis=1))
        psi = z @ beta / rows
        psi[own] += p * (y - p @ y - c @ beta) / np.maximum(1 - leverage, 1e-3) ** power
        terms.append(psi)
    assert_allclose(res.bse.iloc[0], np.linalg.norm(terms[1] - terms[0]), rtol=1e-7)


def test_augmentation_is_ridge_with_the_least_leave_one_out_error():
    frame = toy(rows=50, shift=1.5).drop(columns=["s", "g"])
    with lenient():
        plain = frame.mbal.fit("treat ~ .", outcome="y")
        res = frame.mbal.fit("treat ~ .", outcome="y", augment=True, cov_type="HC3")
    own = (frame.treat == 1).to_numpy()
    everyone, y = standardised(frame), frame.y[own].to_numpy()
    z, p = everyone[own], plain.weights[own].to_numpy()
    design = np.column_stack([np.ones(25), z])

    def smoother(rows, penalty):
        return np.linalg.solve(
            design[rows].T @ design[rows] + np.diag([0, *[penalty] * 3]), design[rows].T
        )

    def left_out(penalty):
        kept = ~np.eye(25, dtype=bool)
        return np.array(
            [y[i] - design[i] @ smoother(kept[i], penalty) @ y[kept[i]] for i in range(25)]
        )

    penalty = min(PENALTIES * 25 * z.var(axis=0).mean(), key=lambda v: (left_out(v) ** 2).sum())
    slopes = smoother(slice(None), penalty)[1:]
    coefficients = p - p @ z @ slopes
    psi = everyone @ (slopes @ y) / 50
    psi[own] += coefficients * left_out(penalty)
    assert_allclose(
        [res.params["POM1"], res.bse["POM1"]], [coefficients @ y, np.linalg.norm(psi)]
    )
    assert_allclose(plain.params - plain.bias, res.params)


@pytest.mark.parametrize("options", [{}, {"method": "hd"}, {"method": "unadjusted"}], ids=str)
def test_augmentation_recovers_a_linear_outcome_outside_the_hull(options):
    frame = toy(shift=3).assign(y=lambda d: 2 * d.treat + d.x0 - 3 * d.x1)
    assert_allclose(fit(frame, augment=True, **options).effect, 2, atol=1e-3)
    assert abs(fit(frame, **options).effect - 2) > 0.1  # The plain estimate is off.
