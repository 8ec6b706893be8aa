"""A DataFrame that also knows how to present itself in a paper."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from mbpandas.report.formats import cells
from mbpandas.report.formats.cells import Cell, Grid
from mbpandas.report.formats.document import Summary, write_csv


@dataclass(frozen=True)
class Field:
    """How one column is shown.

    ``unit`` names the column that sets the decimals: row by row for the style "scaled",
    and by its least value for "even".
    """

    column: str
    header: str
    style: Literal["fixed", "tenths", "whole", "general", "scaled", "even"] = "fixed"
    unit: str | None = None


@dataclass(frozen=True)
class Layout:
    """A table's title and notes, and its columns in panels that are stacked."""

    title: str = ""
    panels: tuple[tuple[str, tuple[Field, ...]], ...] = ()  # each with its corner's text
    notes: tuple[str, ...] = ()


class Table(pd.DataFrame):
    """A DataFrame with a title, notes and exports. Its slices and sorts keep them."""

    _metadata: ClassVar[list[str]] = ["_layout"]
    _layout = Layout()

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def _document(self) -> Summary:
        present = list(self.columns)
        panels = [
            (corner, [(present.index(f.column), f) for f in fields if f.column in present])
            for corner, fields in self._layout.panels
        ]
        shown = {position for _, fields in panels for position, _ in fields}
        others = [
            (j, Field(c, str(c), "general")) for j, c in enumerate(present) if j not in shown
        ]
        grids = [
            self._grid(corner, fields) for corner, fields in [*panels, ("", others)] if fields
        ]
        if not shown:  # Reshaped past recognition, so the notes no longer hold.
            return Summary("", grids or [self._grid("", [])])
        return Summary(self._layout.title, grids, self._layout.notes)

    def _grid(self, corner: str, fields: list[tuple[int, Field]]) -> Grid:
        columns: list[list[Cell]] = [[str(label) for label in self.index]]
        for position, field in fields:
            units = np.full(len(self), np.nan)
            if field.unit in self.columns:
                units = self[field.unit].to_numpy(dtype=float, na_value=np.nan)
            if field.style == "even":
                units = np.full(len(self), cells.least_unit(units))
            values = self.iloc[:, position].tolist()
            columns.append(
                [_cell(v, field.style, u) for v, u in zip(values, units, strict=True)]
            )
        # A bare range of row numbers says nothing: the first column then leads.
        start = int(isinstance(self.index, pd.RangeIndex) and bool(fields))
        header = [corner, *(field.header for _, field in fields)]
        return Grid(header[start:], list(zip(*columns[start:], strict=True)))

    def _fits_on_screen(self) -> bool:
        return len(self) <= (pd.get_option("display.max_rows") or len(self))

    def __repr__(self) -> str:
        return self.as_text() if self._fits_on_screen() else super().__repr__()

    def _repr_html_(self) -> str | None:
        return self.as_html() if self._fits_on_screen() else super()._repr_html_()

    def as_text(self) -> str:
        """Return plain text."""
        return self._document().as_text()

    def as_html(self) -> str:
        """Return an HTML fragment that needs no style sheet."""
        return self._document().as_html()

    def as_latex(self, **options: Any) -> str:
        """Return a booktabs table. The options are those of `Summary.as_latex`."""
        return self._document().as_latex(**options)

    def as_markdown(self) -> str:
        """Return Markdown with pipe tables."""
        return self._document().as_markdown()

    def as_csv(self) -> str:
        """Return one flat CSV table, with numbers in full and text that is safe to open."""
        fields = [(j, Field(c, str(c), "general")) for j, c in enumerate(self.columns)]
        return write_csv(self._grid(str(self.index.name or ""), fields).lines)


def laid_out(frame: pd.DataFrame, layout: Layout) -> Table:
    """Return a frame as a table with this layout."""
    table = Table(frame)
    table._layout = layout
    return table


def _cell(value: Any, style: str, unit: float) -> Cell:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    match style:
        case "fixed":
            return cells.fixed(number)
        case "tenths":
            return cells.fixed(number, 1)
        case "whole":
            return cells.whole(number)
        case "scaled" | "even":
            return cells.scaled(number, unit)
    return cells.general(number)
