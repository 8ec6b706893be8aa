"""A Dask frame, on a cluster of worker processes, gives pandas' results and messages."""

import os
import re
import subprocess
import sys
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from matplotlib import pyplot
from numpy.testing import assert_allclose

import mbpandas
from mbpandas.dask.reading import moments
from mbpandas.inference.variance import constants
from tests.common import FORMULA, ROOT, TOY, lenient, refused, toy

# A cluster leaves sockets for the garbage collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with warnings.catch_warnings(action="ignore"):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
        client = Client(cluster, set_as_default=False)
    yield client
    with warnings.catch_warnings(action="ignore"):
        client.close()
        cluster.close(timeout=60)


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    """In this process, with a sample too small to give the answer by itself."""
    monkeypatch.setattr(moments, "SAMPLE_ROWS", 300)
    with dask.config.set(scheduler="synchronous"):
        yield


def cut(frame, ends=(0, 5, 5, 300, 900)):
    """Return partitions of the given ends, of which some are tiny or empty."""
    pieces = [frame.iloc[a:b] for a, b in zip((0, *ends), (*ends, None), strict=True)]
    return dd.from_map(
        lambda j: pieces[j], range(len(pieces)), meta=frame.iloc[:0], enforce_metadata=False
    )


def rich(rows=1500, **options):
    frame, rng = toy(rows=rows, **options), np.random.default_rng(1)
    return frame.assign(
        kind=rng.choice(["a", "b", "c", "d"], rows, p=[0.5, 0.3, 0.18, 0.02]),
        size=pd.Categorical(rng.choice(["small", "large"], rows), ["small", "huge", "large"]),
        few=rng.integers(12, size=rows),
        many=rng.integers(400, size=rows).astype(str),
        year=2e6 + rng.integers(5, size=rows),
        won=np.where(rng.logistic(size=rows) < frame.y / 2 - 1, "yes", "no"),
        gappy=frame.x1.where(rng.random(rows) < 0.9),
        s=frame.s * (rng.random(rows) < 0.97),
    )


DATA, APART = rich(), rich(shift=2.2)
CASES = {
    "ATE": (DATA, {}),
    "ATT by ebal": (DATA, {"estimand": "ATT", "method": "ebal", "sample_weight": "s"}),
    "ATC, full metric": (DATA, {"estimand": "ATC", "metric": "full", "delta": 30}),
    "a matrix": (DATA, {"metric": np.eye(3) + 0.5, "delta": 30}),
    "quadratic": (DATA, {"loss": "quadratic", "sample_weight": "s"}),
    "empirical likelihood": (DATA, {"loss": "empirical_likelihood", "cov_type": "HC2"}),
    "uniform": (DATA, {"delta": 1e9, "sample_weight": "s"}),
    "three arms": (rich(arms=3), {"estimand": "ATT", "treated": 1, "reference": 2}),
    "factors": (DATA, {"formula": "treat ~ kind * x0 + size + C(few) + year + gappy"}),
    "centres": (
        DATA,
        {"formula": "treat ~ center(standardize(x0) ** 2):x1 + exp(center(gappy))"},
    ),
    "products": (
        DATA,
        {
            "formula": "treat ~ x0 + kind + g",
            "degree": 3,
            "interactions": True,
            "sample_weight": "s",
        },
    ),
    "copies": (DATA, {"formula": "treat ~ x0 + I(x0 + 0) + I(0 * x1) + I(x0 + (x1 > 3))"}),
    "few clusters": (DATA, {"cluster": "few"}),
    "many clusters": (DATA, {"cluster": "many", "estimand": "ATT", "sample_weight": "s"}),
    "clusters, HC0": (DATA, {"cluster": "few", "cov_type": "HC0"}),
    "a cluster's own dummy": (DATA, {"cluster": "few", "formula": "treat ~ x0 + C(few)"}),
    "poor overlap": (APART, {}),
    "poor overlap, clusters": (APART, {"cluster": "few", "estimand": "ATT"}),
    "augmented": (APART, {"augment": True, "sample_weight": "s"}),
    "augmented, HC3": (APART, {"augment": True, "cov_type": "HC3"}),
    "augmented, exact": (DATA, {"augment": True}),
    "a risk": (DATA, {"outcome": "won"}),
    "a risk, inexact": (DATA, {"outcome": "won", "delta": 500}),
    "a risk, augmented": (
        DATA,
        {"outcome": "won", "delta": 500, "augment": True, "cluster": "few"},
    ),
    "a risk at means": (
        DATA,
        {
            "outcome": "won",
            "delta": 500,
            "augment": True,
            "target": {"x0": 0.5, "x1": 0, "x2": 0},
        },
    ),
    "ample": (rich(60_000), {"delta": 1e4, "augment": True}),
    "a constant outcome": (DATA.assign(y=3.0), {}),
    "a determined outcome": (DATA.assign(y=DATA.x0 - DATA.x1), {}),
}


def told(call, *args, **options):
    """Return a call's result or its error, with its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mbpandas.DataWarning)
        warnings.simplefilter("always", mbpandas.BalanceWarning)
        try:
            found = call(*args, **options)
        except mbpandas.BalancingError as error:
            found = str(error)
    return found, [str(w.message) for w in caught if issubclass(w.category, UserWarning)]


def assert_as_pandas(frame, parts, options, call="fit"):
    options = ({"formula": TOY} if call == "fit" else {}) | {"outcome": "y"} | options
    (ours, said), (theirs, expected) = (
        told(getattr(f.mbal, call), **options) for f in (parts, frame)
    )
    assert type(ours) is mbpandas.BalancingResults, ours
    # Dask takes no min_ess=, so that one remedy differs.
    assert said == [
        re.sub("Give up some balance with min_ess=.*", "Try a larger delta=.", t)
        for t in expected
    ]
    assert_allclose(ours.params, theirs.params, rtol=1e-6, atol=1e-9)
    assert_allclose([ours.bse, ours.df], [theirs.bse, theirs.df], rtol=0.01)
    assert_allclose(
        ours.conf_int(), theirs.conf_int(), atol=0.02 * np.nan_to_num(theirs.bse.max())
    )
    pd.testing.assert_frame_equal(ours.arms, theirs.arms, rtol=1e-5, atol=1e-9)
    assert (ours.nobs, ours.balanced) == (theirs.nobs, theirs.balanced)
    return ours, theirs


@pytest.mark.parametrize("name", CASES)
def test_every_figure_is_that_of_pandas(name):
    frame, options = CASES[name]
    frame = frame.sort_values(["treat", "kind"])  # So partitions lack arms and levels.
    ours, theirs = assert_as_pandas(frame, cut(frame), options)
    pd.testing.assert_series_equal(
        ours.weights.compute(), theirs.weights, rtol=1e-5, atol=1e-12
    )
    assert_allclose(ours.bias, theirs.bias, atol=1e-6)
    assert_allclose([ours.md, ours.mim], [theirs.md, theirs.mim], rtol=1e-5, atol=1e-9)
    table, expected = ours.balance_table(), theirs.balance_table()
    rough = ["ks_before", "ks_after"]
    pd.testing.assert_frame_equal(
        table.drop(columns=rough), expected.drop(columns=rough), atol=1e-6
    )
    assert_allclose(table[rough], expected[rough], atol=0.05)
    assert "approximate" in table.as_text() and f"{theirs.nobs:,}" in str(ours.summary())


def test_reweighting_to_a_published_table():
    table = {"x0": {"mean": 0.3, "sd": 0.9}, "kind": {"a": 0.4, "b": 0.3, "c": 0.2}}
    options = {"covariates": "x0 + kind", "target": table, "cluster": "few"}
    ours, theirs = assert_as_pandas(DATA, cut(DATA), options, "reweight")
    pd.testing.assert_frame_equal(ours.balance_table(), theirs.balance_table(), atol=1e-6)


@pytest.mark.parametrize(
    "split",
    [
        lambda frame: dd.from_pandas(frame, npartitions=1),
        lambda frame: dd.from_pandas(frame, npartitions=19),
        lambda frame: cut(frame, (0, 185, 186)),
    ],
)
@pytest.mark.slow
def test_worker_processes_on_any_partitions(client, df, split):
    options = {"formula": FORMULA, "outcome": "re78", "estimand": "ATT", "augment": True}
    with dask.config.set(scheduler="distributed"), client.as_current():
        parts = split(df)
        assert dask.delayed(os.getpid)().compute() != os.getpid()
        ours, theirs = assert_as_pandas(df, parts, options)
        weights = ours.weights
        assert isinstance(weights, dd.Series) and weights.npartitions == parts.npartitions
        assert_allclose(parts.assign(w=weights).compute()["w"], theirs.weights, rtol=1e-5)
        assert len(ours.plot_balance().axes[0].get_yticklabels()) == 9
    pyplot.close("all")


@pytest.mark.slow
def test_a_worker_that_dies_changes_nothing(client, tmp_path):
    tester = os.getpid()

    def load(piece, armed):
        if armed:
            (tmp_path / os.urandom(8).hex()).touch()
        # The 14th load is in the solver's second pass.
        if armed and os.getpid() != tester and len(list(tmp_path.iterdir())) >= 14:
            try:
                os.mkdir(tmp_path / "ended")
            except FileExistsError:
                return piece
            os._exit(1)
        return piece

    pieces = [DATA.iloc[start::4] for start in range(4)]
    with dask.config.set(scheduler="distributed"), client.as_current():
        calm, upset = (
            dd.from_map(
                lambda j, armed=armed: load(pieces[j], armed), range(4), meta=DATA.iloc[:0]
            ).mbal.fit(TOY, outcome="y")
            for armed in (False, True)
        )
    client.wait_for_workers(2, timeout=60)  # Its replacement must be up before the teardown.
    assert (tmp_path / "ended").exists()
    assert calm.params.equals(upset.params) and calm.bse.equals(upset.bse)


def spoiled(column, value, rows=(3, 400, 401, 402, 950, 1000, 1400)):
    return DATA.assign(**{column: DATA[column].mask(DATA.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (spoiled("x0", np.inf), {}),
        (spoiled("y", -np.inf, [1200]), {}),
        (spoiled("s", -1.0), {"sample_weight": "s"}),
        (spoiled("x0", np.nan), {"missing": "raise"}),
        (spoiled("treat", 7), {"formula": "treat ~ x0"}),
        (spoiled("treat", 7, [1400]), {}),
        (spoiled("x0", 0.0), {"formula": "treat ~ log(x0 ** 2)"}),
        (DATA.assign(x0=np.nan), {}),
        (DATA.assign(x0=DATA.x0.where(DATA.treat == 1)), {}),
        (DATA.assign(x0=2.0 * DATA.treat), {}),
        (DATA.assign(x0=DATA.y), {}),
        (DATA.assign(x0=DATA.index.astype(str) + "x"), {}),
        (DATA.assign(x0=DATA.x0 + 20 * DATA.treat), {"method": "ebal", "estimand": "ATT"}),
        (DATA.assign(few=DATA.few * DATA.treat), {"cluster": "few"}),
        (DATA, {"formula": "treat ~ many"}),
        (DATA, {"formula": "size ~ x0"}),
        (DATA, {"formula": "treat ~ x9"}),
        (DATA, {"treated": 5}),
        (DATA, {"delta": -1}),
        (DATA, {"target": {"x0": 1}}),
    ],
)
def test_bad_input_gets_the_same_message(frame, options):
    options = {"formula": TOY, "outcome": "y"} | options
    ours, theirs = (told(f.mbal.fit, **options)[0] for f in (cut(frame), frame))
    assert isinstance(theirs, str) and ours == theirs


def test_the_rest_is_refused_by_name_before_any_work():
    def unread(_):
        raise AssertionError("A partition was read.")

    parts = dd.from_map(unread, range(2), meta=DATA.iloc[:0])
    for phrase, options in {
        "method='ipw'": {"method": "ipw"},
        "estimand='ATO'": {"estimand": "ATO"},
        "by=": {"by": "g"},
        "search=": {"search": True},
        "max_gmim=": {"max_gmim": 0.1},
        "delta=": {"delta": [1, 2]},
        "missing='indicator'": {"missing": "indicator"},
        "target=": {"target": DATA},
        "two columns": {"cluster": ["g", "few"]},
        "sample_weight=": {"sample_weight": parts["s"]},
        "bs()": {"formula": "treat ~ bs(x0, df=4)"},
    }.items():
        with refused(phrase, "Dask"):
            parts.mbal.fit(**{"formula": TOY} | options)
    with refused("pandas DataFrame", "ddf.mbal.fit()"):
        mbpandas.MahalanobisBalancing.from_formula(TOY, parts)
    for formula in "I(x0 - x0.mean())", "pd.qcut(x0, 3)", "x0.rank()":
        with refused("depends on the other rows"):
            cut(DATA).mbal.fit(f"treat ~ {formula}")
    with lenient():
        res = cut(DATA).mbal.fit(TOY, outcome="y")
    for name, arguments in {
        **dict.fromkeys(["bootstrap", "path", "plot_weights", "sensitivity"], ()),
        **dict.fromkeys(["estimate", "plot_distribution"], (DATA.y,)),
        **dict.fromkeys(["regress", "survival"], ("y ~ treat", DATA)),
    }.items():
        with refused(f"{name}()", "Dask"):
            getattr(res, name)(*arguments)
    with refused("extra=", "Dask"):
        res.balance_table(extra="x0")
    assert not hasattr(res.model, "exog")


@pytest.mark.parametrize("first", ["mbpandas", "dask.dataframe"])
@pytest.mark.slow
def test_the_accessor_appears_whichever_is_imported_first(first):
    code = (
        f"import sys, {first}; assert ('dask' in sys.modules) == {first != 'mbpandas'};"
        "import mbpandas, dask.dataframe as dd; dd.from_dict({'a': [1]}, 1).mbal.fit"
    )
    assert (
        subprocess.run(
            [sys.executable, "-W", "error::UserWarning", "-c", code], cwd=ROOT
        ).returncode
        == 0
    )


@pytest.mark.parametrize(
    ("name", "value", "frame", "options"),
    [
        ("MAX_INFLATION", 1.0, DATA.iloc[:200], {}),
        ("DOMINANT_SHARE", 0.001, DATA, {}),
        ("PENALTIES", np.array([100.0]), APART, {}),
        ("NEGLIGIBLE_BIAS", 1e-9, DATA, {}),
        ("LIGHT_CLUSTER", 100.0, DATA, {"cluster": "few"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_constant_of_the_interval_moves_both_alike(monkeypatch, name, value, frame, options):
    def errors():
        with lenient():
            return np.array(
                [f.mbal.fit(TOY, outcome="y", **options).bse for f in (frame, cut(frame))]
            )

    before = errors()
    monkeypatch.setattr(constants, name, value)
    on_pandas, on_dask = errors() - before
    assert np.abs(on_pandas).max() > 1e-6
    assert_allclose(on_dask, on_pandas, rtol=1e-3, atol=1e-8)


@pytest.mark.parametrize("rows", [100_000, 600])
def test_the_formula_and_rare_categories_are_checked(monkeypatch, rows):
    monkeypatch.setattr(moments, "SAMPLE_ROWS", rows)
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    frame = pd.DataFrame({"x": x, "treat": 1 * (rng.logistic(size=3000) < x * x / 2 - 1)})
    frame["y"] = x * x + rng.normal(size=3000)
    frame["rare"] = frame.groupby("treat").cumcount() < np.where(frame.treat, 200, 1)
    for formula, kind in ("x", "omitted_terms"), ("x + I(x**2) + rare", "rare_category"):
        with lenient():
            ours, theirs = (
                f.mbal.fit(f"treat ~ {formula}", outcome="y", estimand="ATT")
                for f in (cut(frame), frame)
            )
        assert [c.kind for c in ours.cautions] == [c.kind for c in theirs.cautions] == [kind]
    assert ours.cautions == theirs.cautions
