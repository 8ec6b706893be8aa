"""The results do not depend on the process's settings, and change none of them."""

import csv
import io
import sys
import warnings

import joblib
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from numpy.testing import assert_allclose
from scipy import stats

import mbpandas
from mbpandas.datasets import simulate
from tests.common import ROOT, fit, lenient, refused


def test_workers_leave_the_warning_filters_alone(df, monkeypatch):
    res = fit(df, method="ipw")
    serial = res.bootstrap(40, seed=0).bse
    touched = []
    monkeypatch.setattr(warnings, "simplefilter", lambda *args, **options: touched.append(args))
    with joblib.parallel_config(backend="threading"):
        assert_allclose(res.bootstrap(40, seed=0, n_jobs=2).bse, serial)
        mbpandas.monte_carlo(
            "C",
            20,
            methods=["mb", "ipw"],
            seed=0,
            n_jobs=2,
            record=lambda r: {"n": r.model.fit().nobs},
        )
    assert not [
        args for args in touched if args != ("always", DeprecationWarning)
    ]  # pandas' own


@pytest.mark.slow
def test_workers_get_the_callers_limits():
    with mbpandas.set_limits(max_columns=5), refused("limit of 5"):
        mbpandas.monte_carlo("A", 20, seed=0, n_jobs=2)
    assert len(mbpandas.monte_carlo("A", 20, seed=0, n_jobs=2).runs) == 20


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_multiprocessing_backend_and_no_stderr(clean, monkeypatch):
    expected = clean.bootstrap(300, seed=0).bse
    with joblib.parallel_config(backend="multiprocessing"):
        assert_allclose(clean.bootstrap(300, seed=0, n_jobs=2).bse, expected)
    monkeypatch.setattr(sys, "stderr", None)
    assert_allclose(clean.bootstrap(300, seed=0, progress=True).bse, expected)


@pytest.mark.parametrize("method", ["cbps", "ipw", "hd", "mb", "kernel"])
def test_numpy_told_to_raise(method):
    frame = simulate("C", seed=0)

    def analyse():
        with lenient():
            res = frame.mbal.fit("treat ~ .", outcome="y", method=method)
            return res.summary(), res.balance_table(), res.bootstrap(20, seed=0).bse

    with np.errstate(all="raise"):
        found = analyse()
    assert str(found) == str(analyse())


@pytest.mark.parametrize("cov_type", ["auto", "HC0"])
@pytest.mark.parametrize("use_f", [True, False])
def test_wald_test_takes_use_f(df, cov_type, use_f):
    res = fit(df, cov_type=cov_type)
    normal = 2 * stats.norm.sf(res.tvalues["ATT"])
    assert_allclose(
        res.wald_test("ATT = 0", use_f=use_f).pvalue,
        res.pvalues["ATT"] if use_f else normal,
        1e-6,
    )


def cells(table, row):
    return next(line for line in str(table).splitlines() if line.startswith(row)).split()[1:]


def test_rounded_tables_show_no_false_digits(clean):
    table = clean.balance_table()[["smd_before", "ks_before"]]
    assert cells(table, "educ") == ["0.045", "0.111"]
    for rounded in table.round(1), np.round(table, 1), table.map(lambda v: round(v, 1)):
        assert cells(rounded, "educ") == ["0.0", "0.1"]
    assert cells(table.round({"smd_before": 1}).loc[["educ"]], "educ")[0] == "0.0"
    assert cells(table.round(5), "educ")[0] == "0.04476"


def test_tables_honour_display_options(clean):
    table = clean.balance_table()
    for option in (
        ("precision", 2),
        ("float_format", "{:.1f}".format),
        ("max_columns", 4),
        ("max_rows", 4),
    ):
        with pd.option_context(f"display.{option[0]}", option[1]):
            assert repr(table) == repr(pd.DataFrame(table))
    assert len(set(cells(table[["sd", "sd"]], "educ"))) == 1
    assert "0.045" in str(table[["sd", "smd_before", "sd", "mean_target"]])


@pytest.mark.parametrize("name", ["age\r=1+1", "age\n=1+1", "\t=1+1", "age\u2028=1+1"])
def test_a_name_is_one_row_of_csv(df, name):
    res = df.rename(columns={"age": name}).mbal.fit(treatment="treat", covariates=[name])
    text = res.balance_table().as_csv()
    assert len(text.splitlines()) == 2 and "1+1" in text
    assert not list(csv.reader(io.StringIO(text)))[1][0].lstrip().startswith("=")


def test_a_level_that_coincides_with_an_arm_is_shown(df):
    frame = df.assign(site=np.where(df.treat, "a", np.resize(["b", "c"], 614)))
    table = frame.mbal.balance_table("treat ~ age + site")
    assert_allclose(table.loc["site[a]", "smd_before"], 1 / df.treat.std(ddof=0))
    with refused("copies the treatment"):
        frame.mbal.fit("treat ~ age + site")


@pytest.mark.parametrize("sd, arm", [("treated", 1), ("control", 0), ("target", 1)])
def test_a_denominator_of_zero_is_replaced(df, sd, arm):
    frame = df[(df.treat != arm) | (df.race != "hispan")]
    table, pooled = (
        frame.mbal.balance_table("treat ~ race", sd=s, estimand="ATT") for s in (sd, "pooled")
    )
    assert_allclose(
        table.loc["race[hispan]", "smd_before"], pooled.loc["race[hispan]", "smd_before"]
    )
    assert "That SD is 0 for 'race[hispan]'" in str(table)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_plot_shows_once_in_a_notebook(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    start = "import mbpandas\nres = mbpandas.datasets.load_lalonde().mbal.fit('treat ~ age')\n"
    sources = [start + "res.plot_balance()", "res.plot_weights();", "figure = res.plot_path()"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(s) for s in sources])
    for cell in NotebookClient(notebook).execute().cells:
        assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1
