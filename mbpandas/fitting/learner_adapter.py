"""Call any scikit-learn-style learner, whatever form it wants its rows and weights in."""

from __future__ import annotations

import copy
import inspect
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array


def fresh_copy(learner: Any) -> Any:
    """Return a copy that can be fitted without touching the user's."""
    clone = getattr(learner, "__sklearn_clone__", None)
    return clone() if clone else copy.deepcopy(learner)


def is_classifier(learner: Any) -> bool:
    """Tell whether a learner predicts classes. Not all that do have ``predict_proba``."""
    try:
        kind = learner.__sklearn_tags__().estimator_type
    except AttributeError:
        kind = getattr(learner, "_estimator_type", "")
    return kind == "classifier" or hasattr(learner, "predict_proba")


def uses_lightgbm(learner: Any) -> bool:
    """Tell whether a learner, or any part of it, is from LightGBM."""
    parts = [learner]
    with suppress(AttributeError, TypeError):
        parts += learner.get_params().values()
    return any(type(part).__module__.startswith("lightgbm") for part in parts)


def weight_keyword(learner: Any) -> str | None:
    """Return the argument of ``fit`` that takes sampling weights to the final estimator."""
    parameters = inspect.signature(learner.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    if steps := getattr(learner, "steps", None):
        inner = weight_keyword(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return None
    for name in "estimator", "regressor":  # Searches and wrappers pass their keywords on.
        wrapped: Any = getattr(learner, name, None)
        if hasattr(wrapped, "fit"):
            return weight_keyword(wrapped)
    return "sample_weight" if type(learner).__module__.startswith("sklearn.") else None


class LearnerAdapter:
    """Fits copies of a learner. The first fit settles which form of input it takes."""

    def __init__(self, learner: Any, inputs: list[Callable[[Array], Any]]) -> None:
        self._learner = learner
        self._inputs = inputs
        self._keywords = list(dict.fromkeys([weight_keyword(learner), None]))
        self.unweighted = False  # whether it had to do without the sampling weights
        self.gives_risks = True  # and not scores on another scale

    def predictions(self, training: Array, y: Array, sample_weight: Array, new: Array) -> Array:
        """Fit to the rows ``training``, and predict for the rows ``new``."""
        if y.min() == y.max():  # A classifier would refuse.
            return np.full(len(new), y[0])
        name = type(self._learner).__name__
        errors = []
        weighted = np.ptp(sample_weight) > 0
        keywords = self._keywords if weighted else [None]
        for keyword in keywords:
            for as_input in self._inputs:
                options = {keyword: sample_weight} if keyword else {}
                try:
                    predicted = self._fit_predict(as_input(training), y, options, as_input(new))
                except Exception as error:  # The user's learner can raise anything.
                    errors.append(error)
                    continue
                if not np.isfinite(predicted).all():
                    raise BalancingError(
                        f"The learner {name} predicted values that are missing or infinite."
                    )
                self._inputs = [as_input]
                if weighted:
                    self._keywords = [keyword]
                    self.unweighted = keyword is None
                return predicted
        for as_input, cause in zip(self._inputs, errors, strict=False):
            if y.min() < 0 and self._takes(as_input(training), np.abs(y) + y.std()):
                raise BalancingError(
                    f"The learner {name} needs a positive outcome, but it is given the "
                    "residuals from the basis, which have both signs. Give it a loss that "
                    f"allows that, such as squared error. It said: {cause}"
                ) from cause
        # Any of these may be the real cause, and the others only about the input's form.
        causes = "\nGiven its rows in another form: ".join(dict.fromkeys(map(str, errors)))
        raise BalancingError(
            f"The learner {name} failed on {len(y):,} rows: {causes}"
        ) from errors[0]

    def _takes(self, x: Any, y: Array) -> bool:
        with suppress(Exception):
            return bool(np.isfinite(self._fit_predict(x, y, {}, x)).all())
        return False

    def _fit_predict(self, x: Any, y: Array, options: dict[str, Array], new: Any) -> Array:
        model = fresh_copy(self._learner)
        sklearn = sys.modules.get("sklearn")
        # With metadata routing on, each step would have to have asked for the weights.
        with (
            sklearn.config_context(enable_metadata_routing=False) if sklearn else nullcontext()
        ):
            model.fit(x, y, **options)
            # Some learners, such as stacks, show their methods only once they are fitted.
            scores = ("predict_proba", "decision_function") if is_classifier(model) else ()
            method = next((name for name in scores if hasattr(model, name)), "predict")
            predicted = np.asarray(getattr(model, method)(new), float)
        self.gives_risks = method != "decision_function"
        return predicted[:, 1] if method == "predict_proba" else predicted.reshape(len(new))
