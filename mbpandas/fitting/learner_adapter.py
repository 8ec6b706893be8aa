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
    with suppress(AttributeError):
        return learner.__sklearn_tags__().estimator_type == "classifier" or hasattr(
            learner, "predict_proba"
        )
    return getattr(learner, "_estimator_type", "") == "classifier" or hasattr(
        learner, "predict_proba"
    )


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
        if hasattr(inner := getattr(learner, name, None), "fit"):
            return weight_keyword(inner)
    return "sample_weight" if type(learner).__module__.startswith("sklearn.") else None


class LearnerAdapter:
    """Fits copies of a learner. The first fit settles which form of input it takes."""

    def __init__(self, learner: Any, inputs: list[Callable[[Array], Any]]) -> None:
        self._learner, self._inputs = learner, inputs
        self._keywords = list(dict.fromkeys([weight_keyword(learner), None]))
        self.unweighted = False  # whether it had to do without the sampling weights
        self.gives_risks = True  # and not scores on another scale

    def predictions(self, seen: Array, y: Array, weights: Array, new: Array) -> Array:
        """Fit to the rows ``seen``, and predict for the rows ``new``."""
        if y.min() == y.max():  # A classifier would refuse.
            return np.full(len(new), y[0])
        name, errors, weighted = type(self._learner).__name__, [], np.ptp(weights) > 0
        for keyword in self._keywords if weighted else [None]:
            for rows in self._inputs:
                try:
                    found = self._fit_predict(
                        rows(seen), y, {keyword: weights} if keyword else {}, rows(new)
                    )
                except (
                    Exception
                ) as error:  # The learner is the user's code, and can raise anything.
                    errors.append(error)
                    continue
                if not np.isfinite(found).all():
                    raise BalancingError(
                        f"The learner {name} predicted values that are missing or infinite."
                    )
                self._inputs = [rows]
                if weighted:
                    self._keywords, self.unweighted = [keyword], keyword is None
                return found
        for rows, cause in zip(self._inputs, errors, strict=False):
            if y.min() < 0 and self._takes(rows(seen), np.abs(y) + y.std()):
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
        model, sklearn = fresh_copy(self._learner), sys.modules.get("sklearn")
        # With metadata routing on, each step would have to have asked for the weights.
        with (
            sklearn.config_context(enable_metadata_routing=False) if sklearn else nullcontext()
        ):
            model.fit(x, y, **options)
            # Some learners, such as stacks, show their methods only once they are fitted.
            scores = ("predict_proba", "decision_function") if is_classifier(model) else ()
            method = next((name for name in scores if hasattr(model, name)), "predict")
            found = np.asarray(getattr(model, method)(new), float)
        self.gives_risks = method != "decision_function"
        return found[:, 1] if method == "predict_proba" else found.reshape(len(new))
