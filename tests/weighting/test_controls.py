"""`max_weight=`, `min_ess=` and `base_weight=`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mbpandas.weighting.methods import mb
from tests.common import TOY, assert_same_fit, fit, lenient, refused, toy
from tests.weighting.optimum import on_simplex, optimum, standardised

APART = toy(rows=120, shift=1.0)


def weigh(frame=APART, formula=TOY, **options):
    with lenient():
        return frame.mbal.fit(formula, outcome="y", **options)


@pytest.mark.parametrize(("shift", "delta"), [(0.3, 0), (0.6, 0.5), (1.5, 0.5)])
def test_a_cap_is_a_constraint_of_the_problem(shift, delta):
    frame = toy(rows=50, shift=shift)
    own = (frame.treat == 0).to_numpy()
    z, cap = (
        standardised(frame, "ATT")[own],
        0.7 * weigh(frame, estimand="ATT", delta=delta).weights[own].max(),
    )
    res = weigh(frame, estimand="ATT", max_weight=cap, delta=delta)
    w = optimum(
        lambda w: w @ np.log(w),
        np.full(25, 0.01),
        [(1e-14, None)] * 25,
        [] if delta else [lambda w: w @ z],
        [lambda w: cap * w.sum() - w, *[lambda w: delta - (w @ z) @ (w @ z)] * bool(delta)],
    )
    assert res.converged
    assert_allclose(res.arms.max_weight[0], cap)
    assert_allclose(res.weights[own], w / w.sum(), atol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_capped_weights_meet_their_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    rows, columns = [(60, 3), (60, 40), (4000, 8), (30_000, 15)][seed % 4]
    frame = toy(seed, rows, columns, shift=rng.uniform(0.2, 1.5))
    cap = rng.choice([1.02, 2, 8]) / (rows / 2)
    res = weigh(frame, "treat ~ . - g", max_weight=cap, sample_weight="s")
    x = frame.filter(regex="^x")
    for arm in 0, 1:
        own = frame.treat == arm
        p, theta = res.weights[own], res.dual_params[arm]
        logs = np.log(frame.s[own]) + x[own] @ theta
        free = (p < cap * (1 - 1e-9)) & (p > 1e-200)
        assert_allclose(
            p,
            np.minimum(
                cap, np.exp(np.minimum(logs + (np.log(p[free]) - logs[free]).mean(), 0))
            ),
            atol=1e-10,
        )
    assert res.converged


def test_balance_is_regained_under_a_cap(df):
    plain, capped = fit(df), fit(df, max_weight=0.012)
    trimmed = plain.weights.clip(upper=0.012)
    table = df.mbal.balance_table("treat ~ . - re78", trimmed, estimand="ATT")
    assert plain.arms.max_weight[0] > 0.02 and table.smd_after.abs().max() > 0.01
    assert capped.gmim < 1e-8 and "0.012" in str(capped.summary())


def test_a_cap_that_does_not_bind_changes_nothing():
    assert_same_fit(weigh(max_weight=0.9), weigh(), 1e-6)


def test_the_tightest_cap_gives_equal_weights():
    res = weigh(max_weight=1 / 60)
    assert_allclose(res.weights, 1 / 60)
    assert res.converged and np.isfinite(res.bse).all()


def test_a_cap_on_a_factor_of_many_levels_equals_that_on_its_dummies():
    frame = toy(rows=3000, shift=0.5).assign(k=lambda d: d.index % 150)
    dummies = pd.get_dummies(frame.drop(columns=["s", "g"]), columns=["k"], dtype=float)
    coded = weigh(frame, TOY + " + C(k)", max_weight=0.002)
    assert coded.arms.max_weight.max() == pytest.approx(0.002)
    assert_same_fit(coded, weigh(dummies, "treat ~ .", max_weight=0.002), 1e-3)


def test_the_standard_error_allows_for_the_cap():
    """A row that counts for more has a higher cap, as its copies together would."""
    frame = toy(rows=200, shift=0.4)
    res = weigh(frame, max_weight=0.018, delta=0, cov_type="HC0")
    own, y = res._fit.weighting, res._fit.outcome
    assert (res.weights > 0.01799).sum() >= 10

    def effect(row, step):
        counts = np.exp(step * (np.arange(200) == row))
        problem = own.problem.resampled(counts, counts)[0]
        means = [
            mb.weigh_arm(problem, a, own.settings).weights @ y[problem.arms[a]] for a in (0, 1)
        ]
        return means[1] - means[0]

    slopes = [(effect(row, 1e-5) - effect(row, -1e-5)) / 2e-5 for row in range(200)]
    assert_allclose(res.bse.iloc[0], np.linalg.norm(slopes), rtol=0.03)


@pytest.mark.parametrize(
    "options", [{"max_weight": 0.03}, {"min_ess": 40}, {"base_weight": "s"}]
)
def test_a_bootstrap_replicate_is_the_fit_of_repeated_rows(options):
    res, counts = weigh(**options), np.resize([2.0, 0, 1], 120)
    design, own = res._fit.design, res._fit.weighting
    problem, rows = own.problem.resampled(counts, counts)
    repeated = APART.iloc[np.repeat(design.rows, counts.astype(int))].reset_index(drop=True)
    again = weigh(repeated, metric=np.diag(own.problem.scale**2), **options)
    found = (
        mb.weigh_arm(problem, 0, own.settings).weights
        @ design.sample.outcome[rows][problem.arms[0]]
    )
    assert_allclose(found, again.params["POM0"], rtol=1e-6)
    assert res.bootstrap(20, seed=0).n_failed == 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"loss": "quadratic"},
        {"by": "g"},
        {"max_weight": 0.05},
        {"sample_weight": "s"},
        {"method": "hd"},
        {"method": "kernel"},
        {"base_weight": "s"},
        {"search": True},
    ],
    ids=str,
)
def test_min_ess_keeps_just_that_many_rows(options):
    assert weigh(**options).arms.ess.min() < 35
    ess = weigh(min_ess=35, **options).arms.ess
    assert ess.min() >= 35 and ess.min() == pytest.approx(35)


def test_min_ess_is_the_fit_at_its_delta_and_leaves_other_arms_alone():
    res = weigh(min_ess=30, estimand="ATT")
    assert_same_fit(res, weigh(delta=res.arms.delta[0], estimand="ATT"), 1e-6)
    assert_same_fit(weigh(min_ess=2), weigh())
    assert_same_fit(weigh(min_ess=2, by="g"), weigh(by="g"))
    assert_allclose(weigh(min_ess=60).weights, 1 / 60)
    assert res.path().ess.min() < 30


def test_under_the_quadratic_loss_no_weights_of_that_size_balance_better():
    frame = toy(rows=50, shift=1.0)
    own = (frame.treat == 0).to_numpy()
    z = standardised(frame)[own]
    best = on_simplex(lambda p: (p @ z) @ (p @ z), 25, positive=[lambda p: 1 - 20 * p @ p])
    assert_allclose(weigh(frame, min_ess=20, loss="quadratic").weights[own], best, atol=1e-6)


def test_a_cap_in_strata_is_a_share_of_the_whole_arm():
    assert_allclose(weigh(by="g", max_weight=0.03).arms.max_weight, 0.03)


@pytest.mark.parametrize("loss", ["entropy", "quadratic"])
def test_weights_stay_close_to_the_base_weights(loss):
    frame = toy(rows=50)
    own = (frame.treat == 0).to_numpy()
    z, b = standardised(frame)[own], (frame.s[own] / frame.s[own].sum()).to_numpy()
    distance = {"entropy": lambda p: p @ np.log(p / b), "quadratic": lambda p: p @ (p / b)}[
        loss
    ]
    best = optimum(distance, b, [(1e-14, 1)] * 25, [lambda p: p.sum() - 1, lambda p: p @ z])
    assert_allclose(
        weigh(frame, base_weight="s", loss=loss, delta=0).weights[own], best, atol=1e-6
    )


def test_base_weights_leave_the_target_alone_and_have_no_scale():
    res = weigh(base_weight="s", estimand="ATT")
    assert_allclose(res.weights[APART.treat == 1], 1 / 60)
    assert_allclose(
        res.balance_table().mean_target, weigh(estimand="ATT").balance_table().mean_target
    )
    assert_same_fit(res, weigh(base_weight=1e6 * APART.s, estimand="ATT"))
    assert weigh(formula="treat ~ . - g", base_weight="s").model.exog_names == [
        "x0",
        "x1",
        "x2",
    ]


def test_compare_gives_each_control_to_the_methods_that_take_it():
    options = {"base_weight": "s", "max_weight": 0.05}
    table = APART.mbal.compare(TOY, outcome="y", methods=["ipw", "mb"], **options)
    assert_allclose(table.estimate, [weigh(method="ipw").effect, weigh(**options).effect])


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        (
            {"max_weight": 0.01},
            "its 60 rows add up to 1. Give a max_weight of at least 0.01668",
        ),
        ({"max_weight": 0.016, "by": "g"}, "their stratum's share"),
        ({"max_weight": 5}, "a share of the arm"),
        ({"max_weight": 0.02, "method": "ebal"}, "under max_weight="),
        ({"max_weight": 0.02, "max_gmim": 1e-3}, "under max_weight="),
        ({"max_weight": 0.1, "loss": "quadratic"}, "goes with loss='entropy'"),
        ({"max_weight": 0.1, "method": "ipw"}, "does not apply"),
        ({"min_ess": 61}, "which has 60 rows. Give a min_ess of at most 60"),
        ({"min_ess": 61, "by": "g"}, "Give a min_ess of at most 60"),
        ({"min_ess": 59, "sample_weight": "s"}, "of 60 rows, before any balancing"),
        ({"min_ess": 0.5}, "a number of rows"),
        ({"min_ess": "ten"}, "must be a finite number"),
        ({"min_ess": 10, "delta": 1}, "not both"),
        ({"base_weight": "s", "method": "ipw"}, "does not apply"),
        ({"base_weight": APART.s.mask(APART.index == 7)}, "missing in row 7"),
        ({"base_weight": APART.s * (APART.index != 3)}, "zero or negative in row 3"),
    ],
)
def test_what_cannot_be_met_is_an_error(options, phrase):
    with refused(phrase):
        weigh(**options)


@pytest.mark.parametrize("options", [{"max_weight": 0.1}, {"min_ess": 9}, {"base_weight": "s"}])
def test_dask_refuses_them_by_name(options):
    with refused(f"{next(iter(options))}= is not available on a Dask"):
        weigh(dd.from_pandas(APART, npartitions=2), **options)
