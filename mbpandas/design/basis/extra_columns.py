"""Columns that were not balanced, for a balance table or a plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis.matrix import Basis, assemble
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import read_covariates
from mbpandas.design.formulas.evaluate import not_finite
from mbpandas.design.roles import refuse_offsets
from mbpandas.errors import BalancingError, DataWarning, listing, warn
from mbpandas.utils.sample import Array

# A plot shows at most this many of a factor's levels, and picks the commonest.
MOST_DRAWN = 25


def extra_columns(design: Design, extra: Any, data: Any, caller: Mapping[str, Any]) -> Basis:
    """Evaluate ``extra`` on the design's rows. Without ``data`` it sees the basis columns."""
    rows = read_covariates(design, extra, data, caller)
    refuse_offsets(rows.side)
    if not rows.side.terms:
        raise BalancingError("There are no columns to show. Name at least one.")
    for note in rows.notes:
        warn(note, DataWarning)
    basis = assemble(rows.roles, rows.table, np.arange(len(design.rows)))[0]
    finite: Array = np.isfinite(basis.values)
    for j in np.flatnonzero(~finite.all(axis=0)):
        raise not_finite(f"The term {basis.names[j]!r}", rows.table, ~finite[:, j])
    return basis


def named_columns(
    design: Design, column: Any, data: Any, caller: Mapping[str, Any]
) -> tuple[str, dict[str, Array]]:
    """Return a covariate's name and values: one column, or the dummies of a factor."""
    if isinstance(column, pd.Series):
        title = str(column.name)
        picks = []
    elif isinstance(column, str):
        title = column
        picks = [j for j, name in enumerate(design.names) if name == title]
        if not picks:  # It may be a factor, whose dummies are named as in title[level].
            picks = [
                j
                for j, name in enumerate(design.names)
                if name.startswith(f"{title}[") and "]:" not in name
            ]
    else:
        raise BalancingError(
            f"Give a column's name or a Series, not a {type(column).__name__}."
        )
    if len(picks) > MOST_DRAWN:
        sizes = (design.sample.sample_weight @ design.sample.basis)[picks]
        picks = [picks[j] for j in np.argsort(-sizes, kind="stable")[:MOST_DRAWN]]
    if picks:
        columns = {design.names[j]: design.sample.basis[:, j] + design.origin[j] for j in picks}
    else:
        basis = extra_columns(design, column, data, caller)
        columns = dict(zip(basis.names, (basis.values + basis.origin).T, strict=True))
    if len(columns) > 1 and not all(
        np.isin(values, (0, 1)).all() for values in columns.values()
    ):
        raise BalancingError(
            f"{title!r} stands for several columns. Pick one: {listing(columns)}."
        )
    return title, columns
