"""A DataFrame that also knows how to present itself in a paper."""

from __future__ import annotations

import math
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
    folded: frozenset[str] = frozenset()  # rows that only the CSV shows, while all are there
    folded_note: str = ""


class Table(pd.DataFrame):
    """A DataFrame with a title, notes and exports. Its slices and sorts keep them."""

    _metadata: ClassVar[list[str]] = ["_layout", "_rounded"]
    _layout, _rounded = Layout(), False

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def round(self, *args: Any, **options: Any) -> Table:
        """Round as a DataFrame does. The table then shows just the digits that are left."""
        table = super().round(*args, **options)
        table._rounded = True
        return table

    def _shown(self) -> Table:
        """Return the table without its folded rows. A selection of them shows in full."""
        layout = self._layout
        if not layout.folded or (hidden := self.index.isin(layout.folded)).sum() < len(
            layout.folded
        ):
            return self
        note = f"{layout.folded_note} The DataFrame, and its CSV, hold them all."
        shown = self[~hidden]
        shown._layout = Layout(layout.title, layout.panels, (note, *layout.notes))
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
                unit = self.iloc[:, list(self.columns).index(field.unit)]
                units = pd.to_numeric(unit, errors="coerce").to_numpy(
                    dtype=float, na_value=np.nan
                )
            if field.style == "even":
                units = np.full(len(self), cells.least_unit(units))
            values = self.iloc[:, position].tolist()
            shown = [_cell(v, field.style, u) for v, u in zip(values, units, strict=True)]
            columns.append(_true_digits(shown, self._rounded))
        # A bare range of row numbers says nothing: the first column then leads.
        start = int(isinstance(self.index, pd.RangeIndex) and bool(fields))
        header = [corner, *(field.header for _, field in fields)]
        return Grid(header[start:], list(zip(*columns[start:], strict=True)))

    def _has_own_look(self) -> bool:
        """Tell whether pandas' display options leave the table to its own layout."""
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
        return self.as_text() if self._has_own_look() else super().__repr__()

    def _repr_html_(self) -> str | None:
        own = self._has_own_look() and pd.get_option("display.notebook_repr_html")
        return self.as_html() if own else super()._repr_html_()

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


def _true_digits(column: list[Cell], rounded: bool) -> list[Cell]:
    """Pad no column of rounded numbers with zeros, which would pass for digits."""
    values = [c.value for c in column if isinstance(c, cells.Number) and math.isfinite(c.value)]
    places = next((d for d in range(11) if all(round(v, d) == v for v in values)), None)
    if places is None or not (rounded or any(values)):
        return column

    def shown(cell: cells.Number) -> Cell:
        had = len(cell.text.partition(".")[2])
        longer = rounded and had < (places or 0)
        if "e" in cell.text or not (longer or had > max(places or 0, 1)):
            return cell
        return cells.fixed(cell.value, max(places or 0, 1))

    return [shown(cell) if isinstance(cell, cells.Number) else cell for cell in column]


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
