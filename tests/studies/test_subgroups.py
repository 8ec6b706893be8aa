"""Crossed subgroups, and those in which the effect is not estimable."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import mbpandas
from tests.common import kinds, lenient, refused, toy


def cohort(arms=2):
    rng = np.random.default_rng(2)
    return toy(rows=240, arms=arms).assign(
        k=rng.choice([*"abc"], 240), time=rng.exponential(size=240), died=rng.random(240) < 0.8
    )


def cell(frame, level, arm):
    return (frame.k == level) & (frame.treat == arm)


def spared(frame, level, arm):
    return frame.assign(died=frame.died & ~cell(frame, level, arm))


def weights(frame, **options):
    return frame.mbal.fit("C(treat) ~ x0", **options)


def cox(frame, adjust=None, by="k", **options):
    return weights(frame, **options).survival(frame.time, frame.died).cox(adjust, frame, by=by)


def lines_without_estimate(results):
    lines = str(results.summary()).splitlines()
    return [line for line in lines if line.rstrip().endswith("not estimable")]


FRAME = cohort()


@pytest.fixture(autouse=True)
def _lenient():
    with lenient():
        yield


@pytest.mark.parametrize(
    ("arms", "level", "arm", "lost"),
    [(2, "a", 0, 1), (2, "b", 1, 1), (3, "b", 2, 1), (3, "a", 0, 2)],
)
def test_the_other_ratios_are_the_limit_of_the_whole_model(arms, level, arm, lost):
    frame = spared(cohort(arms), level, arm)
    groups = cox(frame, "x1", method="unadjusted")
    # An offset holds the hazard of the cell without events at next to nothing.
    cells = [(k, a) for k in "abc" for a in range(arms) if (k, a) != (level, arm)]
    columns = np.column_stack([*(cell(frame, *pair) for pair in cells[1:]), frame.x1])
    offset = -30.0 * cell(frame, level, arm).to_numpy()
    model = PHReg(frame.time.to_numpy(), columns, frame.died.to_numpy(), offset=offset).fit()
    logs = dict(zip(cells, [0, *model.params], strict=False))
    for k, results in groups.items():
        expected = [
            logs[k, a] - logs[k, 0] for a in range(1, arms) if {(k, a), (k, 0)} <= {*logs}
        ]
        assert_allclose(results.params, expected or np.nan, rtol=1e-6)
    assert groups.test.df_num == len(groups.differences.params) == 2 * (arms - 1) - lost
    assert len(lines_without_estimate(groups)) == 4 * lost
    assert "has no events" in groups.cautions[kinds(groups).index("not_estimable")].text


def test_every_output_marks_the_row(tmp_path):
    frame = spared(FRAME, "a", 1)
    groups = pickle.loads(pickle.dumps(cox(frame)))
    difference = groups["c"].params.iloc[0] - groups["b"].params.iloc[0]
    assert groups.differences.params.to_dict() == {
        "log_hazard_ratio: k = c vs b": pytest.approx(difference)
    }
    assert groups.test.pvalue == pytest.approx(groups.differences.pvalues.iloc[0])
    assert groups["a"].hazard_ratio().isna().all(axis=None)
    assert lines_without_estimate(groups["a"])
    with refused("not estimable"):
        groups["a"].bootstrap(5)
    assert groups["b"].bootstrap(5, seed=0).n_failed == 0
    texts = [text.get_text() for text in groups.plot().axes[0].texts]
    assert [text == "not estimable" for text in texts] == [True, False, False]
    assert "not estimable</td>" in groups.report(tmp_path / "report.html").read_text()
    merged = cox(frame.assign(k=frame.k.replace("a", "b")))
    assert "not_estimable" not in kinds(merged)


def test_a_pooled_effect_must_be_estimable_in_every_imputation():
    each = [cox(FRAME), cox(spared(FRAME, "a", 1))]
    pooled = mbpandas.pool(each)
    assert pooled["a"].params.isna().all() and lines_without_estimate(pooled["a"])
    mean = np.mean([groups["c"].params - groups["b"].params for groups in each])
    assert_allclose(pooled.differences.params, [mean])
    assert len(lines_without_estimate(pooled)) == 4
    assert any("In 1 of 2 imputations" in note for note in pooled.summary().notes)
    with refused("differ in their subgroups"):
        mbpandas.pool([each[0], cox(FRAME.assign(k=FRAME.k.replace("a", "b")))])


def test_one_estimable_subgroup_has_no_test_and_none_is_refused():
    frame = spared(spared(FRAME, "a", 1), "c", 0)
    groups = cox(frame)
    assert np.isfinite(groups["b"].bse).all() and groups.differences.params.isna().all()
    assert "cannot be compared" in str(groups.summary())
    assert "Test" not in groups.plot().axes[0].get_xlabel()
    with refused("only one subgroup"):
        _ = groups.test
    with refused("No subgroup has an estimable effect", "where k = b, "):
        cox(spared(frame, "b", 0))


def test_a_lone_row_with_the_first_event_has_no_finite_ratio():
    lone = FRAME[cell(FRAME, "a", 1)].index
    frame = FRAME.drop(lone[1:])
    frame.loc[lone[0], ["time", "died"]] = 1e-9, True
    groups = cox(frame, method="unadjusted")
    assert groups["a"].params.isna().all()
    assert_allclose(
        groups["b"].params, cox(frame.drop(lone[0]), method="unadjusted")["b"].params
    )


@pytest.mark.parametrize(("level", "arm"), [("a", 1), ("b", 0)])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_effects_are_given_where_both_arms_have_rows(level, arm, family):
    frame = FRAME[~cell(FRAME, level, arm)].assign(won=lambda d: 1 * (d.y > 1))
    res = weights(frame)
    model = res.regress("won ~ treat * k", frame, family=family)
    groups = model.effects(by="k")
    sums = frame.assign(w=res.weights, wy=res.weights * frame.won).groupby(["k", "treat"]).sum()
    means = (sums.wy / sums.w).unstack()
    assert_allclose([groups[k].effect for k in "abc"], means[1] - means[0])
    assert groups.test.df_num == 1 and len(lines_without_estimate(groups)) == 2
    assert lines_without_estimate(groups[level]) and "not_estimable" in kinds(groups)
    with refused("not estimable"):
        groups[level].contrast("risk_ratio")
    with refused("needs a coefficient"):
        model.effects()


def test_a_list_crosses_its_columns():
    frame = FRAME.assign(both=FRAME.k + FRAME.g.astype(str))
    res = weights(frame, by=["k", "g"])
    found = res.survival(frame.time, frame.died)
    crossed = res.regress("y ~ treat * k * g", frame)
    for groups, expected in (
        (found.cox(by=["k", "g"], data=frame), found.cox(by=frame.both)),
        (found.cox(by=(frame.k, frame.g)), found.cox(by=list(frame.both))),
        (crossed.effects(["k", "g"]), res.regress("y ~ treat * both", frame).effects("both")),
    ):
        assert list(groups) == list(res.strata)
        assert_allclose(groups["b", 1].params, expected["b1"].params)
        assert groups.test.pvalue == pytest.approx(expected.test.pvalue)
        assert groups.differences.params.index[0].endswith("k = a, g = 1 vs a, 0")
    assert (
        list(found.cox(by=["k"], data=frame)) == list(crossed.effects(["k", "k"])) == [*"abc"]
    )
    with refused("empty list"):
        found.cox(by=[])
    with refused("by=['k', 'x0'] has 240 combinations"):
        found.cox(by=["k", "x0"], data=frame)
    with refused("must name a covariate"):
        crossed.effects(["k", "x1"])
