"""The bound on hidden confounding, its benchmarks, and E-values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mbpandas.studies.sensitivity.estimator import e_value
from tests.common import TOY, fit, lenient, numbered, reference, refused, toy

FILE = reference("sensitivity")


@pytest.mark.parametrize("name", FILE["cases"])
def test_bounds_robustness_values_and_benchmarks(df, name):
    case, df = FILE["cases"][name], numbered(df)
    options = {key: case[key] for key in ("estimand", "sample_weight", "cluster")}
    for scenario in case["scenarios"]:
        # Testing against another null is testing against 0 with the treated outcomes moved.
        null = scenario["null"]
        moved = df.assign(re78=df.re78 - null * df.treat)
        res = fit(moved, method="ebal", cov_type="HC0", **options)
        with lenient():
            found = res.sensitivity(
                scenario["cf_y"],
                scenario["cf_d"],
                scenario["rho"],
                benchmark=case["benchmarks"],
            )
        assert_allclose(found.bounds + null, scenario["bounds"], rtol=1e-6)
        assert_allclose(found.conf_int(1 - scenario["level"]) + null, scenario["ci"], rtol=1e-6)
        assert_allclose([found.rv, found.rva], [scenario["rv"], scenario["rva"]], rtol=1e-6)
        table = found.benchmarks
        expected = np.array([[row[c] for c in table] for row in case["benchmarks"].values()])
        # DoubleML clips a negative cf_d to 0, and sets rho to 1 or -1.
        expected[expected[:, 1] == 0, 1:3] = np.nan
        assert_allclose(table, expected, rtol=1e-6)


@pytest.mark.parametrize("case", FILE["e_values"])
def test_e_values(case):
    nearest = min(max(1, case["ci"][0]), case["ci"][1])
    assert_allclose(
        [e_value(case["rr"]), e_value(nearest)], [case["e_value"], case["e_value_ci"]]
    )


def test_a_risk_gets_e_values(df, clean):
    res = clean.estimate(df.re78 > 0)
    found, ratio = res.sensitivity(), res.contrast("risk_ratio")["estimate"].iloc[0]
    assert_allclose(found.e_values, [ratio + np.sqrt(ratio * (ratio - 1)), 1])
    assert "E-value" in str(found.summary())
    with refused("0/1 outcome"):
        _ = clean.sensitivity().e_values


def test_a_confounder_of_its_own_strength_explains_its_bias():
    frame = toy(rows=4000)
    full, short = (frame.mbal.fit(f, outcome="y") for f in (TOY, "treat ~ x0 + x1"))
    seen = full.sensitivity(benchmark="x2").benchmarks.iloc[0]
    assert seen["delta_theta"] == pytest.approx(short.effect - full.effect)
    cf_y, cf_d = seen[["cf_y", "cf_d"]] / (1 + seen[["cf_y", "cf_d"]])
    lower = short.sensitivity(cf_y, cf_d, seen["rho"]).bounds["lower"]
    assert lower == pytest.approx(full.effect)


def test_the_sentence_and_the_caution(df, clean):
    notes = clean.sensitivity().summary().notes
    assert f"{clean.sensitivity().rv:.1%} of the remaining variation" in notes[0]
    assert not any("optimistic" in note for note in notes)
    with lenient():
        assert "bounds are optimistic" in " ".join(
            fit(df, estimand="ATE").sensitivity().summary().notes
        )


def test_refusals(df, clean):
    for phrase, options in {
        "cf_y=": {"cf_y": 3},
        "cf_d=": {"cf_d": 1},
        "rho=": {"rho": "1"},
        "'income'": {"benchmark": "income"},
    }.items():
        with refused(phrase):
            clean.sensitivity(**options)
    with refused("two arms"):
        toy(arms=3).mbal.fit(TOY, outcome="y").sensitivity()
    with refused("no outcome"):
        df.mbal.fit("treat ~ age").sensitivity()
