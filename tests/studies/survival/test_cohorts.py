"""Competing risks, late entry, dropout, subgroups and the log-rank test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import chi2

import mbpandas
from mbpandas.studies.survival.estimator import dropout
from tests.common import ROOT, lenient, reference, refused, warned

FILE = reference("mgus2")
MGUS = pd.read_csv(ROOT / "tests" / "reference" / "mgus2.csv")
FORMULA = "male ~ age + hgb + creat + mspike"
LABELS = MGUS.cause.map({0: "Censored", 1: "progression", 2: "death"})


@pytest.fixture(scope="module")
def res():
    return MGUS.mbal.fit(FORMULA, method="ebal", cov_type="HC0")


def close(ours, theirs):
    assert_allclose(np.asarray(ours, float), theirs, rtol=1e-5)


def cohort(rows=90, arms=2, seed=0):
    """Two causes, late entry, tied times, and dropout that depends on x."""
    rng = np.random.default_rng(seed)
    x, treat = rng.normal(size=rows), rng.permutation(rows) % arms
    waits = rng.exponential(size=(3, rows)) * np.exp(-np.outer([0.7, 0.5, -0.3], x))
    entry = np.floor(4 * rng.random(rows)) * (rng.random(rows) < 0.4)
    frame = pd.DataFrame({"x": x + 0.2 * treat, "z": rng.normal(size=rows), "treat": treat})
    return frame.assign(
        entry=entry,
        time=entry + np.ceil(40 * waits.min(axis=0)),
        cause=waits.argmin(axis=0),
        s=rng.uniform(0.5, 2, rows),
        g=rng.permutation(rows) % 2,
    )


def crude(frame, **options):
    with lenient():
        return frame.mbal.fit("C(treat) ~ x", method="unadjusted", **options)


def follow(frame, res, **options):
    return res.survival("time", "cause", cause=1, entry="entry", data=frame, **options)


def test_the_values_of_r(res):
    first, second = (res.survival(MGUS.time, MGUS.cause, cause=cause) for cause in (1, 2))
    close(first.risk(120).params[1:], FILE["risk_of_cause_1"])
    close(second.risk(120).params[1:], FILE["risk_of_cause_2"])
    close(first.time_lost(120).params[1:], FILE["time_lost_to_cause_1"])
    close(first.cox().params, [FILE["cause_specific_log_hr"]])
    late = res.survival(MGUS.exit, MGUS.died, entry=MGUS.entry)
    close(late.at(120).params[1:], FILE["delayed_entry_survival"])
    close(late.cox().params, [FILE["delayed_entry_log_hr"]])
    groups = res.survival(MGUS.time, MGUS.cause > 0).cox(by="old", data=MGUS)
    close([groups[level].params.iloc[0] for level in (0, 1)], FILE["subgroup_log_hr"])


def test_the_causes_add_up_and_are_labelled(res):
    first, second = (res.survival(MGUS.time, LABELS, cause=c) for c in ("progression", "death"))
    both = res.survival(MGUS.time, MGUS.cause > 0)
    close(first.risk(99).params + second.risk(99).params, both.risk(99).params)
    close(
        first.time_lost(99).params[1:] + second.time_lost(99).params[1:],
        99 - both.rmst(99).params[1:],
    )
    close(first.at(99).bse, both.risk(99).bse)
    assert "free of every cause" in first.at(99).summary().title
    assert first.hazard_ratio().columns.name == "cause-specific hazard ratio"
    assert "Cause-specific" in first.cox().summary().title
    assert any("is 'death'." in note for note in first.summary().notes)
    own = first.curves.query("arm == 1").set_index("time").asof(120)
    close(own["risk"], FILE["risk_of_cause_1"][1])
    assert own["lower"] < own["risk"] < own["upper"] and "survival" not in own
    risks = first.risk(120)
    close(risks.contrast("risk_ratio")["estimate"], risks.params["POM1"] / risks.params["POM0"])


def test_timedeltas_and_categories(res):
    spans = MGUS[["exit", "entry"]].apply(pd.to_timedelta, unit="D")
    codes = MGUS.cause.where(MGUS.died > 0, 0)
    plain = res.survival(MGUS.exit, codes, cause=2, entry=MGUS.entry).time_lost(100)
    labels = LABELS.where(MGUS.died > 0, "Censored").astype("category")
    found = res.survival(spans.exit, labels, cause="death", entry=spans.entry)
    for horizon in pd.Timedelta(days=100), np.timedelta64(2400, "h"), 100:
        close(found.time_lost(horizon).conf_int(), plain.conf_int())
    assert "100 days" in found.risk(100).summary().title


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_statsmodels_has_the_same_model_with_late_entry(ties):
    frame = cohort(200)
    res = crude(frame)
    # statsmodels has a row at risk at its entry too.
    theirs = sm.PHReg(
        frame.time, frame[["treat", "x"]], frame.cause == 1, frame.entry + 0.5, ties=ties
    )
    close(follow(frame, res, ties=ties).cox("x").params, theirs.fit().params)


def test_bands_are_exact_for_weights_that_are_fixed():
    frame = cohort(300)
    res = crude(frame, sample_weight="s", cov_type="HC0")
    found = follow(frame, res)
    own = found.curves.query("arm == 0").set_index("time").iloc[2:30:3]
    close(own["se"], [found.risk(time).bse["POM0"] for time in own.index])
    at_risk = [
        ((frame.entry < t) & (t <= frame.time) & (frame.treat == 0)).sum() for t in own.index
    ]
    assert list(own["at_risk"]) == at_risk


def test_the_log_rank_test_has_the_classical_numerator():
    frame = cohort(900, arms=3).assign(entry=0)
    found = follow(frame, crude(frame, cov_type="HC0"))
    events = frame[frame.cause == 1]
    shares = [
        frame.treat[frame.time >= time].value_counts(normalize=True) for time in events.time
    ]
    excess = events.treat.value_counts() - pd.DataFrame(shares).sum()
    test = found.logrank()
    close(test.params, excess[[1, 2]])
    close(test.statistic, test.params @ np.linalg.solve(test.cov_params(), test.params))
    close(test.pvalue, chi2.sf(test.statistic, 2))
    classical = sm.duration.survdiff(frame.time, frame.cause == 1, frame.treat)[0]
    assert_allclose(test.statistic, classical, rtol=0.1)
    assert f"p = {test.pvalue:.3f}" in " ".join(test.summary().notes)


def by_definition(frame, time):
    """Each arm's risk, with exact weights for dropout from statsmodels' Cox model."""
    for _, arm in frame.groupby("treat"):
        lost = (arm.cause == 0) & (arm.time < arm.time.max())
        model = sm.PHReg(arm.time, arm[["x"]], lost, arm.entry).fit()
        risk, entry, exit_ = (
            np.exp(arm.x.to_numpy() * model.params[0]),
            *arm[["entry", "time"]].to_numpy().T,
        )
        present = (entry[:, None] < exit_) & (exit_ <= exit_[:, None])  # row by time
        steps = lost.to_numpy() / (risk @ present)
        logs = (
            risk[:, None] * present * steps - present * lost.to_numpy() / present.sum(axis=0)
        ) @ (exit_[:, None] < exit_)
        weights = present * np.exp(logs)
        order = np.argsort(exit_)[: np.sum(exit_ <= time)]
        hazard, cause = (
            (weights.diagonal() / weights.sum(axis=0))[order],
            arm.cause.to_numpy()[order],
        )
        before = np.cumprod(np.append(1, 1 - hazard * (cause > 0)))[:-1]
        yield before @ (hazard * (cause == 1))


def test_weights_for_dropout_are_those_of_the_definition(monkeypatch):
    frame = cohort(700)
    frame["time"] += np.random.default_rng(0).random(700)
    res = crude(frame)
    exact, found = list(by_definition(frame, 20)), follow(frame, res, censoring="x").risk(20)
    assert_allclose(found.params[1:], exact, atol=0.05 * found.bse.iloc[1:].min())
    assert abs(follow(frame, res).risk(20).params[1:] - exact).min() > 0.01
    monkeypatch.setattr(dropout, "INTERVALS", 1000)
    monkeypatch.setattr(dropout, "RIDGE", 0)
    close(follow(frame, res, censoring="x").risk(20).params[1:], exact)


def test_which_rows_count_as_dropouts():
    frame = cohort(400).assign(entry=0)
    ended = frame.assign(time=frame.time.clip(upper=15), cause=frame.cause * (frame.time <= 15))
    res = frame.mbal.fit("treat ~ x")
    found = follow(ended, res, censoring="x")
    marked = ended.assign(lost=(ended.cause == 0) & (ended.time < 15))
    close(follow(marked, res, censoring="lost ~ x").risk(15).bse, found.risk(15).bse)
    assert f"rest on {marked.lost.sum()} dropouts" in " ".join(found.summary().notes)
    nobody = follow(marked.assign(lost=0), res, censoring="lost ~ x")
    close(nobody.cox().bse, follow(ended, res).cox().bse)
    # A category in which nobody drops out has weights near 1, and is no error.
    spared = follow(
        marked.assign(kind=marked.cause * (marked.z > 1) > 0), res, censoring="x + kind"
    )
    assert np.isfinite(spared.risk(15).conf_int()).all(axis=None)


def test_a_row_that_stays_against_the_odds_is_told_and_spoils_no_bootstrap():
    frame = cohort(300).assign(entry=0)
    odd = frame.query("cause == 1").time.idxmax()
    frame.loc[odd, ["x", "s"]] = 12, 1e-4
    res = crude(frame, sample_weight="s")
    found, tamed = (follow(frame, res, censoring=x).cox() for x in ("x", "np.minimum(x, 0.5)"))
    assert "dropout_weights" in {c.kind for c in found.cautions} - {
        c.kind for c in tamed.cautions
    }
    with lenient():
        assert np.isfinite(found.bootstrap(20, seed=0).bse).all()


@pytest.mark.slow
def test_several_arms_strata_and_dropout_match_finite_differences():
    frame, step = cohort(150, arms=3, seed=1), 1e-5

    def figures(weights):
        options = {"sample_weight": weights, "by": "g", "delta": 0, "cov_type": "HC0"}
        found = follow(
            frame, frame.mbal.fit("C(treat) ~ x", **options), censoring="x + z", ties="efron"
        )
        return found.time_lost(15), found.cox("z", frame), found.logrank()

    def values(row, sign):
        return np.hstack(
            [
                r.params
                for r in figures(frame.s * np.exp(sign * step * (frame.index // 10 == row)))
            ]
        )

    slopes = [(values(row, 1) - values(row, -1)) / (2 * step) for row in range(15)]
    frame["cluster"] = frame.index // 10
    res = frame.mbal.fit(
        "C(treat) ~ x", sample_weight="s", by="g", delta=0, cov_type="HC0", cluster="cluster"
    )
    found = follow(frame, res, censoring="x + z", ties="efron")
    errors = np.hstack(
        [r.bse for r in (found.time_lost(15), found.cox("z", frame), found.logrank())]
    )
    assert_allclose(errors, np.linalg.norm(slopes, axis=0) * np.sqrt(15 / 14), rtol=1e-4)


def test_subgroups_are_the_model_with_an_interaction(res):
    found = res.survival(MGUS.time, MGUS.died)
    groups, model = found.cox("hgb + old", MGUS, by="old"), found.cox("male * old + hgb", MGUS)
    close(groups[0].conf_int(), model.conf_int().loc[["male"]])
    close(groups.differences.conf_int(), model.conf_int().loc[["male:old"]])
    close(groups.test.pvalue, model.pvalues["male:old"])
    close(
        groups[1].hazard_ratio()["estimate"],
        np.exp(model.params["male"] + model.params["male:old"]),
    )
    pooled = mbpandas.pool([found] * 2).cox("hgb", [MGUS] * 2, by="old")
    close(pooled[1].params, groups[1].params)
    for results in groups, pooled:
        assert "Balance in" in str(results.summary())
        ax = results.plot().axes[0]
        assert [t.get_text() for t in ax.get_yticklabels()] == ["old = 0", "old = 1"]
        close(ax.lines[1].get_xdata(), np.exp([groups[j].params.iloc[0] for j in (0, 1)]))
    pyplot.close("all")


def test_the_plot_shows_risks_and_who_is_at_risk():
    frame = cohort(300)
    res = frame.mbal.fit("treat ~ x")
    for how, weights in ("rows", 1), ("weighted", 150 * res.weights):
        ax = follow(frame, res).plot(at_risk=how).axes[0]
        assert "Risk of cause = 1" in ax.get_ylabel() and ax.lines[0].get_ydata()[0] == 0
        present = (frame.treat == 0) & (frame.entry == 0)
        assert ax.texts[2].get_text() == f"{(weights * present).sum():.0f}"
    pyplot.close("all")


def test_bad_follow_up_names_the_rows_or_the_values(res):
    time, cause, third = MGUS.time, MGUS.cause, MGUS.index == 3
    spans = pd.to_timedelta(time, "D")
    for phrase, (event, options) in {
        "It holds 0, 1, 2. If those are causes": (cause, {}),
        "cause='death'": (LABELS, {}),
        "cause=3 is not a cause in the rows in use. Those of 'cause' are 1, 2": (
            cause,
            {"cause": 3},
        ),
        "cause=0 is not a cause": (cause, {"cause": 0}),
        "holds -9": (cause.mask(third, -9), {"cause": 1}),
        "missing in row 3": (LABELS.mask(third), {"cause": "death"}),
        "Rename to 'censored'": (LABELS.replace("Censored", "alive"), {"cause": "death"}),
        "at or after the time 'time' in row 3": (MGUS.died, {"entry": time * third}),
        "'time' is negative in row 3": (MGUS.died, {"entry": -time * third}),
        "both be timedeltas": (MGUS.died, {"entry": spans / 2}),
        "data= is for": (MGUS.died, {"data": MGUS}),
        "not known until": (MGUS.died, {"censoring": "age + time", "data": MGUS}),
        "'old' must be 1 for a censored row": (
            MGUS.died,
            {"censoring": "old ~ age", "data": MGUS},
        ),
        "Give data=df": (MGUS.died, {"censoring": "old ~ age"}),
    }.items():
        with refused(phrase):
            res.survival(time, event, **options)
    with warned(mbpandas.DataWarning, "no row is censored"):
        res.survival(time, MGUS.died + 1, cause=2)
    with warned(mbpandas.DataWarning, "'lost to follow-up' is taken as a competing cause"):
        res.survival(time, LABELS.mask(third, "lost to follow-up"), cause="death")
    with warned(mbpandas.DataWarning, "differ only in letter case"):
        res.survival(time, LABELS.mask(third, "Death"), cause="death")
    found = res.survival(time, cause, cause=1)
    with refused("must be a number in the same unit"):
        found.risk(pd.Timedelta(days=3))
    with refused("before the first entry, at 0.5"):
        res.survival(time, MGUS.died, entry=0 * time + 0.5).risk(0.2)
    for phrase, by in {
        "has no rows": "male",
        "needs 2 to": "hgb",
    }.items():
        with lenient(), refused(phrase):
            found.cox(by=by, data=MGUS)
