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
from mbpandas.inference.augmentation.correction import outcome_residuals
from mbpandas.inference.augmentation.logistic import fit_logistic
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
    sample, y = design.sample, np.asarray(design.sample.outcome)
    _check(design, learner, risk)
    y, size, key = y if risk else outcome_residuals(weighting, y), len(y), content_key(design)
    # Learners that cross-validate take consecutive rows, so the order must not follow y.
    order = np.argsort(key)[np.random.default_rng(0).permutation(size)]
    adapter, splits, arms = (
        LearnerAdapter(learner, _inputs(design, learner)),
        list(_splits(design, key)),
        weighting.plain.reweighted,
    )
    theirs = size + np.arange(
        0 if sample.external is None else len(sample.external.sample_weight)
    )
    found = np.zeros((size + len(theirs), len(sample.arms)))
    with progress_bar("Cross-fitting", len(arms) * len(splits)) as bar:
        for arm, (usable, held, shares) in product(arms, splits):
            rows = sample.arms[arm]
            seen = order[(order >= rows.start) & (order < rows.stop) & usable[order]]
            if not seen.size:
                raise BalancingError(
                    f"Cross-fitting needs more clusters of {sample.arm_names[arm]}. Use "
                    "augment=True."
                )
            new = adapter.predictions(
                seen, y[seen], sample.sample_weight[seen], np.append(held, theirs)
            )
            found[held, arm] = new[: len(held)]
            found[theirs, arm] += new[len(held) :] * shares
            bar.update()
    for arm in arms if risk else ():
        found[:, arm] = _risks(weighting.plain, arm, y, found[:, arm], adapter.gives_risks)
    return Predictions(
        found[:size], found[size:] if theirs.size else found, unweighted=adapter.unweighted
    )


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
        yield (folds != cell).all(axis=0), np.flatnonzero((folds == cell).all(axis=0)), shares


def _target_shares(sample: Sample, folds: Array, cells: Array) -> Array:
    """Share each target row equally among the splits that trained on none of its units."""
    external = sample.external
    unseen = np.ones((len(cells), len(external.sample_weight) if external else 0), bool)
    for way, theirs in enumerate(external.shared if external else ()):
        own = sample.units[way]
        fold_of = np.full(max(own.max(), theirs.max()) + 1, -1)
        fold_of[own] = folds[way]
        unseen &= (fold_of[theirs] < 0) | (fold_of[theirs] == cells[:, way])
    unseen[:, ~unseen.any(axis=0)] = True  # No observed row has that pair of folds.
    return unseen / unseen.sum(axis=0)


def _folds(sample: Sample, key: Array, clusters: Array | None, count: int) -> Array:
    """Deal rows, or whole clusters, to the folds in turn, so that each has every arm."""
    sizes = [rows.stop - rows.start for rows in sample.arms]
    arm: Array = np.repeat(np.argsort(np.argsort(sizes, kind="stable")), sizes)
    if clusters is not None:
        arm, key = (np.bincount(clusters, v) / np.bincount(clusters) for v in (arm, key))
    folds = np.empty(len(key), int)
    folds[np.lexsort((key, arm))] = np.arange(len(key)) % count
    return folds if clusters is None else folds[clusters]


def _inputs(design: Design, learner: Any) -> list[Callable[[Array], Any]]:
    """Return ways to pass rows: the basis as a frame, as an array, or the raw variables."""
    sample, external = design.sample, design.sample.external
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
            values, levels = variable.values(sample, True)[rows], variable.levels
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
    size, rows = len(y), plain.arms[arm]
    if are_risks:
        scores = np.log((clipped := np.clip(scores, 0.01, 0.99)) / (1 - clipped))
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
    own = line.risks(problem.all_points())
    return own if external is None else np.append(own, line.risks(problem.target_points()))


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
