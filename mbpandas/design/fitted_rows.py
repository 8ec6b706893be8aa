"""Read more of the frame on the rows that a fit used."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.dtypes import Column, Labels, as_series, missing_rows, plain
from mbpandas.design.columns.likeness import same_values
from mbpandas.design.columns.lookup import Frame, Given, align_rows, column_of, first_rows
from mbpandas.design.design import Design
from mbpandas.design.formulas.factors import Factor, parse_formula_factor
from mbpandas.design.formulas.terms import RightSide, read_right, split_covariates
from mbpandas.design.missing.rows import RowTable, read_table
from mbpandas.design.roles import Roles, check_apart, row_number_notes
from mbpandas.design.treatment import nested
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.sparse_factors import numeric_part


def require_complete(design: Design, name: str, column: Column, remedy: str) -> None:
    """Refuse a column that some row in use lacks."""
    if (mask := missing_rows(column)) is not None:
        raise BalancingError(
            f"{name!r} is missing in {first_rows(design.index, np.sort(design.rows[mask]))}, "
            f"and without those rows the weights no longer balance. {remedy}"
        )


def require_same_rows(design: Design, frame: Frame) -> None:
    """Refuse a frame whose treatment shows that its index labels now mean other rows.

    Arms that were only renamed, merged or split pass.
    """
    labels = [frame.find(name) for name in design.treatment_columns]
    if not design.arms_in_frame or any(frame.counts[label] != 1 for label in labels):
        return
    columns = [
        align_rows("data", frame.data[c], design.index).iloc[design.rows] for c in labels
    ]
    sizes = [rows.stop - rows.start for rows in design.sample.arms]
    if not nested(columns, np.repeat(np.arange(len(sizes)), sizes)):
        raise BalancingError(
            f"In this frame {listing(design.treatment_columns)} contradicts the fit's arms, so "
            "the weights would go to the wrong rows. Rows are matched by index: pass the frame "
            "that was fitted, or sort it without reset_index(). If the column was changed on "
            "purpose, give it another name."
        )


def differs_from_fit(design: Design, name: str, column: Column) -> bool:
    """Tell whether a column on the fit's rows has a covariate's name, but not its values."""
    for variable in design.variables:
        if variable.name == name:
            values = variable.values(design.sample)
            fitted = values if variable.levels is None else Labels(values, variable.levels)
            return not same_values(as_series(column), as_series(fitted))
    return False


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A formula's terms, and their columns on a fit's rows."""

    side: RightSide
    outcome: Factor | None
    table: RowTable
    notes: list[str]
    sources: dict[Given, Hashable | None]  # the column that each reserved Series stands for

    @property
    def roles(self) -> Roles:
        return Roles(None, sorted(self.side.terms, key=len), self.outcome)


def read_on_fit(
    design: Design,
    right: Any,
    data: Any,
    caller: Mapping[str, Any],
    outcome: str | None = None,
    reserved: Iterable[str | Given] = (),
) -> FittedRows:
    """Read a formula's right side as the fit read its own.

    '.' leaves out the ``reserved`` columns, given by name or by their values on the fit's rows.
    """
    frame = data
    if not isinstance(data, BasisFrame):
        frame = Frame(align_rows("data", Frame(data).data, design.index))
        frame.copies = design.rows
        require_same_rows(design, frame)
    response = None if outcome is None else parse_formula_factor(outcome, frame, caller)
    outcome_columns = response.columns if response else ()
    skipped: list[Hashable] = [*outcome_columns]
    sources = {}
    for entry in reserved:
        if isinstance(entry, Given):
            given = frame.given("outcome", entry.name, entry.values, frame.copies)
            sources[entry] = column_of(given)
        skipped.append(sources[entry] if isinstance(entry, Given) else entry)
    side = read_right(right, frame, caller, skipped)
    check_apart(side, None, response)
    offset_terms = [(factor,) for factor in side.offsets]
    roles = Roles(None, [*side.terms, *offset_terms], response)
    imputes = design.missing == "indicator"
    fitted_covariates = {variable.name for variable in design.variables} - set(
        map(str, outcome_columns)
    )
    for label in [*outcome_columns, *roles.covariate_columns]:
        if not (imputes and str(label) in fitted_covariates):
            column = plain(str(label), frame.series(label))
            require_complete(
                design,
                str(label),
                column,
                "Fill it first, or leave those rows out and fit again.",
            )
    table = read_table(frame, roles, None, "indicator" if imputes else "raise")[0]
    notes = [*frame.notes, *row_number_notes(Frame(frame.data), list(side.dotted))]
    return FittedRows(side, response, table, notes, sources)


def read_covariates(
    design: Design,
    covariates: Any,
    data: Any,
    caller: Mapping[str, Any],
    reserved: Iterable[str | Given] = (),
) -> FittedRows:
    """Read a formula, a list of names, a Series or a DataFrame of further covariates.

    Without ``data``, names are those of the basis columns.
    """
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame(
            "extra" if covariates.name is None else covariates.name
        )
    if isinstance(covariates, pd.DataFrame):
        data, covariates = covariates, list(covariates.columns)
    left, right = split_covariates(covariates)
    if left is not None:
        raise BalancingError(
            f"Give covariates alone, such as 'age + educ', without '{left} ~'."
        )
    if data is None:
        data = BasisFrame(_basis_frame(design), "the fit's basis")
    return read_on_fit(design, right, data, caller, None, [*design.reserved, *reserved])


def _basis_frame(design: Design) -> pd.DataFrame:
    if not design.has_covariates:
        return pd.DataFrame(index=design.index[design.rows])
    values, places = numeric_part(design.sample.basis)
    names = [design.names[j] for j in places]
    return pd.DataFrame(
        values + design.origin[places], design.index[design.rows], names, copy=False
    )


class BasisFrame(Frame):
    """The basis columns, for a call that was not given the frame."""

    def unknown(self, name: Any) -> BalancingError:
        return BalancingError(
            f"There is no column {name!r} in {self.title}, and results do not keep the frame. "
            f"Pass the frame as data=df, or the values themselves, as in df[{name!r}]."
        )
