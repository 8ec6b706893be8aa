"""Weights that the user brings: counts of rows, final weights, and weights to stay close to."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import Frame, first_rows
from mbpandas.design.design import Design
from mbpandas.design.missing.rows import RowTable, numbers_of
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
    # A count that was worked out, as a share times a total, is whole only to rounding error.
    counts = np.where(np.isclose(counts, counts.round(), 1e-12, 1e-12), counts.round(), counts)
    bad = ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))
    if bad.any():
        raise BalancingError(
            f"The frequency weight {name!r} must count rows, but is missing, negative or not "
            f"whole in {first_rows(frame.data.index, np.flatnonzero(bad))}. Other weights go "
            "in sample_weight=."
        )
    if not counts.any():
        raise BalancingError(f"The frequency weight {name!r} is 0 in every row.")
    limit = get_limits().max_bytes
    if BYTES_PER_ROW * counts.sum() > limit:
        raise BalancingError(
            f"The frequency weight {name!r} adds up to {counts.sum():,.0f} rows, which would "
            f"pass the limit of {limit / 2**30:.3g} GiB. Raise it with "
            "mbpandas.set_limits(max_bytes=...). As sample_weight=, the counts give the same "
            "estimate, but not its interval."
        )
    frame.copies = np.repeat(np.arange(len(counts)), counts.astype(np.int64))
    return np.flatnonzero(counts == 0)


def given_weights(frame: Frame, weights: Any) -> pd.Series:
    """Return someone else's weights as non-negative floats, NaN where they are missing."""
    label = frame.source("weights", weights)
    values = numbers_of("The weights", str(label), frame.series(label))
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        rows = first_rows(frame.data.index, np.flatnonzero(bad))
        raise BalancingError(f"The weights {str(label)!r} are negative or infinite in {rows}.")
    return pd.Series(values, frame.data.index, name=str(label))


def shared_by_copies(design: Design) -> Array | None:
    """Return the weights that came as the outcome, each split among its row's copies."""
    weights = design.sample.outcome
    return None if weights is None else weights / np.bincount(design.rows)[design.rows]


def base_weights(frame: Frame, label: Hashable, table: RowTable) -> Array:
    """Return ``base_weight=`` on the table's rows."""
    values = numbers_of("The base weight", str(label), frame.series(label))[table.rows]
    for fault, bad in (
        ("missing", np.isnan(values)),
        ("zero or negative", values <= 0),
        ("infinite", np.isinf(values)),
    ):
        if bad.any():
            raise table.fault(
                f"The base weight {str(label)!r} is {fault} in",
                np.flatnonzero(bad),
                ". Give every row a positive one; in an arm that is not reweighted, 1 will do.",
            )
    return values
