"""Cross-fit a scikit-learn-style learner, so that no row is predicted by a fit that saw it."""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np

from mbpandas.design.design import Design
from mbpandas.errors import BalancingError
from mbpandas.fitting.search.subsample import content_key
from mbpandas.inference.response import Predictions
from mbpandas.parallel import progress_bar
from mbpandas.sample import Array

FOLDS = 5


def fresh_copy(learner: Any) -> Any:
    """Return a copy that can be fitted without touching the user's."""
    clone = getattr(learner, "__sklearn_clone__", None)
    return clone() if clone else copy.deepcopy(learner)


def fold_codes(design: Design, key: Array) -> Array:
    """Deal rows, or whole clusters, to the folds in turn, so that each has every arm."""
    sample = design.sample
    sizes = [rows.stop - rows.start for rows in sample.arms]
    arm: Array = np.repeat(np.argsort(np.argsort(sizes, kind="stable")), sizes)
    if sample.cluster is not None:
        counts = np.bincount(sample.cluster)
        arm, key = (np.bincount(sample.cluster, v) / counts for v in (arm, key))
    folds = np.empty(len(key), int)
    folds[np.lexsort((key, arm))] = np.arange(len(key)) % FOLDS
    return folds if sample.cluster is None else folds[sample.cluster]


def cross_fitted(design: Design, learner: Any, focal: int | None, risk: bool) -> Predictions:
    """Fit the learner to the basis columns in each reweighted arm, and predict for all rows."""
    sample, external, y = (
        design.sample,
        design.sample.external,
        np.asarray(design.sample.outcome),
    )
    _check(design, learner, risk)
    x, key = _features(design, sample.basis, sample.stratum), content_key(design)
    folds, order = fold_codes(design, key), np.argsort(key)
    own = np.zeros((len(y), len(sample.arms)))
    theirs = None if external is None else _features(design, external.basis, external.stratum)
    target = own if theirs is None else np.zeros((len(theirs), len(sample.arms)))
    arms, used = [arm for arm in range(len(sample.arms)) if arm != focal], np.unique(folds)
    with progress_bar("Cross-fitting", len(arms) * len(used)) as bar:
        for arm in arms:
            members = order[(order >= sample.arms[arm].start) & (order < sample.arms[arm].stop)]
            for fold in used:
                seen, held = members[folds[members] != fold], folds == fold
                if not seen.size:
                    raise BalancingError(
                        f"Cross-fitting needs more clusters of {sample.arm_names[arm]}."
                    )
                new = x[held] if theirs is None else np.vstack([x[held], theirs])
                found = _predictions(learner, x[seen], y[seen], sample.base[seen], new)
                own[held, arm] = found[: held.sum()]
                if theirs is not None:
                    target[:, arm] += found[held.sum() :] / len(used)
                bar.update()
    return Predictions(own, target)


def _features(design: Design, basis: Array, stratum: Array | None) -> Array:
    strata = [] if stratum is None else [stratum[:, None] == np.arange(len(design.strata))]
    return np.hstack([np.asarray(basis) + design.origin, *strata])


def _check(design: Design, learner: Any, risk: bool) -> None:
    if design.sample.external and design.sample.external.means_only:
        raise BalancingError(
            "A learner as augment= predicts for the target's rows, and a mapping of means has "
            "none. Use augment=True, or give target= as a DataFrame."
        )
    if hasattr(learner, "predict_proba") and not risk:
        raise BalancingError(
            f"{type(learner).__name__} is a classifier, but {design.roles['outcome']!r} is not "
            "0 or 1. Give a regressor as augment=."
        )


def _predictions(learner: Any, x: Array, y: Array, weights: Array, new: Array) -> Array:
    if y.min() == y.max():  # A classifier would refuse.
        return np.full(len(new), y[0])
    model, name = fresh_copy(learner), type(learner).__name__
    weighted = (
        np.ptp(weights) > 0 and "sample_weight" in inspect.signature(model.fit).parameters
    )
    try:
        model.fit(x, y, **{"sample_weight": weights} if weighted else {})
        found = (
            model.predict_proba(new)[:, 1]
            if hasattr(model, "predict_proba")
            else model.predict(new)
        )
        found = np.asarray(found, float).reshape(len(new))
    except Exception as error:  # The learner is the user's code, and can raise anything.
        raise BalancingError(
            f"The learner {name} failed on {len(y):,} rows: {error}"
        ) from error
    if not np.isfinite(found).all():
        raise BalancingError(
            f"The learner {name} predicted values that are missing or infinite."
        )
    return found
