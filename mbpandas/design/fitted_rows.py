"""Read more of the frame on the rows that a fit used."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, missing_rows
from mbpandas.design.columns.lookup import Frame, align_rows, first_rows
from mbpandas.design.design import Design
from mbpandas.errors import BalancingError
from mbpandas.sparse_factors import numeric_part


def require_complete(design: Design, name: str, column: Column, remedy: str) -> None:
    """Refuse a column that some row in use lacks."""
    if (mask := missing_rows(column)) is not None:
        raise BalancingError(
            f"{name!r} is missing in {first_rows(design.index, np.sort(design.rows[mask]))}, "
            f"and without those rows the weights no longer balance. {remedy}"
        )


def rows_in_use(design: Design, data: Any) -> Frame:
    """Return a frame that gives its columns on the design's rows, in their order."""
    frame = Frame(align_rows("data", Frame(data).data, design.index))
    frame.copies = design.rows
    return frame


def basis_frame(design: Design) -> pd.DataFrame:
    values, places = numeric_part(design.sample.basis)
    names = [design.names[j] for j in places]
    return pd.DataFrame(
        values + design.origin[places], design.index[design.rows], names, copy=False
    )


class BasisFrame(Frame):
    def unknown(self, name: Any) -> BalancingError:
        return BalancingError(
            f"There is no column {name!r} in {self.title}, and results do not keep the frame. "
            f"Pass the frame as data=df, or the values themselves, as in df[{name!r}]."
        )
