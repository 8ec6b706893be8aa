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
    if isinstance(column, Labels) and column.numbers() is None and (coded := yes_or_no(column)):
        return coded
    if amount:
        indicator_code = ""
    elif role:  # A call that has a role for the column takes its values, and no formula.
        indicator_code = f"df[{name!r}] == {{}}"
    else:
        indicator_code = f"I({spelling(name)} == {{}})"
    subject = f"The {role or 'outcome'}"
    values = require_numbers(subject, name, column, indicator_code)
    limit = SAFE[1]
    if not max(values.max(), -values.min()) < limit:  # NaN fails this comparison too.
        raise not_finite(f"{subject} {name!r}", table, ~(np.abs(values) < limit))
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
    if series.name is None:
        name = "y" if role == "outcome" else role
        remedy = remedy.format("")
    else:
        name = str(series.name)
        remedy = remedy.format(repr(name))
    column = take(plain(name, series), design.rows)
    require_complete(design, name, column, remedy)
    table = RowTable(design.index, design.rows, None, {})
    numbers, event = checked_outcome(name, column, table, role, amount)
    return numbers, name, event


def with_outcome(design: Design, values: Any) -> Design:
    """Return the design with another outcome."""
    outcome, name, event = aligned_numbers(design, values, "outcome", "Fit with outcome={}.")
    roles = design.roles | {"outcome": name, "event": event or ""}
    roles = {role: label for role, label in roles.items() if label}
    sample = replace(design.sample, outcome=outcome)
    dropouts = design.dropouts
    if dropouts:  # These rows were dropped for the first outcome, so its name is kept.
        dropouts = replace(dropouts, outcome=dropouts.outcome or design.roles["outcome"])
    return replace(
        design, sample=sample, dropouts=dropouts, roles=roles, outcome_as_values=True
    )
