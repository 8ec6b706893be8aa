"""What a learner is given, and that it cannot undo the balance."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    Ridge,
    RidgeClassifier,
    SGDRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor

import mbpandas
from tests.common import TOY, fit, lenient, refused, toy, warned

TREE = DecisionTreeRegressor(min_samples_leaf=20, random_state=0)


def spy(on_fit=lambda x, y: None, on_predict=lambda seen, x: None):
    class Spy:
        def fit(self, x, y):
            self.seen = x
            on_fit(x, y)

        def predict(self, x):
            on_predict(self.seen, x)
            return np.zeros(len(x))

    return Spy()


def test_a_linear_outcome_leaves_the_learner_nothing_to_undo():
    frame = toy(rows=600, shift=0.5)
    frame["y"] = 100 * frame.x1 + np.random.default_rng(1).normal(size=600)
    ours, plain = (frame.mbal.fit(TOY, outcome="y", augment=a) for a in (TREE, False))
    assert ours.effect == pytest.approx(plain.effect, abs=plain.bse.iloc[0] / 2)
    assert ours.bse.iloc[0] == pytest.approx(plain.bse.iloc[0], rel=0.1)


def test_a_learner_that_learns_nothing_is_the_ridge_regression():
    frame = toy(rows=200, shift=4)
    with lenient():
        ours, ridge = (frame.mbal.fit(TOY, outcome="y", augment=a) for a in (spy(), True))
    assert_allclose([ours.params, ours.bse, ours.bias], [ridge.params, ridge.bse, ridge.bias])
    assert_allclose(*(r.bootstrap(10, seed=0).replicates for r in (ours, ridge)), atol=1e-4)


def test_rows_come_as_a_frame_in_an_order_unrelated_to_their_values():
    calls, frame = [], toy(rows=2000)
    for rows in frame, frame.sample(frac=1, random_state=0):
        rows.mbal.fit(
            TOY,
            outcome="y",
            estimand="ATT",
            augment=spy(lambda x, y: calls.append(x.assign(y=y))),
        )
    assert list(calls[0]) == ["x0", "x1", "x2", "y"]
    assert calls[0].corrwith(pd.Series(calls[0].index)).abs().max() < 0.12
    assert_allclose(calls[0], calls[5], atol=1e-9)


def test_training_rows_share_neither_cluster_with_those_held_out():
    frame, shared = (
        toy(rows=600).assign(firm=lambda d: d.index // 10, year=lambda d: d.index % 10),
        [],
    )

    def compare(seen, held):
        shared.extend(len(set(seen[c]) & set(held[c])) for c in ("firm", "year"))

    frame.mbal.fit(
        "treat ~ firm + year",
        outcome="y",
        cluster=["firm", "year"],
        augment=spy(on_predict=compare),
    )
    assert len(shared) == 36 and not any(shared)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "wrapped",
    [
        make_pipeline(FunctionTransformer(), TREE),
        GridSearchCV(TREE, {"random_state": [0]}),
        GridSearchCV(
            make_pipeline(FunctionTransformer(), make_pipeline(TREE)), {"memory": [None]}, cv=2
        ),
        TransformedTargetRegressor(TREE),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_wrapped_learners_get_the_sampling_weights(wrapped, routing):
    frame, options = toy(rows=400), {"outcome": "y", "sample_weight": "s", "estimand": "ATT"}
    with sklearn.config_context(enable_metadata_routing=routing):
        found = frame.mbal.fit(TOY, augment=wrapped, **options)
    assert found.effect == pytest.approx(frame.mbal.fit(TOY, augment=TREE, **options).effect)


def test_a_learner_that_takes_no_weights_is_named():
    frame, options = toy(rows=400), {"outcome": "y", "sample_weight": "s"}
    with warned(mbpandas.BalanceWarning, "KNeighborsRegressor takes no sample_weight"):
        frame.mbal.fit(TOY, augment=KNeighborsRegressor(), **options)
    assert frame.mbal.fit(TOY, augment=Ridge(), **options).converged


def test_learners_that_pick_columns_by_name_or_by_position(df):
    def picking(*steps):
        return fit(df, augment=make_pipeline(*steps, TREE)).effect

    by_name = picking(ColumnTransformer([("", "passthrough", ["age", "educ"])]))
    assert by_name == picking(FunctionTransformer(lambda x: x[:, :2]))
    dummies = picking(FunctionTransformer(lambda x: x.filter(like="race")))
    assert dummies == picking(
        ColumnTransformer([("", OneHotEncoder(sparse_output=False), ["race"])])
    )


@pytest.mark.parametrize(
    "learner",
    [SVC(), RidgeClassifier(), LogisticRegression(), TREE],
    ids=lambda m: type(m).__name__,
)
def test_any_classifier_gives_risks(learner):
    frame = toy(rows=600).assign(won=lambda d: d.y > 2)
    found, plain = (frame.mbal.fit(TOY, outcome="won", augment=a) for a in (learner, False))
    assert (np.abs(found.params - plain.params) < 2 * plain.bse).all()
    if learner is not TREE:
        with refused("is a classifier"):
            frame.mbal.fit(TOY, outcome="y", augment=learner)


def test_fits_in_threads_run_side_by_side():
    meeting = threading.Barrier(4, timeout=60)
    learner = spy(lambda x, y: meeting.wait())
    with ThreadPoolExecutor(4) as pool:
        fits = list(
            pool.map(lambda _: toy().mbal.fit(TOY, outcome="y", augment=learner), range(4))
        )
    assert len({res.effect for res in fits}) == 1


def test_a_learner_that_does_harm_is_named(df, clean):
    learner = SGDRegressor(random_state=0, tol=None, max_iter=20)
    with warned(mbpandas.BalanceWarning, "SGDRegressor predicts", "StandardScaler"):
        assert "poor_learner" in [c.kind for c in fit(df, augment=learner).cautions]
    scaled = fit(df, augment=make_pipeline(StandardScaler(), learner))
    assert scaled.effect == pytest.approx(clean.effect, abs=clean.bse.iloc[0] / 10)


def test_a_classifier_that_shows_its_risks_only_once_fitted():
    class Late:
        _estimator_type, predict = "classifier", None

        def fit(self, x, y):
            self.predict_proba = LogisticRegression().fit(x, y).predict_proba

    frame = toy(rows=300).assign(won=lambda d: d.y > 2)
    fits = (
        frame.mbal.fit(TOY, outcome="won", augment=a) for a in (Late(), LogisticRegression())
    )
    assert_allclose(*(res.params for res in fits))


def test_a_learner_that_needs_a_positive_outcome(df):
    by_position = make_pipeline(FunctionTransformer(lambda x: x[:, :2]), GammaRegressor())
    with refused("is given the residuals", "squared error", "valid range"):
        fit(df, outcome="I(re78 + 1)", augment=by_position)


def test_lightgbm_is_not_given_names_that_it_refuses(df, capfd):
    learner = pytest.importorskip("lightgbm").LGBMRegressor(
        n_estimators=3, verbose=-1, n_jobs=1
    )
    fit(df, augment=learner)
    assert "Fatal" not in "".join(capfd.readouterr())
    with refused("is given the residuals") as caught:
        fit(df, augment=learner.set_params(objective="poisson"))
    assert "JSON" not in str(caught.value)


def test_a_stack_of_learners_is_a_learner():

    frame = toy(rows=300)
    res = frame.mbal.fit(TOY, outcome="y", augment=StackingRegressor([("ridge", Ridge())]))
    plain = frame.mbal.fit(TOY, outcome="y")
    assert abs(res.effect - plain.effect) < plain.bse["ATE"] / 2
