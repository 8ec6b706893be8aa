"""Apply `few_clusters.py` to the influences of a frame in memory."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mbpandas.inference.held_out import jackknife_factor
from mbpandas.inference.variance.few_clusters import (
    Combination,
    Pooling,
    cluster_moments,
    focal_moments,
    focal_residuals,
    own_weights,
    pool,
)
from mbpandas.inference.variance.influence import Influence
from mbpandas.utils.sample import Array, Sample
from mbpandas.weighting.strata import Stratum

Influences: TypeAlias = list[tuple[Stratum, int, Influence]]


def pool_arms(
    sample: Sample, influences: Influences, on_target: Array, combination: Combination
) -> tuple[Pooling | None, Influences]:
    """Return the pooling, and what it keeps of the ``influences``.

    A focal arm has no entry among those. Its terms are in ``on_target``, and are changed there.
    """
    codes = sample.cluster
    if codes is None or sample.survey is not None:
        return None, influences
    count = codes.max() + 1
    sizes = np.array(
        [np.bincount(codes[rows], sample.sample_weight[rows], count) for rows in sample.arms]
    )
    weights = own_weights(sizes)
    if weights is None:
        return None, influences

    moments = np.zeros((len(sizes), 6, count))
    # A propensity score's sandwich spreads an arm's terms over all rows, and is left as it is.
    if all(own.rows == part.weighting.plain.arms[arm] for part, arm, own in influences):
        for part, arm, own in influences:
            own_codes = codes[part.rows][own.rows]
            factor = own.stretch * jackknife_factor(len(np.unique(own_codes)))
            coefficients, terms = part.share * own.spread, part.share * own.direct
            moments[arm] += cluster_moments(own_codes, count, coefficients, terms, factor)
    focal = min(set(range(len(sizes))) - {arm for _, arm, _ in influences}, default=None)
    if focal is not None:
        rows = sample.arms[focal]
        residuals = focal_residuals(on_target[:, rows], focal, combination)
        mass = sizes[focal].sum()
        shares = sample.sample_weight[rows] / mass
        moments[focal] = focal_moments(codes[rows], shares, sizes[focal] / mass, residuals)

    # A model's coefficient can depend on some arms alone. The others' terms are rounding error.
    own_squares = moments[:, -1].sum(axis=1)
    if focal is not None:
        own_squares[focal] = on_target[focal] @ on_target[focal]
    moments[own_squares <= 1e-16 * own_squares.max()] = 0
    pooling, kept = pool(moments, weights)
    if focal is not None:
        on_target[focal, rows] -= (1 - kept[focal]) * residuals
    return pooling, [
        (part, arm, replace(own, direct=kept[arm] * own.direct))
        for part, arm, own in influences
    ]
