"""The arguments that a report lists give the same values when they are run."""

import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.model_selection import KFold, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from mbpandas.utils.as_code import written

CLASSES = Ridge, RidgeCV, KFold, RandomizedSearchCV, Pipeline, FunctionTransformer
NAMES = {"np": np, "pd": pd, "datetime": datetime, "scipy": scipy}
NAMES |= {kind.__name__: kind for kind in CLASSES}


@pytest.mark.parametrize(
    "value",
    [
        datetime.timedelta(days=365, hours=6),
        pd.Timedelta(weeks=2),
        np.timedelta64(365, "D"),
        np.timedelta64(10**15, "ns"),
        np.datetime64("2020-03-01", "ns"),
        datetime.date(2020, 3, 1),
        pd.Timestamp("2020-03-01", tz="America/New_York"),
        pd.Period("2020Q1"),
        pd.Interval(0, 1),
        [-np.inf, 3],
    ],
    ids=repr,
)
def test_a_time_or_a_limit_is_written_as_itself(value):
    code = written("t", value)
    again = eval(code.text, NAMES)
    assert again == value and not isinstance(again, int) and not code.omits_data


def test_a_long_learner_is_written_whole():
    alphas = np.logspace(-3, 3, 1200)
    steps = [(f"step  {j}", FunctionTransformer(np.tanh)) for j in range(40)]
    model = Pipeline([*steps, ("last", RidgeCV(alphas, cv=KFold(3)))])
    search = RandomizedSearchCV(model, {"last__tol": scipy.stats.uniform(0, scale=2)}, n_iter=3)
    code = written("augment", search)
    again = eval(code.text, NAMES)
    assert "..." in repr(search) and "..." not in code.text and not code.omits_data
    assert [name for name, _ in again.estimator.steps] == [name for name, _ in model.steps]
    assert again.estimator[0].func is np.tanh and again.estimator[-1].cv.n_splits == 3
    assert np.array_equal(again.estimator[-1].alphas, alphas)
    assert again.n_iter == 3 and again.param_distributions["last__tol"].support() == (0, 2)


def test_a_learner_among_the_methods_shows_only_what_was_changed():
    code = written("methods", {"ridge": {"augment": Ridge(alpha=2.0)}})
    assert (
        code.text == "{'ridge': {'augment': Ridge(alpha=2.0)}}" and "sklearn" in code.packages
    )


def test_every_part_of_a_learner_names_its_package():
    lightgbm = pytest.importorskip("lightgbm")
    code = written("augment", Pipeline([("trees", lightgbm.LGBMRegressor(verbose=-1))]))
    assert code.text == "Pipeline(steps=[('trees', LGBMRegressor(verbose=-1))])"
    assert {"lightgbm", "sklearn"} <= code.packages


def test_what_cannot_be_written_is_described():
    class Own:
        def fit(self, x, y):
            return self

    code = written("augment", Pipeline([("a", FunctionTransformer(lambda x: x)), ("b", Own())]))
    assert "func=<a function>" in code.text and "<a Own>" in code.text and code.omits_data
