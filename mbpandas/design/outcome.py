"""Check an outcome and convert it to numbers, whether it is given to the fit or later."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mbpandas.design.basis.checks import SAFE
from mbpandas.design.columns.dtypes import Labels, plain, take
from mbpandas.design.columns.lookup import aligned, spelling
from mbpandas.design.columns.text import yes_or_no
from mbpandas.design.design import Design
from mbpandas.design.fitted_rows import require_complete
from mbpandas.design.formulas.evaluate import not_finite
from mbpandas.design.missing.rows import RowTable, require_numbers
from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array


def checked_outcome(
    name: str, column: Any, table: RowTable, role: str | None = None, amount: bool = False
) -> tuple[Array, str | None]:
    """Return an outcome as finite floats and, if it is yes/no, the label coded as 1.

    The error for an ``amount`` does not suggest turning it into 0 and 1.
    """
    if isinstance(column, Labels) and column.numbers() is None and (found := yes_or_no(column)):
        return found
    # A call that has a ``role`` for it takes the values themselves, and no formula.
    flag = f"df[{name!r}] == {{}}" if role else f"I({spelling(name)} == {{}})"
    values = require_numbers(f"The {role or 'outcome'}", name, column, "" if amount else flag)
    if not max(values.max(), -values.min()) < SAFE[1]:
        raise not_finite(
            f"The {role or 'outcome'} {name!r}", table, ~(np.abs(values) < SAFE[1])
        )
    return values, None


def aligned_numbers(
    design: Design, values: Any, role: str, remedy: str, amount: bool = False
) -> tuple[Array, str, str | None]:
    """Return values on the design's rows, their name and, if yes/no, the label coded as 1."""
    if isinstance(values, str):
        raise BalancingError(
            f"Results do not keep the frame. Pass the column itself, as in df[{values!r}]."
        )
    series = aligned(f"the {role}", values, design.index)
    name = {"outcome": "y"}.get(role, role) if series.name is None else str(series.name)
    column = take(plain(name, series), design.rows)
    require_complete(
        design, name, column, remedy.format("" if series.name is None else repr(name))
    )
    numbers, event = checked_outcome(
        name, column, RowTable(design.index, design.rows, None, {}), role, amount
    )
    return numbers, name, event


def with_outcome(design: Design, values: Any) -> Design:
    """Return the design with another outcome."""
    outcome, name, event = aligned_numbers(design, values, "outcome", "Fit with outcome={}.")
    roles = design.roles | {"outcome": name, "event": event or ""}
    sample = replace(design.sample, outcome=outcome)
    dropouts = design.dropouts and replace(
        design.dropouts, outcome=design.dropouts.outcome or design.roles["outcome"]
    )
    return replace(
        design, sample=sample, dropouts=dropouts, roles={k: v for k, v in roles.items() if v}
    )
