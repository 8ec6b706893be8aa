"""Choose the rows that a search uses by their values, so that row order does not matter."""

from __future__ import annotations

import numpy as np

from mbpandas.design.design import Design
from mbpandas.utils.sample import Array


def content_key(design: Design) -> Array:
    """Return a sort key for each row that does not depend on row order, units or labels.

    Rows with different values nearly always get different keys.
    """
    sample = design.sample
    numbers = [v.values(sample) for v in design.variables if v.levels is None]
    factors = [v.values(sample) for v in design.variables if v.levels is not None]
    key = np.zeros(len(sample.sample_weight))
    count = 0
    for count, x in enumerate([*numbers, sample.sample_weight, sample.outcome], 2):
        if x is None:
            continue
        spread = float(x.max()) - float(x.min())
        if spread > 0:
            key += (x - float(x.min())) * (np.log(count) / spread)
    if sample.stratum is not None:
        factors.append(sample.stratum)
    for place, codes in enumerate(factors, count + 1):
        sizes = np.maximum(np.bincount(codes), 1)
        key += np.log(place) * (np.bincount(codes, key) / sizes + np.log(sizes))[codes] / count
    return key


def searched_rows(design: Design, most: int) -> Array:
    """Return up to ``most`` rows, evenly spaced by key, shared evenly among the arms."""
    key = content_key(design)
    picked = []
    arms = sorted(
        design.sample.arms, key=lambda rows: (rows.stop - rows.start, key[rows].sum())
    )
    for place, rows in enumerate(arms):
        size = rows.stop - rows.start
        count = min(size, max(most // (len(arms) - place), 1))
        ranks = (2 * np.arange(count) + 1) * size // (2 * count)
        picked.append(rows.start + np.argsort(key[rows])[ranks])
        most -= count
    return np.concatenate(picked)
