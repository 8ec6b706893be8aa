"""What a panel says, and leaves unsaid, about its own data."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.report.document import page
from mbpandas.utils.notes import anonymous
from tests.common import lenient, refused, toy, warned


def make_panel(starts=(4, 6, 0, 0), units=48):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"first": np.resize(starts, units), "x": rng.normal(size=units)})
    frame = people.reset_index(names="unit").merge(pd.Series(range(1, 8), name="time"), "cross")
    treated = (frame["first"] > 0) & (frame.time >= frame["first"])
    return frame.assign(y=treated + rng.normal(size=len(frame)))


PANEL = make_panel()


def did(frame=PANEL, formula="first ~ x", **options):
    return frame.mbal.did(formula, outcome="y", unit="unit", time="time", **options)


def words(results):
    return " ".join(str(results.summary()).split())


def test_a_window_has_its_own_pretest():
    found = did()
    of_all = f"(event times -5 to -2), it gives p = {found.pretest.pvalue:.3f}"
    windowed = found.event_study((-2, 1))
    # The pretest of a single lead is that lead's own test.
    assert f"window (event time -2): p = {windowed.pvalues[-2]:.3f}" in words(windowed)
    assert of_all in words(windowed)
    after = words(found.event_study((0, 1)))
    assert "no time for a pretest" in after and of_all in after
    assert "window" not in words(found.event_study((-5, 1)))


def test_no_report_names_a_unit_or_a_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "picture", lambda draw, description: "")
    frame = PANEL.assign(
        unit=("Secret " + PANEL.unit.astype(str)).replace("Secret 2", "secret 1 "),
        site=("Secret " + (PANEL.unit // 2).astype(str)).replace("Secret 2", "secret 1"),
    )
    early = frame.assign(first=frame["first"].mask(PANEL.unit == 5, 1))
    with lenient():
        panels = did(frame, cluster="site"), did(early, cluster="site")
        plain = frame.mbal.fit("I(first > 0) ~ x", cluster="site")
    assert any("Labels of 'site'" in note for note in panels[0].summary().notes)
    for results in panels[1], mbpandas.pool(panels), plain:
        assert "Secret" in words(results)
        assert not re.search("[Ss]ecret", results.report(tmp_path / "a.html").read_text())


def test_imputations_that_leave_out_different_units():
    with lenient():
        fits = [did(), did(PANEL.assign(x=PANEL.x.mask(PANEL.unit == 3)))]
    pooled = mbpandas.pool(fits)
    assert_allclose(pooled.effect, np.mean([fit.effect for fit in fits]))
    studies = [fit.event_study().params for fit in fits]
    assert_allclose(pooled.event_study().params, np.mean(studies, axis=0))
    assert "Units: 47 to 48" in words(pooled)
    (note,) = (note for note in pooled.summary().notes if "Left out 1 unit" in note)
    assert note.endswith("unit = 3. (In 1 of 2 imputations.)")
    assert "unit = 3" not in anonymous(note)


def following(message, frame):
    """Run the code that ends a message."""
    names = {"df": frame.sample(frac=1, random_state=0)}
    exec(re.search(r"with (df.*?\))\.(?: |$)", message)[1], names)
    return names["df"]


@pytest.mark.parametrize(("wave", "remedy"), [(1, "Carry it forward"), (7, "Leave it out")])
def test_a_covariate_of_one_wave(wave, remedy):
    frame = PANEL.assign(x=PANEL.x.where(PANEL.time == wave))
    with refused("'x' was not recorded", "cohorts of 4, 6", "time = 3, 5", remedy) as caught:
        did(frame)
    assert_allclose(did(following(str(caught.value), frame)).effect, did().effect)


def test_a_covariate_of_one_wave_is_told_where_the_fit_goes_on():
    with warned(mbpandas.DataWarning, "'x' was not recorded", "cohort of 6", "ffill"):
        did(PANEL.assign(x=PANEL.x.where(PANEL.time <= 3)))
    with warned(mbpandas.DataWarning, "'x' was not recorded", "ffill"):
        did(PANEL.assign(x=PANEL.x.where(PANEL.time == 1)), missing="indicator")


@pytest.mark.parametrize("blank", [np.nan, None, " ", pd.NA])
def test_an_empty_unit_column(blank):
    with refused("'unit' is missing or blank in every row"):
        did(PANEL.assign(unit=blank))


@pytest.mark.parametrize(
    ("starts", "control", "advised"),
    [((4, 0, 0), "never", False), ((4, 6, 0), "never", True), ((4, 6, 0), "not_yet", False)],
)
def test_advice_fits_the_cohorts(starts, control, advised):
    frame = make_panel(starts)
    with lenient():
        found = did(
            frame.assign(x=frame.x + frame["first"].map({0: 0, 4: 4, 6: -4})),
            control=control,
        )
    cautions = {caution.kind: caution.text for caution in found.cautions}
    assert "not reached where the cohort is 4" in cautions["imbalance"]
    assert "fails where the cohort is 4 too" not in cautions["imbalance"]
    assert "lags" not in cautions["few_effective_rows"]
    assert ("not_yet" in cautions["few_effective_rows"]) == advised


def test_balance_that_cannot_be_exact_is_not_called_reached():
    frame = toy(rows=1200, columns=2).assign(rare=lambda d: d.index == d.treat.idxmax())
    with warned(mbpandas.DataWarning, "Impossible to balance", "within the limit of 0.1"):
        res = frame.mbal.fit("treat ~ x0 + rare", outcome="y", estimand="ATT")
    assert res.balanced
    assert "Balance: approximate" in words(res)


def test_maketables_takes_every_kind_of_estimate():
    from maketables import ETable

    found, frame = did(), toy()
    curve = frame.mbal.dose("x0 ~ x1", outcome="y").at([0, 0.5])
    res = frame.mbal.fit("treat ~ x0")
    tabulated = [
        found.event_study(),
        found.by_cohort(),
        found.by_period(),
        mbpandas.pool([found, found]).cells(),
        found.event_study().bootstrap(5, seed=0),
        curve,
    ]
    for results in tabulated:
        cells = ETable([results], coef_fmt="b:.4f").df.loc["coef"].iloc[:, 0]
        assert_allclose(cells.astype(float), results.params, atol=1e-4)
    assert (
        "ATT[-2]" in ETable([found, found.event_study()], cat_template="").df.loc["coef"].index
    )
    assert list(curve.params.index) == [0, 0.5]
    assert ETable([res.regress("y ~ treat * g", frame).effects(by="g")]).df.shape[1] == 2
    with refused("Use cox()"):
        ETable([res.survival(frame.s, frame.g)])
