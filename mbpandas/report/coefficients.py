"""The grid of estimates, with their standard errors, tests and intervals."""

from __future__ import annotations

import numpy as np

from mbpandas.formats.cells import Cell, Grid
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.utils.number_format import fixed, least_unit, scaled
from mbpandas.utils.sample import Array

NOT_ESTIMABLE = "not estimable"


def coefficient_grid(estimates: Estimates, limits: Array, alpha: float, tests: bool) -> Grid:
    """Lay out estimates with their standard errors, their ``limits`` and perhaps tests."""
    values = estimates.values
    errors = estimates.errors
    unit = least_unit(errors)
    test_columns = _test_columns(estimates) if tests else {}
    rows: list[list[Cell]] = []
    for j, name in enumerate(estimates.names):
        row: list[Cell] = [name, scaled(values[j], unit), scaled(errors[j], unit)]
        row += [fixed(column[j]) for column in test_columns.values()]
        row += [scaled(limit, unit) for limit in limits[j]]
        rows.append(row_without_estimate(name, len(row)) if np.isnan(values[j]) else row)
    return Grid(["", "coef", "std err", *test_columns, *limit_headers(alpha)], rows)


def row_without_estimate(name: str, width: int) -> list[Cell]:
    """Return the row of a parameter that the data do not determine."""
    return [name, NOT_ESTIMABLE, *[""] * (width - 2)]


def _test_columns(estimates: Estimates) -> dict[str, Array]:
    if estimates.risks is not None:
        # A score interval's p-value is not that of the estimate over its standard error.
        return {"p-value": estimates.pvalues()}
    letter = "z" if estimates.dof is None else "t"
    return {letter: estimates.statistics, f"P>|{letter}|": estimates.pvalues()}


def limit_headers(alpha: float) -> list[str]:
    """Return the headers of an interval's lower and upper limits."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
