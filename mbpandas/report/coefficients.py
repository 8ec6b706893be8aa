"""The grid of estimates, with their standard errors, tests and intervals."""

from __future__ import annotations

from mbpandas.formats.cells import Cell, Grid
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.utils.number_format import fixed, least_unit, scaled
from mbpandas.utils.sample import Array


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
        rows.append(row)
    return Grid(["", "coef", "std err", *test_columns, *limit_headers(alpha)], rows)


def _test_columns(estimates: Estimates) -> dict[str, Array]:
    if estimates.risks is not None:
        # A score interval's p-value is not that of the estimate over its standard error.
        return {"p-value": estimates.pvalues()}
    letter = "z" if estimates.dof is None else "t"
    return {letter: estimates.statistics, f"P>|{letter}|": estimates.pvalues()}


def limit_headers(alpha: float) -> list[str]:
    """Return the headers of an interval's lower and upper limits."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
