"""Final weights from elsewhere, for a balance table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.lookup import Frame, first_rows
from mbpandas.design.design import Design
from mbpandas.design.missing.rows import numbers_of
from mbpandas.errors import BalancingError
from mbpandas.sample import Array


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
