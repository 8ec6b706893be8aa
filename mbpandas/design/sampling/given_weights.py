"""Weights from elsewhere: final ones for a balance table, and ones to start from."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import Frame, first_rows
from mbpandas.design.design import Design
from mbpandas.design.missing.rows import RowTable, numbers_of
from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array


def given_weights(frame: Frame, weights: Any) -> pd.Series:
    """Return someone else's weights as non-negative floats, NaN where they are missing."""
    label = frame.source("weights", weights)
    values = numbers_of("The weights", str(label), frame.series(label))
    if (bad := (values < 0) | np.isinf(values)).any():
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
