"""A published table's medians and quartiles as a target."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

from tests.common import lenient, refused


def test_a_median_that_holds_already_moves_nothing(df):
    res = df.mbal.reweight("educ", target={"educ": {"median": 11}}, outcome="re78")
    assert_allclose(res.weights, 1 / 614)
    assert res.bse["mean"] == pytest.approx(df.re78.sem(), rel=0.01) and not res.cautions


@pytest.mark.parametrize("median", [9, 10, 11, 12, 13])
@pytest.mark.parametrize("age", [22, 34])
def test_a_median_bounds_both_shares(df, median, age):
    """The weights meet the optimality conditions of entropy under the two inequalities."""
    table = {"educ": {"median": median}, "age": age}
    weights = df.mbal.reweight("educ + age", target=table, delta=0).weights
    sides = np.column_stack([df.educ > median, df.educ < median])
    columns = np.column_stack([sides, df.age, np.ones(614)])
    slopes = np.linalg.lstsq(columns, np.log(weights), rcond=None)[0]
    assert_allclose(columns @ slopes, np.log(weights), atol=1e-7)
    assert (weights @ sides < 0.5 + 1e-7).all() and (slopes[:2] < 1e-7).all()
    assert_allclose(slopes[:2] * (weights @ sides - 0.5), 0, atol=1e-7)
    with lenient():
        arms = df.mbal.fit("treat ~ educ + age", target=table).weights
    assert_allclose(arms @ sides / 2, weights @ sides, atol=1e-4)


@pytest.mark.parametrize(
    "quartiles",
    [(9, 11, 12), (8, 9, 10), (11, 12, 13), (10, 10, 12), (12, 12, 12), (7, 9.5, 11)],
)
def test_quartiles_bound_the_shares_on_both_sides(df, quartiles):
    """The weights are those of a general solver, under the definition of each quantile."""
    table = {"educ": dict(zip(("q1", "median", "q3"), quartiles, strict=True))}
    weights = df.mbal.reweight("educ", target=table, delta=0).weights
    start = df.educ.value_counts(normalize=True).sort_index()
    sides = np.vstack(
        [start.index < q for q in quartiles] + [start.index > q for q in quartiles]
    )
    bounds = np.array([0.25, 0.5, 0.75, 0.75, 0.5, 0.25])
    best = minimize(
        lambda p: p @ np.log(p / start.to_numpy()),
        start,
        bounds=[(1e-9, 1)] * len(start),
        constraints=[LinearConstraint(sides, ub=bounds), LinearConstraint(start > 0, 1, 1)],
        tol=1e-13,
    )
    assert_allclose(weights.groupby(df.educ).sum(), best.x, atol=1e-5)


def test_quartiles_without_ties_are_matched(df):
    table = {"age": {"Q1": 20.5, "median": 26.5, "Q3": 33.5, "mean": 28}}
    weights = df.mbal.reweight("age", target=table, delta=0).weights
    shares = [weights @ (df.age < value) for value in (20.5, 26.5, 33.5)]
    assert_allclose([*shares, weights @ df.age], [0.25, 0.5, 0.75, 28])
    with refused("q1 <= median <= q3", "its median is 30 and its q3 is 25"):
        df.mbal.reweight("age", target={"age": {"q1": 20, "median": 30, "q3": 25}})
    with refused("q1 and median of 'age' are equal", "No row"):
        df.mbal.reweight("age", target={"age": {"q1": 20.5, "median": 20.5}})


def test_a_share_that_no_median_fixed_is_not_shown_as_given(df):
    table = df.mbal.reweight("educ", target={"educ": {"median": 10}}).balance_table()
    assert "No target was given for 'I(educ < 10)':" in " ".join(str(table).split())
