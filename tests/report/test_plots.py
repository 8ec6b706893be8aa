"""Plots draw the tables' numbers, and leave matplotlib as they found it."""

import io

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose

from mbpandas.datasets import simulate
from tests.common import AWKWARD, FORMULA, fit, lenient, refused, toy


@pytest.fixture(autouse=True)
def untouched_settings():
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


def line(figure, label):
    return next(x for ax in figure.axes for x in ax.lines if x.get_label().startswith(label))


def test_the_love_plot_shows_the_table(clean):
    figure, table = (
        clean.plot_balance(absolute=False, threshold=[0.1, 0.25]),
        clean.balance_table(),
    )
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert names[0] == "race[black]"
    assert_allclose(line(figure, "Before").get_xdata(), table.loc[names, "smd_before"])
    assert_allclose(line(figure, "After").get_xdata(), table.loc[names, "smd_after"])
    assert {x.get_xdata()[0] for x in figure.axes[0].lines[2:]} == {0, 0.1, -0.1, 0.25, -0.25}


def test_many_columns_are_drawn_by_rank():
    with lenient():
        res = simulate("F", p=500, seed=0).mbal.fit("treat ~ .", outcome="y", method="hd")
    figure = res.plot_balance()
    assert len(line(figure, "After").get_xdata()) == 500 and figure.get_figheight() < 7
    assert res.balance_table()["smd_after"].abs().idxmax() in figure.axes[0].texts[0].get_text()
    assert len(res.plot_balance(top=12).axes[0].get_yticks()) == 12
    curve, kept = (
        line(res.plot_selection(), "treat = 1").get_ydata(),
        len(res.selected_columns[1]),
    )
    assert curve[kept - 1] < 1e-6 <= curve[kept]


def test_weights_and_distributions(df, clean):
    weights = np.sort(clean.weights[df.treat == 0])[::-1] * 429
    assert_allclose(line(clean.plot_weights(), "treat = 0").get_ydata(), weights)
    figure, grid, heights = clean.plot_distribution("age"), np.arange(17, 56), []
    for arm in 0, 1:
        x, y = line(figure, f"treat = {arm}, after").get_data()
        heights.append(y[np.searchsorted(x, grid, "right") - 1])
    table = clean.balance_table()
    assert_allclose(np.abs(heights[0] - heights[1]).max(), table.loc["age", "ks_after"])
    bars = clean.plot_distribution("race").axes[0].containers[0]
    assert_allclose(bars.datavalues, table["mean0_before"].filter(like="race"))
    with refused("no column 'height'"):
        clean.plot_distribution("height")


def test_the_path_and_the_bootstrap(clean):
    figure, path = clean.plot_path([100, 1]), clean.path([100, 1])
    assert_allclose(line(figure, "treat = 0").get_xydata(), path[["gmim", "ess0"]])
    assert_allclose(line(figure, "Estimate").get_ydata(), path["estimate"])
    boot = clean.bootstrap(100, seed=0)
    figure = boot.plot()
    assert figure.axes[0].containers[0].datavalues.sum() == 100
    assert_allclose(line(figure, "95% normal").get_xdata()[0], boot.conf_int().iloc[0, 0])


def test_awkward_text_is_drawn_literally_on_the_given_axes():
    broken = r"_$\nosuchcommand$"
    names = [*AWKWARD, broken]
    frame = toy(rows=200, columns=len(names), shift=0.1)
    frame = frame.rename(
        columns={f"x{j}": name for j, name in enumerate(names)}
        | {"treat": broken + "t", "y": broken + "y"}
    )
    res = frame.mbal.fit(
        treatment=broken + "t", covariates=names, outcome=broken + "y", method="hd"
    )
    for plot, arguments in (
        (res.plot_balance, ()),
        (res.plot_weights, ()),
        (res.plot_distribution, (broken,)),
        (res.plot_path, ([10, 1],)),
        (res.plot_selection, ()),
    ):
        figure, ax = pyplot.subplots()
        assert plot(*arguments, ax=ax) is figure
        figure.savefig(io.BytesIO(), dpi=40)
        assert any(broken in text.get_text() for text in figure.findobj(Text))


def test_other_kinds_of_fit_can_be_plotted(df):
    for res in (
        fit(df, "race ~ age + married", estimand="ATE"),
        fit(df, FORMULA, outcome=None),
        df.mbal.reweight("age + married", target={"age": 30, "married": 0.5}, outcome="re78"),
    ):
        for figure in (
            res.plot_balance(stat="tasmd"),
            res.plot_weights(),
            res.plot_distribution("married"),
            res.plot_path([9, 1]),
        ):
            assert figure.axes[0].has_data()
        with refused("Only method='hd'"):
            res.plot_selection()
