"""Wherever a Series is given, its values count and its name only labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.datasets import load_counties
from tests.common import assert_same_fit, kinds, lenient, refused, toy, warned

RNG = np.random.default_rng(0)
FRAME = toy(rows=160, columns=2, shift=0.2).drop(columns="s")
INDEX = FRAME.index
# These values are in no column of the frame.
VALUES = pd.DataFrame(
    {
        "outcome": FRAME.y + RNG.normal(size=160),
        "treatment": RNG.permutation(FRAME.treat),
        "amount": RNG.uniform(1, 2, 160),
        "count": RNG.integers(1, 3, 160),
        "site": INDEX % 40,
        "half": INDEX % 2,
        "fraction": np.full(160, 0.2),
        "time": 2 + RNG.exponential(size=160),
        "event": RNG.random(160) < 0.8,
    }
)
TIMED = FRAME.assign(time=VALUES.time, event=VALUES.event)
LONG = pd.concat(
    [
        FRAME.assign(unit=INDEX, period=t, start=2 * FRAME.treat, y=RNG.normal(size=160))
        for t in (1, 2)
    ],
    ignore_index=True,
).drop(columns="treat")
PANEL = {"outcome": "y", "unit": "unit", "time": "period"}


def fit(formula="treat ~ .", frame=FRAME, **options):
    return frame.mbal.fit(formula, **{"outcome": "y"} | options)


def did(**options):
    return LONG.mbal.did("start ~ x0 + x1", **PANEL | options)


def survival(**options):
    arguments = {"time": VALUES.time, "event": VALUES.event} | options
    return FIT.survival(**arguments, censoring="x0 + x1", data=FRAME).cox(".", FRAME)


def long(name):
    return pd.concat([VALUES[name]] * 2, ignore_index=True)


FIT = fit("treat ~ x0 + x1")
# Each case has a call, the values that it is given, and a misleading name for them.
CASES = {
    "cluster": (lambda v: fit(cluster=v), VALUES.site, "x0"),
    "coarser cluster": (lambda v: fit(cluster=v), (FRAME.x0 * 10).round(), "x0"),
    "two clusters": (
        lambda v: fit(cluster=[v, pd.Series(INDEX // 4, name=v.name)]),
        VALUES.site,
        "g",
    ),
    "by": (lambda v: fit(by=v), FRAME.x0 > 0, "x0"),
    "by the outcome's name": (lambda v: fit(by=v), VALUES.half, "y"),
    "sample_weight": (lambda v: fit(sample_weight=v), 5 + FRAME.x0, "x0"),
    "freq_weight": (lambda v: fit(freq_weight=v), VALUES["count"], "x0"),
    "base_weight": (lambda v: fit(base_weight=v), VALUES.amount, "x0"),
    "design_strata": (lambda v: fit(design_strata=v), VALUES.half, "x0"),
    "fpc": (lambda v: fit(fpc=v), VALUES.fraction, "x0"),
    "target": (lambda v: fit(target=v), FRAME.x0 > -1, "x0"),
    "outcome": (lambda v: fit("treat ~ x0 + x1", outcome=v), VALUES.outcome, "x0"),
    "outcome as treatment": (lambda v: fit("treat ~ x0", outcome=v), VALUES.outcome, "treat"),
    "treatment": (lambda v: fit(None, treatment=v, covariates="."), VALUES.treatment, "g"),
    "estimate": (FIT.estimate, VALUES.outcome, "y"),
    "reweight": (
        lambda v: FRAME.mbal.reweight(".", target=FRAME.x1 > -2, outcome="y", cluster=v),
        VALUES.site,
        "x0",
    ),
    "dose": (lambda v: FRAME.mbal.dose("x0 ~ .", outcome="y", cluster=v), VALUES.site, "x1"),
    "dose outcome": (lambda v: FRAME.mbal.dose("x0 ~ x1", outcome=v), VALUES.outcome, "x0"),
    "regress": (
        lambda v: fit("treat ~ x0", cluster=v).regress("y ~ .", FRAME),
        VALUES.site,
        "x1",
    ),
    "effects": (
        lambda v: fit(None, treatment=v, covariates="x0").regress("y ~ .", FRAME).effects(),
        FRAME.treat,
        "g",
    ),
    "did cluster": (lambda v: did(cluster=v), LONG.unit // 4, "unit"),
    "did unit": (lambda v: did(unit=v, cluster=long("site").rename("g")), LONG.unit, "g"),
    "did time": (lambda v: did(time=v), LONG.period, "unit"),
    "did outcome": (lambda v: did(outcome=v), LONG.y**2, "x0"),
    "did weight": (lambda v: did(sample_weight=v), long("amount"), "y"),
    "time": (lambda v: survival(time=v), VALUES.time, "x0"),
    "event": (lambda v: survival(event=v), VALUES.event, "x0"),
    "entry": (lambda v: survival(entry=v), VALUES.amount, "x0"),
    "cox by": (
        lambda v: FIT.survival(VALUES.time, VALUES.event).cox("x0", FRAME, by=v).differences,
        FRAME.x0 > 0,
        "x0",
    ),
    "pool": (
        lambda v: mbpandas.pool([fit(cluster=VALUES.site), fit(cluster=v)]),
        VALUES.site,
        "x0",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_name_changes_no_number(case):
    call, values, name = CASES[case]
    misnamed, plain = call(values.rename(name)), call(values.rename("site"))
    assert_allclose(misnamed.params, plain.params)
    assert_allclose(misnamed.bse, plain.bse)


def test_clusters_made_from_the_unit():
    counties = load_counties().assign(state=lambda d: d.countyreal // 1000)
    names = {"outcome": "lemp", "unit": "countyreal", "time": "year"}
    by_series, by_column, by_unit = (
        counties.mbal.did("first_treat ~ lpop", **names, cluster=cluster)
        for cluster in (counties.countyreal // 1000, "state", counties.countyreal)
    )
    assert_allclose(by_series.bse, by_column.bse)
    assert by_series.bse["ATT"] > 2 * by_unit.bse["ATT"]
    with refused("do not belong together", "recoded countyreal"):
        mbpandas.pool([by_series, by_unit])
    finer = counties.mbal.did("first_treat ~ lpop", **names, cluster=counties.countyreal // 100)
    with refused("number of clusters", "29"):
        mbpandas.pool([by_series, finer])


WIDE = FRAME.drop(columns="g").assign(w=VALUES.amount, site=VALUES.site)


@pytest.mark.parametrize(
    ("role", "values"),
    [
        ("sample_weight", WIDE.w * 1000),
        ("sample_weight", WIDE.w.to_numpy()),
        ("cluster", "site " + WIDE.site.astype(str)),
        ("cluster", WIDE.site.astype("Int16").rename("hospital")),
        ("outcome", np.arcsinh(WIDE.y)),
        ("outcome", WIDE.y > 1),
    ],
)
def test_the_dot_leaves_out_the_column_that_a_series_stands_for(role, values):
    res = fit(frame=WIDE, **{"sample_weight": "w", "cluster": "site", role: values})
    assert res.model.exog_names == ["x0", "x1"]


def test_a_later_dot_leaves_out_follow_up_in_other_units():
    model = FIT.survival(TIMED.time / 365, TIMED.event.to_numpy() * 1)
    assert list(model.cox(".", TIMED).params.index[1:]) == ["x0", "x1", "g"]
    with refused("censoring= uses 'time'"):
        FIT.survival(TIMED.time / 365, TIMED.event, censoring="time", data=TIMED)


def test_an_outcome_that_is_or_may_be_a_covariate():
    with lenient(), warned(mbpandas.DataWarning, "values follow from 'y'", "remove 'y'"):
        fit("treat ~ x0 + y", outcome=np.arcsinh(FRAME.y))
    later = VALUES.outcome.rename("y")
    with warned(mbpandas.DataWarning, "takes in the column 'y'", "'. - y'"):
        assert "y" in fit(outcome=later).model.exog_names
    assert_same_fit(
        fit("treat ~ . - y", outcome=later), fit("treat ~ x0 + x1 + g", outcome=later)
    )
    with refused("is the outcome"):
        fit("treat ~ x0", outcome="g", by=FRAME.g.rename("sex"))


def test_a_target_frame_is_not_read_by_the_name_of_a_series():
    def to(target, frame=WIDE, **options):
        return fit("treat ~ x0 + x1", frame, target=target, **options)

    target = WIDE[WIDE.x1 > -1]
    with warned(mbpandas.DataWarning, "count equally", "target_weight='w'"):
        inverse = to(target, sample_weight=1 / WIDE.w)
    assert_same_fit(inverse, to(target[["x0", "x1"]], sample_weight=1 / WIDE.w))
    assert_same_fit(to(target, sample_weight=3 * WIDE.w), to(target, sample_weight="w"))
    with warned(mbpandas.DataWarning, "taken as independent", "'site'"):
        paired = to(target, cluster=WIDE.site // 2)
    assert_same_fit(paired, to(target[["x0", "x1"]], cluster=WIDE.site // 2))
    for strata in 1 - FRAME.g, FRAME.x0 > 0:
        with refused("strata of the target's rows are unknown", "new column of both frames"):
            to(FRAME, FRAME, by=strata)
    assert_same_fit(to(FRAME, FRAME, by=FRAME.g.astype(float)), to(FRAME, FRAME, by="g"))


def test_a_model_does_not_take_the_targets_values_for_a_recoded_column():
    res = fit("treat ~ x0 + x1", target=FRAME[FRAME.x1 > -1])
    recoded = res.regress("y ~ treat * x0", FRAME.assign(x0=10 * FRAME.x0 + 5)).effects()
    assert_allclose(recoded.params, res.regress("y ~ treat * x0", FRAME).effects().params, 1e-3)


def test_missing_values_are_counted_under_a_shared_name():
    frame = FRAME.assign(x0=FRAME.x0.mask(INDEX < 3))
    with warned(mbpandas.DataWarning, "Dropped 5 of 160", "x0 5"):
        fit(frame=frame, cluster=VALUES.site.mask(INDEX > 157).rename("x0"))


def test_new_rows_cannot_supply_two_series_of_one_name():
    res = fit(sample_weight=VALUES.amount, base_weight=VALUES.amount**2)
    with refused("'amount'", "column of its own"):
        res.weights_for(FRAME.assign(amount=VALUES.amount))


def test_a_cox_model_does_not_take_bands_for_their_column():
    rng = np.random.default_rng(1)
    frame = toy(rows=600, columns=1, shift=0.1)
    time, dropout = rng.exponential(np.exp(-1.5 * frame.x0), (2, 600))
    frame = frame.assign(time=np.minimum(time, dropout), event=time < dropout)
    model = fit("treat ~ x0", frame, outcome=None).survival("time", "event", data=frame)
    bands = frame.x0 > 1.5
    assert "informative_dropout" in kinds(model.cox(bands))
    assert "informative_dropout" not in kinds(model.cox(frame.x0))
    notes = model.cox("treat * x0", frame, by=frame.x0 > 0)[True].summary().notes
    assert any("interacts with 'x0'" in note for note in notes)
