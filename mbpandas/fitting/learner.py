"""Cross-fit a scikit-learn-style learner, so that no row is predicted by a fit that saw it.

A learner's errors are nonlinear, so balancing does not cancel them. It therefore gets only
what the basis leaves unexplained. Its errors on that still reach the estimate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.errors import BalancingError
from mbpandas.fitting.learner_adapter import LearnerAdapter, is_classifier, uses_lightgbm
from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.logistic import fit_logistic
from mbpandas.inference.residuals import outcome_residuals
from mbpandas.inference.response import Predictions
from mbpandas.search.subsample import content_key
from mbpandas.utils.parallel import progress_bar
from mbpandas.utils.sample import Array, Sample
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.strata import Weighting

FOLDS = 5
# Under two-way clusters each clustering is cut into this many folds.
TWO_WAY_FOLDS = 3


def cross_fitted(design: Design, weighting: Weighting, learner: Any, risk: bool) -> Predictions:
    """Fit the learner in each reweighted arm, and predict for the sample and the target.

    The predictions are of the residuals from the basis, or for a 0/1 outcome of the risks.
    """
    sample = design.sample
    y = np.asarray(sample.outcome)
    _check(design, learner, risk)
    if not risk:
        y = outcome_residuals(weighting, y)
    size = len(y)
    key = content_key(design)
    # Learners that cross-validate take consecutive rows, so the order must not follow y.
    order = np.argsort(key)[np.random.default_rng(0).permutation(size)]
    adapter = LearnerAdapter(learner, _inputs(design, learner))
    splits = list(_splits(design, key))
    arms = weighting.plain.reweighted
    target_size = 0 if sample.external is None else len(sample.external.sample_weight)
    target_rows = size + np.arange(target_size)
    predictions = np.zeros((size + target_size, len(sample.arms)))
    with progress_bar("Cross-fitting", len(arms) * len(splits)) as bar:
        for arm, (usable, held_out, shares) in product(arms, splits):
            rows = sample.arms[arm]
            training = order[(order >= rows.start) & (order < rows.stop) & usable[order]]
            if not training.size:
                raise BalancingError(
                    f"Cross-fitting needs more clusters of {sample.arm_names[arm]}. Use "
                    "augment=True."
                )
            predicted = adapter.predictions(
                training,
                y[training],
                sample.sample_weight[training],
                np.append(held_out, target_rows),
            )
            predictions[held_out, arm] = predicted[: len(held_out)]
            predictions[target_rows, arm] += predicted[len(held_out) :] * shares
            bar.update()
    if risk:
        for arm in arms:
            scores = predictions[:, arm]
            predictions[:, arm] = _risks(weighting.plain, arm, y, scores, adapter.gives_risks)
    on_target = predictions[size:] if target_size else predictions
    return Predictions(predictions[:size], on_target, unweighted=adapter.unweighted)


def _splits(design: Design, key: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the mask of rows that may be trained on, and the positions of those held out.

    The third value is the split's share in the prediction for each row of an external target.
    """
    sample = design.sample
    if sample.crossed is None:
        ways = [_folds(sample, key, sample.cluster, FOLDS)]
    else:  # Training rows must share neither cluster with those held out.
        ways = [_folds(sample, key, codes, TWO_WAY_FOLDS) for codes in sample.units]
    folds = np.array(ways)
    cells = np.unique(folds, axis=1).T[..., None]
    for cell, shares in zip(cells, _target_shares(sample, folds, cells), strict=True):
        usable = (folds != cell).all(axis=0)
        held_out = np.flatnonzero((folds == cell).all(axis=0))
        yield usable, held_out, shares


def _target_shares(sample: Sample, folds: Array, cells: Array) -> Array:
    """Share each target row equally among the splits that trained on none of its units."""
    external = sample.external
    unseen = np.ones((len(cells), len(external.sample_weight) if external else 0), bool)
    for way, target_units in enumerate(external.shared if external else ()):
        sample_units = sample.units[way]
        fold_of = np.full(max(sample_units.max(), target_units.max()) + 1, -1)
        fold_of[sample_units] = folds[way]
        unseen &= (fold_of[target_units] < 0) | (fold_of[target_units] == cells[:, way])
    unseen[:, ~unseen.any(axis=0)] = True  # No observed row has that pair of folds.
    return unseen / unseen.sum(axis=0)


def _folds(sample: Sample, key: Array, clusters: Array | None, count: int) -> Array:
    """Deal rows, or whole clusters, to the folds in turn, so that each has every arm."""
    sizes = [rows.stop - rows.start for rows in sample.arms]
    arm: Array = np.repeat(np.argsort(np.argsort(sizes, kind="stable")), sizes)
    if clusters is not None:
        cluster_sizes = np.bincount(clusters)
        arm = np.bincount(clusters, arm) / cluster_sizes
        key = np.bincount(clusters, key) / cluster_sizes
    folds = np.empty(len(key), int)
    folds[np.lexsort((key, arm))] = np.arange(len(key)) % count
    return folds if clusters is None else folds[clusters]


def _inputs(design: Design, learner: Any) -> list[Callable[[Array], Any]]:
    """Return ways to pass rows: the basis as a frame, as an array, or the raw variables."""
    sample = design.sample
    external = design.sample.external
    parts = [part for part in (sample, external) if part is not None]
    basis = pd.DataFrame(
        np.vstack([np.asarray(p.basis) for p in parts]) + design.origin,
        columns=list(design.names),
    )
    strata = {
        name: 1.0 * (np.concatenate([np.asarray(p.stratum) for p in parts]) == code)
        for code, name in enumerate(sample.stratum_names)
    }

    def variables(rows: Array) -> pd.DataFrame:
        columns = {}
        for variable in design.variables:
            values = variable.values(sample, True)[rows]
            levels = variable.levels
            columns[variable.name] = (
                values if levels is None else np.array(levels, object)[values]
            )
        return pd.DataFrame(columns | {name: values[rows] for name, values in strata.items()})

    basis = basis.assign(**strata)
    ways: list[Callable[[Array], Any]] = [
        lambda rows: basis.iloc[rows].reset_index(drop=True),
        lambda rows: basis.to_numpy()[rows],
    ]
    # LightGBM refuses names such as g[a], and prints that it did.
    if uses_lightgbm(learner) and basis.columns.str.contains(r'[][{}":,]').any():
        ways.reverse()
    return [*ways, variables]


def _risks(plain: Problem, arm: int, y: Array, scores: Array, are_risks: bool) -> Array:
    """Return risks from a logistic model of the basis and the learner's score, in one arm."""
    size = len(y)
    rows = plain.arms[arm]
    if are_risks:
        clipped = np.clip(scores, 0.01, 0.99)
        scores = np.log(clipped / (1 - clipped))
    if np.ptp(y[rows]) == 0:
        return np.full(len(scores), y[rows][0])
    external = (
        None if plain.external is None else np.column_stack([plain.external, scores[size:]])
    )
    scale = np.append(plain.scale, 1 / max(scores[rows].std(), 1e-6))
    problem = plain.with_features(
        np.column_stack([plain.features, scores[:size]]), external, scale
    )
    line = fit_logistic(InMemoryArm(problem, arm, y)).line
    risks = line.risks(problem.all_points())
    return risks if external is None else np.append(risks, line.risks(problem.target_points()))


def _check(design: Design, learner: Any, risk: bool) -> None:
    if design.sample.external and design.sample.external.means_only:
        raise BalancingError(
            "A learner as augment= predicts for the target's rows, and a mapping of means has "
            "none. Use augment=True, or give target= as a DataFrame."
        )
    if is_classifier(learner) and not risk:
        raise BalancingError(
            f"{type(learner).__name__} is a classifier, but {design.roles['outcome']!r} is not "
            "0 or 1. Give a regressor as augment=."
        )
