"""Counts, a target's weights and margins, two-way clusters and crossed strata."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from mbpandas import DataWarning
from tests.common import TOY, assert_same_fit, fit, lenient, refused, toy, warned

METHODS = ["mb", "kernel", "hd", "ebal", "mdabw", "cbps", "ipw", "unadjusted"]
MORE = [
    {},
    {"augment": True},
    {"sample_weight": "s"},
    {"cluster": "cl"},
    {"by": "g"},
    {"cov_type": "HC2"},
]


def notes_of(results):
    """Leave out the remedy for copied rows, which depends on how the copies were given."""
    notes = results.summary().notes
    for caution in results.cautions:
        if caution.kind == "copied_rows":
            notes = [note.replace(caution.remedy, "") for note in notes]
    return notes


@pytest.mark.parametrize("seed", range(24))
def test_counts_equal_the_expanded_frame(seed):
    rng = np.random.default_rng(seed)
    frame = toy(seed).assign(n=rng.integers(0, 5, 120), cl=np.arange(120) // 3)
    frame.loc[seed, "x0"] = np.nan
    expanded = frame.loc[frame.index.repeat(frame.n)]
    options = {"method": METHODS[seed % 8], "estimand": ["ATE", "ATT", "ATC"][seed % 3]}
    options |= MORE[rng.integers(len(MORE))] | {"outcome": ["y", "I(y > 1)"][rng.integers(2)]}
    formula = "treat ~ x0 + poly(x1, 2) + x2"
    with lenient():
        res, full = (
            frame.mbal.fit(formula, freq_weight="n", **options),
            expanded.mbal.fit(formula, **options),
        )
        pairs = [
            [r.params, r.conf_int(), r.arms, r.balance_table(), r.bootstrap(8, seed=0).bse]
            for r in (res, full)
        ]
    for ours, theirs in zip(*pairs, strict=True):
        assert_allclose(ours.to_numpy(float), theirs.to_numpy(float), atol=1e-9)
    assert res.nobs == full.nobs and notes_of(res) == notes_of(full)
    assert_allclose(
        res.weights.fillna(0),
        full.weights.groupby(level=0).sum().reindex(frame.index, fill_value=0),
    )


def test_counts_go_with_later_values_and_targets():
    frame = toy().assign(n=lambda d: 1 + d.index % 3)
    expanded = frame.loc[frame.index.repeat(frame.n)]
    for target in lambda d: d.x0 > -0.5, lambda d: d[d.x0 > -0.5]:
        res = frame.mbal.fit(TOY, freq_weight="n", target=target(frame)).estimate(frame.y)
        full = expanded.mbal.fit(TOY, outcome="y", target=target(expanded))
        assert_allclose([res.params, res.bse], [full.params, full.bse])
    table = frame.mbal.balance_table(TOY, res.weights, freq_weight="n", target=target(frame))
    assert_allclose(table, full.balance_table(), atol=1e-9)


@pytest.mark.parametrize(
    "count, phrase",
    [(0.5, "not whole"), (-1, "negative"), (np.nan, "missing"), (1e12, "limit")],
)
def test_bad_counts(df, count, phrase):
    with refused("'n'", phrase):
        fit(df.assign(n=np.where(df.index == 7, count, 1)), freq_weight="n")


CELLS = pd.DataFrame({"race": ["black", "hispan", "white"], "share": [0.1, 0.1, 0.8]})


@pytest.mark.parametrize("scale", [1, 100, 5000])
def test_a_table_of_cells_as_the_target(df, scale):
    cells = CELLS.assign(share=scale * CELLS.share)
    res = df.mbal.reweight(
        "race", target=cells, target_weight="share", exact_target=True, outcome="re78"
    )
    means = df.mbal.reweight("race", target={"race": dict(CELLS.to_numpy())}, outcome="re78")
    assert_same_fit(res, means)
    assert_allclose(
        res.params["mean"], df.groupby("race").re78.mean() @ CELLS.share.to_numpy(), 1e-5
    )
    assert_allclose(*(r.bootstrap(50, seed=0).bse for r in (res, means)))
    assert "share, exact" in str(res.summary())
    sampled = df.mbal.reweight("race", target=cells, target_weight="share", outcome="re78")
    assert sampled.bse["mean"] > res.bse["mean"]


def test_a_target_whose_weights_go_unused(df):
    with warned(DataWarning, "count equally", "target_weight='share'"):
        res = df.mbal.reweight("race", target=CELLS)
    assert "Target weights: equal" in " ".join(str(res.summary()).split())
    with refused("target_weight=", "there is none"):
        fit(df, target_weight="share")
    with refused("'share' is negative in the target's row 1"):
        df.mbal.reweight("race", target=CELLS.assign(share=[1, -1, 1]), target_weight="share")


@pytest.mark.parametrize("scale", [100, 2500])
def test_margins_as_counts_or_percentages(df, scale):
    frame = df.assign(sex=np.resize(["f", "m"], 614))
    shares = {
        "race": {"black": 0.5, "hispan": 0.2, "white": 0.3},
        "sex": {"f": 0.4, "m": 0.6},
        "married": {0: 0.7, 1: 0.3},
    }
    counts = {name: {k: scale * v for k, v in each.items()} for name, each in shares.items()}
    found = (
        frame.mbal.reweight(list(shares), target=t, outcome="re78") for t in (shares, counts)
    )
    assert_same_fit(*found)


@pytest.mark.parametrize("scale", [1, 100])
def test_a_share_for_a_level_that_the_sample_lacks(df, scale):
    shares = {
        "black": 0.5 * scale,
        "hispan": 0.1 * scale,
        "white": 0.3 * scale,
        "asian": 0.1 * scale,
    }
    with refused("the level 'asian' of 'race'"):
        df.mbal.reweight("race", target={"race": shares})
    with refused("the level 'hispan' of 'race'"):
        df[df.race != "hispan"].mbal.reweight("race", target={"race": shares})
    assert df.mbal.reweight(
        "race", target={"race": shares | {"white": 0.4 * scale, "asian": 0}}
    ).balanced


def panel(seed):
    rng, (firm, year) = np.random.default_rng(seed), np.divmod(np.arange(1200), 30)
    shared = [rng.normal(size=40)[firm] + rng.normal(size=30)[year] for _ in range(2)]
    t = shared[0] + rng.normal(size=1200) > 0
    y = shared[1] + rng.normal(size=1200)
    return pd.DataFrame(
        {"t": 1 * t, "y": y, "x": rng.normal(size=1200), "firm": firm, "year": year}
    )


def test_two_way_clusters_match_statsmodels():
    frame = panel(0)
    with lenient():
        res = frame.mbal.fit(
            "t ~ x", outcome="y", method="unadjusted", cluster=["firm", "year"], cov_type="HC0"
        )
    ols = smf.ols("y ~ t", frame).fit(
        cov_type="cluster", cov_kwds={"groups": frame[["firm", "year"]].to_numpy()}
    )
    assert_allclose(res.bse["ATE"], ols.bse["t"] * np.sqrt(1198 / 1199))
    assert "Clusters (firm)" in str(res.summary()) and "Clusters (year)" in str(res.summary())


@pytest.mark.slow
def test_two_way_intervals_cover():
    fits = [
        panel(seed).mbal.fit("t ~ x", outcome="y", cluster=["firm", "year"])
        for seed in range(100)
    ]
    assert np.mean([res.pvalues["ATE"] > 0.05 for res in fits]) >= 0.9
    assert_allclose(
        np.mean([res.bse["ATE"] for res in fits]),
        np.std([res.effect for res in fits]),
        rtol=0.2,
    )
    assert_same_fit(fits[0], panel(0).mbal.fit("t ~ x", outcome="y", cluster=["year", "firm"]))
    assert 0.9 < fits[0].bootstrap(200, seed=0).bse["ATE"] / fits[0].bse["ATE"] < 1.5


def test_crossed_strata(df):
    res = fit(df, "treat ~ age", by=["married", "nodegree"])
    assert_same_fit(res, fit(df, "treat ~ age", by=2 * df.married + df.nodegree))
    assert list(res.strata) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert "married = 1, nodegree = 0" in str(res.summary())
    with lenient():
        assert (
            "married" not in fit(df, "treat ~ .", by=["married", "nodegree"]).model.exog_names
        )
        assert (
            len(fit(df, "treat ~ age", by=["married", "nodegree"], target=df.head(300)).strata)
            == 4
        )
