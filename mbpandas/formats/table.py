"""A DataFrame subclass that prints and exports as a formatted table."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary, write_csv
from mbpandas.utils.number_format import (
    Number,
    as_text,
    fixed,
    general,
    least_unit,
    scaled,
    whole,
)


@dataclass(frozen=True)
class Field:
    """How one column is formatted.

    ``unit`` names the column whose magnitude sets the number of decimals: row by row for the
    style "scaled", and by its smallest positive value for "even".
    """

    column: str
    header: str
    style: Literal["fixed", "tenths", "whole", "general", "scaled", "even"] = "fixed"
    unit: str | None = None


@dataclass(frozen=True)
class Layout:
    """A table's title and notes, and the grouping of its columns into stacked panels."""

    title: str = ""
    panels: tuple[tuple[str, tuple[Field, ...]], ...] = ()  # (top-left header, columns)
    notes: tuple[str, ...] = ()
    folded: frozenset[str] = frozenset()  # rows hidden except in CSV or in a selection
    folded_note: str = ""
    unlisted: frozenset[str] = frozenset()  # columns that are shown only if a panel lists them


class Table(pd.DataFrame):
    """A DataFrame with a title, notes and export methods, which slicing and sorting keep.

    The constructor takes the parameters of `pandas.DataFrame`.
    """

    _metadata: ClassVar[list[str]] = ["_layout", "_rounded"]
    _layout = Layout()
    _rounded = False

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def round(self, *args: Any, **options: Any) -> Table:
        """Round the values, and display only the digits that remain.

        Parameters
        ----------
        *args, **options
            Passed to `pandas.DataFrame.round`.

        Returns
        -------
        Table
        """
        table = super().round(*args, **options)
        table._rounded = True
        return table

    def _visible_rows(self) -> Table:
        """Drop the rows that the layout hides, unless the user has selected among them."""
        layout = self._layout
        if not layout.folded:
            return self
        hidden = self.index.isin(layout.folded)
        if hidden.sum() < len(layout.folded):
            return self
        note = f"{layout.folded_note} The DataFrame and its CSV hold them all."
        shown = self[~hidden]
        shown._layout = replace(layout, notes=(note, *layout.notes), folded=frozenset())
        return shown

    def _document(self) -> Summary:
        table = self._visible_rows()
        if table is not self:
            return table._document()
        layout = self._layout
        columns = list(self.columns)
        grids = []
        in_panels: set[int] = set()
        for corner, fields in layout.panels:
            present = [field for field in fields if field.column in columns]
            positions = [columns.index(field.column) for field in present]
            if present:
                grids.append(self._grid(corner, list(zip(positions, present, strict=True))))
                in_panels.update(positions)
        if not in_panels:  # None of the original columns remain, so the notes no longer apply.
            return Summary("", [self._grid("", self._default_fields())])
        other_fields = [
            (position, field)
            for position, field in self._default_fields()
            if position not in in_panels and field.column not in layout.unlisted
        ]
        if other_fields:
            grids.append(self._grid("", other_fields))
        return Summary(layout.title, grids, layout.notes)

    def _default_fields(self) -> list[tuple[int, Field]]:
        """Return each column's position, with a field that shows it under its own name."""
        return [(j, Field(name, str(name), "general")) for j, name in enumerate(self.columns)]

    def _grid(self, corner: str, fields: list[tuple[int, Field]]) -> Grid:
        header = [field.header for _, field in fields]
        columns = [self._cells(position, field) for position, field in fields]
        # A default index of row numbers carries no information, so it is left out.
        if not (fields and isinstance(self.index, pd.RangeIndex)):
            header.insert(0, corner)
            columns.insert(0, self._row_labels())
        return Grid(header, list(zip(*columns, strict=True)))

    def _row_labels(self) -> list[Cell]:
        if self.index.nlevels > 1:
            return [", ".join(map(as_text, key)) for key in self.index]
        return [as_text(key) for key in self.index]

    def _cells(self, position: int, field: Field) -> list[Cell]:
        units = np.full(len(self), np.nan)
        if field.unit in self.columns:
            unit_column = self.iloc[:, list(self.columns).index(field.unit)]
            numeric = pd.to_numeric(unit_column, errors="coerce")
            units = numeric.to_numpy(dtype=float, na_value=np.nan)
        if field.style == "even":
            units = np.full(len(self), least_unit(units))
        values = self.iloc[:, position].tolist()
        cells = [
            _cell(value, field.style, unit) for value, unit in zip(values, units, strict=True)
        ]
        return _match_precision(cells, self._rounded)

    def _uses_own_layout(self) -> bool:
        """Tell whether pandas' display options allow the table's own layout to be used."""
        max_rows = pd.get_option("display.max_rows")
        if max_rows and len(self._visible_rows()) > max_rows:
            return False
        # Limits of 0 and 20 columns, and a precision of 6, are pandas' defaults.
        max_columns = pd.get_option("display.max_columns")
        if max_columns not in (None, 0, 20) and max_columns < self.shape[1]:
            return False
        precision = pd.get_option("display.precision")
        return precision == 6 and not pd.get_option("display.float_format")

    def __repr__(self) -> str:
        return self.as_text() if self._uses_own_layout() else super().__repr__()

    def _repr_html_(self) -> str | None:
        if self._uses_own_layout() and pd.get_option("display.notebook_repr_html"):
            return self.as_html()
        return super()._repr_html_()

    def as_text(self) -> str:
        """Format the table as plain text.

        Returns
        -------
        str
        """
        return self._document().as_text()

    def as_html(self) -> str:
        """Format the table as an HTML fragment that needs no style sheet.

        Returns
        -------
        str
        """
        return self._document().as_html()

    def as_latex(self, **options: Any) -> str:
        """Format the table as LaTeX, which needs the booktabs package.

        Parameters
        ----------
        **options
            Passed to `Summary.as_latex`.

        Returns
        -------
        str
        """
        return self._document().as_latex(**options)

    def as_markdown(self) -> str:
        """Format the table as Markdown with pipe tables.

        Returns
        -------
        str
        """
        return self._document().as_markdown()

    def as_csv(self) -> str:
        """Format as one flat CSV table, with full precision and spreadsheet formulas escaped.

        Returns
        -------
        str
        """
        grid = self._grid(str(self.index.name or ""), self._default_fields())
        return write_csv(grid.lines)


def document_of(table: Table) -> Summary:
    """Return a table as a title, grids and notes."""
    return table._document()


def layout_of(table: Table) -> Layout:
    """Return a table's layout."""
    return table._layout


def laid_out(frame: pd.DataFrame, layout: Layout) -> Table:
    """Return a frame as a table with this layout."""
    table = Table(frame)
    table._layout = layout
    return table


def _match_precision(column: list[Cell], rounded: bool) -> list[Cell]:
    """Show rounded numbers at their own precision, since padded zeros would overstate it."""
    values = [cell.value for cell in column if isinstance(cell, Number)]
    values = [value for value in values if math.isfinite(value)]
    exact_decimals = _exact_decimals(values)
    if exact_decimals is None or not (rounded or any(values)):
        return column
    decimals = max(exact_decimals, 1)

    def reformatted(cell: Cell) -> Cell:
        if not isinstance(cell, Number) or "e" in cell.text:
            return cell
        printed_decimals = len(cell.text.partition(".")[2])
        too_few = rounded and printed_decimals < exact_decimals
        too_many = printed_decimals > decimals
        return fixed(cell.value, decimals) if too_few or too_many else cell

    return [reformatted(cell) for cell in column]


def _exact_decimals(values: list[float]) -> int | None:
    """Return the fewest decimals that write every value exactly, or None if over ten."""
    for decimals in range(11):
        if all(round(value, decimals) == value for value in values):
            return decimals
    return None


def _cell(value: Any, style: str, unit: float) -> Cell:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    match style:
        case "fixed":
            return fixed(number)
        case "tenths":
            return fixed(number, 1)
        case "whole":
            return whole(number)
        case "scaled" | "even":
            return scaled(number, unit)
    return general(number)
