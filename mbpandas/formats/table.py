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
    """A DataFrame with a title, notes and export methods, which survive slicing and sorting.

    The constructor takes the parameters of `pandas.DataFrame`.
    """

    _metadata: ClassVar[list[str]] = ["_layout", "_rounded"]
    _layout, _rounded = Layout(), False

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

    def _shown(self) -> Table:
        """Drop the rows that the layout hides, unless the user has selected among them."""
        layout = self._layout
        if not layout.folded or (hidden := self.index.isin(layout.folded)).sum() < len(
            layout.folded
        ):
            return self
        note = f"{layout.folded_note} The DataFrame, and its CSV, hold them all."
        shown = self[~hidden]
        shown._layout = replace(layout, notes=(note, *layout.notes), folded=frozenset())
        return shown

    def _document(self) -> Summary:
        if (table := self._shown()) is not self:
            return table._document()
        present = list(self.columns)
        panels = [
            (corner, [(present.index(f.column), f) for f in fields if f.column in present])
            for corner, fields in self._layout.panels
        ]
        shown = {position for _, fields in panels for position, _ in fields}
        others = [
            (j, Field(c, str(c), "general"))
            for j, c in enumerate(present)
            if j not in shown and not (shown and c in self._layout.unlisted)
        ]
        grids = [
            self._grid(corner, fields) for corner, fields in [*panels, ("", others)] if fields
        ]
        if not shown:  # None of the original columns remain, so the notes no longer apply.
            return Summary("", grids or [self._grid("", [])])
        return Summary(self._layout.title, grids, self._layout.notes)

    def _grid(self, corner: str, fields: list[tuple[int, Field]]) -> Grid:
        columns: list[list[Cell]] = [
            [
                ", ".join(map(as_text, key)) if self.index.nlevels > 1 else as_text(key)
                for key in self.index
            ]
        ]
        for position, field in fields:
            units = np.full(len(self), np.nan)
            if field.unit in self.columns:
                unit = self.iloc[:, list(self.columns).index(field.unit)]
                units = pd.to_numeric(unit, errors="coerce").to_numpy(
                    dtype=float, na_value=np.nan
                )
            if field.style == "even":
                units = np.full(len(self), least_unit(units))
            values = self.iloc[:, position].tolist()
            shown = [_cell(v, field.style, u) for v, u in zip(values, units, strict=True)]
            columns.append(_match_precision(shown, self._rounded))
        # A default index of row numbers carries no information, so it is left out.
        start = int(isinstance(self.index, pd.RangeIndex) and bool(fields))
        header = [corner, *(field.header for _, field in fields)]
        return Grid(header[start:], list(zip(*columns[start:], strict=True)))

    def _uses_own_layout(self) -> bool:
        """Tell whether pandas' display options allow the table's own layout to be used."""
        rows, columns, precision, style = (
            pd.get_option(f"display.{name}")
            for name in ("max_rows", "max_columns", "precision", "float_format")
        )
        narrowed = columns not in (None, 0, 20) and columns < self.shape[1]
        return (
            len(self._shown()) <= (rows or len(self))
            and precision == 6
            and not (style or narrowed)
        )

    def __repr__(self) -> str:
        return self.as_text() if self._uses_own_layout() else super().__repr__()

    def _repr_html_(self) -> str | None:
        own = self._uses_own_layout() and pd.get_option("display.notebook_repr_html")
        return self.as_html() if own else super()._repr_html_()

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
        fields = [(j, Field(c, str(c), "general")) for j, c in enumerate(self.columns)]
        return write_csv(self._grid(str(self.index.name or ""), fields).lines)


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
    values = [c.value for c in column if isinstance(c, Number) and math.isfinite(c.value)]
    places = next((d for d in range(11) if all(round(v, d) == v for v in values)), None)
    if places is None or not (rounded or any(values)):
        return column

    def shown(cell: Number) -> Cell:
        had = len(cell.text.partition(".")[2])
        longer = rounded and had < (places or 0)
        if "e" in cell.text or not (longer or had > max(places or 0, 1)):
            return cell
        return fixed(cell.value, max(places or 0, 1))

    return [shown(cell) if isinstance(cell, Number) else cell for cell in column]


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
