"""What must hold of every kind of estimate. A new kind is one more line in `KINDS`.

Each pair of a kind and a property either holds, or is listed in `REFUSED` and gets an error
that names the cause.
"""

import pickle
import re
from dataclasses import dataclass, replace
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from statsmodels.iolib.summary2 import summary_col

import mbpandas
from mbpandas.studies.survival.estimator.cox import Cox
from tests.common import lenient, refused, toy
from tests.spellings import spell_amounts, spell_periods

FORMULA = "treat ~ x0 + x1 + kind"


def cohort(rows=150):
    frame, rng = toy(rows=rows, columns=2, shift=0.2), np.random.default_rng(1)
    return frame.assign(
        kind=rng.permutation(np.resize(["a", "b", "c"], rows)),
        won=1 * (rng.logistic(size=rows) < frame.y / 6),
        time=np.ceil(8 * rng.exponential(np.exp(frame.y / 8))),
        event=(event := rng.random(rows) < 0.8),
        cause=event * (1 + (rng.random(rows) < 0.3)),
        entry=0.5 * (rng.random(rows) < 0.3),
    )


def fit(frame, options, **more):
    return frame.mbal.fit(FORMULA, **{"outcome": "y"} | options | more)


def size(frame, options):
    return frame["n"].sum() if "freq_weight" in options else len(frame.dropna())


def model(frame, options, formula="won ~ treat * g + x0", family="binomial"):
    return fit(frame, options).regress(formula, frame, family=family)


def survival(frame, options):
    return fit(frame, options).survival(frame["time"], frame["event"], ties="efron")


def causes(frame, options, **more):
    named = {"cause": 1, "entry": "entry", "data": frame}
    return fit(frame, options).survival("time", "cause", **named | more)


def reweighted(frame, options):
    res = frame.mbal.reweight("x0 + x1", target=frame["x0"] > -0.5, **options)
    return res.survival("time", "event", data=frame)


def did(frame, options):
    """Make each row a unit of four periods. The treated start in the third or the fourth."""
    if isinstance(frame, pd.DataFrame):
        start = frame["treat"].isin([1, "yes"]) * (3 + frame["g"])
        units = frame.assign(unit=np.arange(len(frame)), start=start)
        paths = 0, frame["won"], frame["y"], frame["time"]
        frame = pd.concat(units.assign(period=t, y=y) for t, y in enumerate(paths, 1))
        if "spelling" in units:
            rng = np.random.default_rng(units["spelling"].iloc[0])
            frame["period"], frame["start"] = spell_periods(
                rng, frame["period"], frame["start"]
            )
    return frame.mbal.did("start ~ x0 + x1", outcome="y", unit="unit", time="period", **options)


def dose(frame, options):
    return frame.mbal.dose("x0 ~ x1 + kind", outcome="y", **options)


def estimates(results):
    return results.params, results.bse


def bounds(results):
    return results.bounds, (results.conf_int() - results.bounds).abs() / norm.ppf(0.95)


def heights(results):
    curves = results.curves.query("time <= 8").groupby("arm").last()
    return curves.iloc[:, 1], curves["se"]


@dataclass(frozen=True)
class Kind:
    estimate: object  # of a frame and the options of its fit
    figures: object = estimates  # reads the values and their standard errors
    tolerance: float = 1e-4  # of those errors, where they are simulated or interpolated
    # How near HC0 comes to the derivatives, where it holds a penalty fixed; or None
    # where it holds the weights fixed.
    derivatives: float | None = 0.0


def by_method(method, **more):
    return lambda d, o: fit(d, {k: o[k] for k in o if k != "delta"}, method=method, **more)


KINDS = {
    "effect": Kind(fit),
    "risks": Kind(lambda d, o: fit(d, o, outcome="won")),
    "augmented": Kind(lambda d, o: fit(d, o, augment=True), tolerance=0.1),
    "propensity": Kind(by_method("ipw")),
    "rcal": Kind(by_method("rcal"), derivatives=0.1),
    "arb": Kind(by_method("arb"), derivatives=0.1),
    "hdcbps": Kind(by_method("hdcbps"), derivatives=0.1),
    "energy": Kind(by_method("energy"), derivatives=None),
    "rkhs": Kind(by_method("rkhs"), derivatives=None),
    "capped": Kind(lambda d, o: fit(d, o, max_weight=3.4 / size(d, o))),
    "least rows": Kind(lambda d, o: by_method("mb", min_ess=0.45 * size(d, o))(d, o)),
    "base weights": Kind(lambda d, o: fit(d, o, base_weight=d["time"] ** 0.5)),
    "stratum": Kind(lambda d, o: fit(d, o, by="g").strata[1]),
    "other outcome": Kind(lambda d, o: fit(d, o).estimate(d["time"])),
    "linear model": Kind(lambda d, o: model(d, o, "y ~ treat * g + x0", "gaussian")),
    "logistic model": Kind(model),
    "average effect": Kind(lambda d, o: model(d, o).effects()),
    "subgroup": Kind(lambda d, o: model(d, o).effects(by="g")[1]),
    "subgroups": Kind(
        lambda d, o: model(d, o).effects(by="g"), lambda r: estimates(r.differences)
    ),
    "curves": Kind(survival, heights, 0.05),
    "hazard ratio": Kind(lambda d, o: survival(d, o).cox()),
    "adjusted hazard ratio": Kind(lambda d, o: survival(d, o).cox("x0 * g", d)),
    "survival": Kind(lambda d, o: survival(d, o).at(5)),
    "restricted mean": Kind(lambda d, o: survival(d, o).rmst(8)),
    "curves of risk": Kind(causes, heights, 0.05),
    "risk": Kind(lambda d, o: causes(d, o).risk(5)),
    "time lost": Kind(lambda d, o: causes(d, o, censoring="x0 + x1").time_lost(8)),
    "cause-specific ratio": Kind(lambda d, o: causes(d, o, censoring="x0 + x1").cox()),
    "log-rank test": Kind(lambda d, o: causes(d, o).logrank()),
    "ratios by subgroup": Kind(
        lambda d, o: survival(d, o).cox(by="g", data=d), lambda r: estimates(r.differences)
    ),
    "anchored": Kind(lambda d, o: survival(d, o).cox().against(0.8, (0.64, 1))),
    "unanchored": Kind(lambda d, o: reweighted(d, o).against(DATA.time, DATA.event).cox()),
    "attrition": Kind(
        lambda d, o: fit(d.assign(y=d.y.where(d.time != 3)), o, attrition=True, estimand="ATT")
    ),
    "panel": Kind(did),
    "event study": Kind(lambda d, o: did(d, o).event_study()),
    "dose": Kind(dose),
    "dose curve": Kind(lambda d, o: dose(d, o).at([-0.5, 0.5])),
    "sensitivity": Kind(lambda d, o: fit(d, o).sensitivity(), bounds),
    "bootstrap": Kind(lambda d, o: fit(d, o).bootstrap(300, seed=0), tolerance=0.35),
    "pooled curves": Kind(lambda d, o: mbpandas.pool([survival(d, o)] * 2), heights, 0.05),
    "rates": Kind(
        lambda d, o: model(d, o, "event ~ treat + offset(log(time))", "poisson").effects()
    ),
    "pooled": Kind(lambda d, o: mbpandas.pool([fit(d, o)] * 2)),
}
ON_DASK = {
    "method='ipw'": ["propensity"],
    **{f"method={m!r}": [m] for m in ("rcal", "arb", "hdcbps", "energy", "rkhs")},
    "max_weight=": ["capped"],
    "min_ess=": ["least rows"],
    "base_weight=": ["base weights"],
    "by=": ["stratum"],
    "estimate()": ["other outcome"],
    "regress()": [
        "rates",
        "linear model",
        "logistic model",
        "average effect",
        "subgroup",
        "subgroups",
    ],
    "survival()": [
        "pooled curves",
        "curves",
        "hazard ratio",
        "adjusted hazard ratio",
        "survival",
        "restricted mean",
        "curves of risk",
        "risk",
        "time lost",
        "cause-specific ratio",
        "log-rank test",
        "ratios by subgroup",
        "anchored",
    ],
    "target= other than a mapping of means": ["unanchored"],
    "did()": ["panel", "event study"],
    "dose()": ["dose", "dose curve"],
    "attrition=": ["attrition"],
    "sensitivity()": ["sensitivity"],
    "bootstrap()": ["bootstrap"],
}
REFUSED = {
    **{
        (k, "partitions"): f"{use} is not available on a Dask"
        for use in ON_DASK
        for k in ON_DASK[use]
    },
    **{
        (k, "in_summary_col"): "has no params"
        for k in KINDS
        if KINDS[k].figures is not estimates
    },
    **{
        (k, "counts_for_repeated_rows"): "freq_weight= does not apply to did()"
        for k in ON_DASK["did()"]
    },
    ("sensitivity", "pooling"): "not a SensitivityResults",
    ("pooled curves", "pooling"): "not a PooledSurvivalResults",
    ("pooled", "pooling"): "not a PooledResults",
}
# A sampling weight is no stand-in for a row's count here: it leaves the row's cap alone, and
# lowers the effective rows. These two have their derivatives in test_controls.py.
ELSEWHERE = {("capped", "finite_differences"), ("least rows", "finite_differences")}
# Part of their variance is another study's. See test_indirect.py.
ELSEWHERE |= {("anchored", "finite_differences"), ("unanchored", "finite_differences")}
# Every other kind reads times, or is taken to until it is listed here.
READS_NO_TIMES = {
    "effect",
    "risks",
    "augmented",
    "pooled",
    "propensity",
    "rcal",
    "arb",
    "hdcbps",
}
READS_NO_TIMES |= {"energy", "rkhs", "capped", "least rows", "base weights", "stratum"}
READS_NO_TIMES |= {
    "other outcome",
    "attrition",
    "sensitivity",
    "bootstrap",
    *ON_DASK["regress()"],
}
ELSEWHERE |= {(name, "other_spellings_of_times") for name in READS_NO_TIMES}
# These show no df, or have normal limits.
WITHOUT_DF = "curves", "curves of risk", "pooled curves", "sensitivity", "bootstrap"
ELSEWHERE |= {(kind, "df_within_the_clusters") for kind in WITHOUT_DF}
DATA = cohort()


@cache
def usual(kind):
    return kind.estimate(DATA, {})


def assert_alike(kind, results, expected=None, tolerance=0.0):
    ours, theirs = kind.figures(results), kind.figures(expected or usual(kind))
    assert_allclose(ours[0], theirs[0], rtol=1e-5, atol=1e-8)
    assert_allclose(ours[1], theirs[1], rtol=max(kind.tolerance, tolerance))


def shuffled_rows(kind):
    assert_alike(kind, kind.estimate(DATA.sample(frac=1, random_state=0), {}))


def repeated_index(kind):
    frame = DATA.set_axis(DATA.index % 7)
    before = frame.copy()
    assert_alike(kind, kind.estimate(frame, {}))
    assert frame.equals(before)


def other_labels_and_units(kind):
    frame = DATA.assign(
        treat=np.where(DATA.treat, "yes", "no"),
        kind=DATA.kind.map({"a": "z", "b": "<y>", "c": "x"}),
        x1=1e6 * DATA.x1 - 3e7,
    )
    values, expected = (
        np.sort(kind.figures(r), axis=1) for r in (kind.estimate(frame, {}), usual(kind))
    )
    assert_allclose(values, expected, rtol=1e-4, atol=1e-8)


def other_spellings_of_times(kind, seed=None):
    """A kind that makes periods of its own respells them by the seed in ``spelling``."""
    seed = list(KINDS.values()).index(kind) if seed is None else seed
    rng = np.random.default_rng(seed)
    durations = kind in map(KINDS.get, ON_DASK["survival()"]) and rng.random() < 0.3
    time, entry = spell_amounts(rng, 1, DATA.time, DATA.entry, durations=durations)
    (x0,) = spell_amounts(rng, 1, DATA.x0)
    assert_alike(
        kind, kind.estimate(DATA.assign(time=time, entry=entry, x0=x0, spelling=seed), {})
    )


def dropped_row(kind):
    frame = pd.concat([DATA.iloc[:1].assign(x1=np.nan, y=1e6), DATA], ignore_index=True)
    results = kind.estimate(frame, {})
    assert_alike(kind, results)
    periods = 4 if kind in map(KINDS.get, ON_DASK["did()"]) else 1
    assert re.search(rf"Rows dropped(, all strata)?: +{periods}\s", str(results.summary()))


def counts_for_repeated_rows(kind):
    frame = DATA.assign(n=1 + DATA.index % 3)
    repeated = frame.loc[frame.index.repeat(frame.n)].reset_index(drop=True)
    assert_alike(kind, kind.estimate(frame, {"freq_weight": "n"}), kind.estimate(repeated, {}))


def clusters_of_one(kind):
    """The sandwich then differs only by G / (G - 1), with 70 or more clusters."""
    options = {"cov_type": "HC0"}
    clustered = kind.estimate(DATA.assign(id=DATA.index), options | {"cluster": "id"})
    assert_alike(kind, clustered, kind.estimate(DATA, options), 0.01)


def df_within_the_clusters(kind):
    """Uniform weights leave a bias, which is known, and would raise the df without limit."""
    frame = DATA.assign(id=DATA.index % 9, x1=DATA.x1 + DATA.treat)
    results = kind.estimate(frame, {"cluster": "id", "delta": 1e4})
    df = getattr(results, "differences", results).df
    assert df.between(1, 8).all()


def partitions(kind):
    with dask.config.set(scheduler="synchronous"):
        assert_alike(kind, kind.estimate(dd.from_pandas(DATA, npartitions=3), {}))


def caution_on_the_fit(kind):
    results = kind.estimate(
        DATA.assign(x1=DATA.x1**2 + 6 * DATA.treat * (DATA.x0 > -1.5)), {"delta": 1e4}
    )
    (found,) = (caution for caution in results.cautions if caution.kind == "imbalance")
    assert str(found) == found.text and found.text.endswith(found.remedy)
    assert any(note.startswith(f"Caution: {found}") for note in results.summary().notes)


def pickling(kind):
    copy = pickle.loads(pickle.dumps(usual(kind)))
    assert str(copy.summary()) == str(usual(kind).summary())
    assert copy.cautions == usual(kind).cautions


def five_exports(kind):
    summary = usual(kind).summary()
    for export in "text", "html", "latex", "markdown", "csv":
        assert summary.title.split()[0] in getattr(summary, f"as_{export}")()
    assert "nan" not in str(summary).split() and "Rows dropped" not in str(summary)
    assert len(usual(kind).cautions) == sum(n.startswith("Caution") for n in summary.notes)


def in_summary_col(kind):
    table = str(summary_col([usual(kind)]))
    assert f"{usual(kind).params.iloc[0]:.4f}" in table


def pooling(kind):
    pooled = mbpandas.pool([usual(kind)] * 3)
    assert_allclose(kind.figures(pooled), kind.figures(usual(kind)), rtol=1e-9, atol=1e-12)
    assert pooled.cautions == usual(kind).cautions


def finite_differences(kind):
    """HC0 is the sum of the squared derivatives in each cluster's log sampling weight.

    Clusters of four take a quarter of the fits that rows would. Errors that are interpolated,
    and a stratum, which lacks some clusters, are checked row by row.
    """
    size = 1 if kind.tolerance > 1e-4 or kind is KINDS["stratum"] else 4
    frame, step, count = DATA.iloc[:76].assign(id=np.arange(76) // size), 1e-6, 76 // size
    options = {"sample_weight": "s", "cov_type": "HC0", "delta": 0}
    options |= {"cluster": "id"} if size > 1 else {}
    # A bootstrap's values are its fit's, which are quicker to find.
    exact = KINDS["effect"] if kind is KINDS["bootstrap"] else kind

    def values(row, sign):
        weights = frame.s * np.exp(sign * step * (frame.id == row))
        results = exact.estimate(frame.assign(s=weights), options)
        return results.params if exact.figures is estimates else exact.figures(results)[0]

    found = kind.estimate(frame, options)
    if kind.derivatives is None:
        frame, exact = frame.assign(s=found.weights + 1e-30), Kind(by_method("unadjusted"))
    at_start = values(0, 0)
    slopes = [(values(row, 1) - at_start) / step for row in range(count)]
    tolerance = max(kind.tolerance, kind.derivatives or 0)
    expected = np.linalg.norm(slopes, axis=0) * np.sqrt(count / (count - (size > 1)))
    assert_allclose(kind.figures(found)[1], expected, rtol=tolerance)


PROPERTIES = [
    shuffled_rows,
    repeated_index,
    other_labels_and_units,
    other_spellings_of_times,
    dropped_row,
    counts_for_repeated_rows,
    clusters_of_one,
    df_within_the_clusters,
    partitions,
    caution_on_the_fit,
    pickling,
    five_exports,
    in_summary_col,
    pooling,
    finite_differences,
]


@pytest.mark.parametrize(
    ("name", "check"),
    [
        pytest.param(name, check, id=f"{name}-{check.__name__}")
        for name in KINDS
        for check in PROPERTIES
        if (name, check.__name__) not in ELSEWHERE
    ],
)
def test_it_holds_or_is_refused_by_name(name, check):
    with lenient():
        if (name, check.__name__) not in REFUSED:
            return check(KINDS[name])
        with refused(REFUSED[name, check.__name__]):
            check(KINDS[name])


def test_a_broken_estimate_is_caught(monkeypatch):
    def too_sure(self, *weights):
        found = linear(self, *weights)
        return replace(found, slopes=0.99 * found.slopes)

    linear = Cox.linear
    monkeypatch.setattr(Cox, "linear", too_sure)
    with lenient(), pytest.raises(AssertionError):
        finite_differences(KINDS["hazard ratio"])
