"""Frequency weights (``freq_weight=``), applied by repeating each row that many times."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from mbpandas.design.columns.lookup import Frame, first_rows
from mbpandas.design.missing.rows import numbers_of
from mbpandas.errors import BalancingError
from mbpandas.limits import get_limits
from mbpandas.utils.sample import Array

# Roughly the memory that a fit needs for each row, apart from the basis matrix.
BYTES_PER_ROW = 200


def repeat_rows(frame: Frame, label: Hashable) -> Array:
    """Make the frame repeat each row by its count. Return the positions of zero counts."""
    name = str(label)
    counts = numbers_of("The frequency weight", name, frame.series(label))
    unknown = np.flatnonzero(np.isnan(counts))
    counts = counts.copy()
    # A row that is empty in every column is skipped, not refused for its missing count.
    counts[unknown[frame.data.iloc[unknown].isna().all(axis=1).to_numpy()]] = 0
    if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
        raise BalancingError(
            f"The frequency weight {name!r} must count rows, but is missing, negative or not "
            f"whole in {first_rows(frame.data.index, np.flatnonzero(bad))}. Other weights go "
            "in sample_weight=."
        )
    if not counts.any():
        raise BalancingError(f"The frequency weight {name!r} is 0 in every row.")
    if BYTES_PER_ROW * counts.sum() > (limit := get_limits().max_bytes):
        raise BalancingError(
            f"The frequency weight {name!r} adds up to {counts.sum():,.0f} rows, which would "
            f"pass the limit of {limit / 2**30:.3g} GiB. Raise it with "
            "mbpandas.set_limits(max_bytes=...). As sample_weight=, the counts give the same "
            "estimate, but not its interval."
        )
    frame.copies = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    return np.flatnonzero(counts == 0)
