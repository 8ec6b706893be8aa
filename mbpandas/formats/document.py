"""A report as a title, grids and notes, and its five output formats."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from mbpandas.formats import escape
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.latex import typeset
from mbpandas.utils.number_format import Number

# A text report is at least this many characters wide, which fits an 80-column terminal.
MIN_WIDTH = 78
COLUMN_GAP = "  "
SIDES = {"l": "left", "r": "right"}


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text, displays as HTML in a notebook, and can be exported.

    Names and labels are escaped, so that they appear literally in every format.

    Parameters
    ----------
    title : str
    grids : sequence of Grid
        The tables, from top to bottom.
    notes : sequence of str, optional
        Paragraphs shown below the tables.
    """

    title: str
    grids: Sequence[Grid]
    notes: Sequence[str] = ()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def as_text(self) -> str:
        """Format the report as plain text.

        Returns
        -------
        str
        """
        texts = [_cell_texts(grid) for grid in self.grids]
        grid_widths = _column_widths(self.grids, texts)
        total = max(MIN_WIDTH, *map(_row_width, grid_widths))
        lines = [escape.one_line(self.title).center(total).rstrip(), "=" * total]
        for grid, rows, widths in zip(self.grids, texts, grid_widths, strict=True):
            stretched = _stretched(widths, grid.aligns, total)
            row_lines = [_text_row(row, stretched, grid.aligns) for row in rows]
            if grid.header:
                row_lines.insert(1, "-" * total)
            lines += [*row_lines, "=" * total]
        for note in self.notes:
            lines += textwrap.wrap(
                note, min(total, 100), subsequent_indent="  ", break_on_hyphens=False
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        """Format the report as an HTML fragment that needs no style sheet.

        Returns
        -------
        str
        """
        # The classes keep a notebook's MathJax from reading $...$ as mathematics.
        parts = [
            '<div class="mbpandas tex2jax_ignore mathjax_ignore" '
            'style="display:inline-block;min-width:min(42em,100%)">',
            f'<p style="text-align:center;font-weight:bold">{_html(self.title)}</p>',
        ]
        for grid in self.grids:
            parts.append(
                '<table style="border-collapse:collapse;width:100%;margin:0 0 .8em;'
                'table-layout:auto;border-top:2px solid;border-bottom:1px solid">'
            )
            if grid.header:
                header_row = _html_row(grid.header, grid.aligns, is_header=True)
                parts.append(f"<thead>{header_row}</thead>")
            parts += [
                "<tbody>",
                *(_html_row(row, grid.aligns) for row in grid.rows),
                "</tbody></table>",
            ]
        style = "font-size:90%;margin:.3em 0;width:0;min-width:100%"
        parts += [f'<p style="{style}">{_html(note)}</p>' for note in self.notes]
        return "\n".join([*parts, "</div>"])

    def as_latex(
        self, *, label: str | None = None, longtable: bool | None = None, unicode: bool = False
    ) -> str:
        """Format the report as a LaTeX table, which needs the booktabs package.

        Parameters
        ----------
        label : str, optional
            The table's label, for use with ``\\ref``.
        longtable : bool, optional
            Let the table run over pages, which needs the longtable package too. By
            default it does so only if it would not fit on one.
        unicode : bool, default False
            Keep every character, for XeLaTeX or LuaLaTeX. By default a character that
            pdflatex cannot typeset is written as its code point.

        Returns
        -------
        str
        """
        return typeset(self.title, self.grids, self.notes, label, longtable, unicode)

    def as_markdown(self) -> str:
        """Format the report as Markdown with pipe tables.

        Returns
        -------
        str
        """
        title = f"**{escape.markdown(self.title)}**"
        tables = map(_markdown_table, self.grids)
        notes = map(escape.markdown, self.notes)
        return "\n\n".join([title, *tables, *notes])

    def as_csv(self) -> str:
        """Format the report as CSV, with full precision and spreadsheet formulas escaped.

        Returns
        -------
        str
        """
        rows: list[Sequence[Cell]] = [[self.title]]
        for grid in self.grids:
            rows += [*grid.lines, []]
        rows += [[note] for note in self.notes]
        return write_csv(rows)


def write_csv(rows: Sequence[Sequence[Cell]]) -> str:
    """Write rows of cells as CSV."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_csv_field, row) for row in rows])
    return buffer.getvalue()


def _csv_field(cell: Cell) -> str:
    if not isinstance(cell, Number):
        return escape.spreadsheet(cell)
    if math.isnan(cell.value):
        return ""
    return repr(float(cell.value)).removesuffix(".0")


def _markdown_table(grid: Grid) -> str:
    from tabulate import tabulate

    rows = [[escape.markdown(str(cell)) for cell in line] for line in grid.lines]
    header = rows.pop(0) if grid.header else [" "] * len(grid.aligns)
    aligns = [SIDES[side] for side in grid.aligns] if rows else None
    return tabulate(rows, header, "pipe", disable_numparse=True, colalign=aligns)


def _cell_texts(grid: Grid) -> list[list[str]]:
    return [[escape.one_line(str(cell)) for cell in line] for line in grid.lines]


def _column_widths(grids: Sequence[Grid], texts: list[list[list[str]]]) -> list[list[int]]:
    """Return the widths of each grid's columns.

    A grid with a header is widened to match those with as many columns, so that they line up.
    """
    needed_widths = []
    for rows in texts:
        columns = zip(*rows, strict=True)
        needed_widths.append([max(map(_display_width, column)) for column in columns])
    grid_widths = []
    for grid, widths in zip(grids, needed_widths, strict=True):
        if grid.header:
            same_shape = [other for other in needed_widths if len(other) == len(widths)]
            grid_widths.append([max(column) for column in zip(*same_shape, strict=True)])
        else:
            grid_widths.append(widths)
    return grid_widths


def _row_width(widths: list[int]) -> int:
    return sum(widths) + len(COLUMN_GAP) * (len(widths) - 1)


def _display_width(text: str) -> int:
    """Count a terminal's cells: two for a wide character, and none for a combining mark."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    combining = sum(bool(unicodedata.combining(character)) for character in text)
    return len(text) + wide - combining


def _stretched(widths: list[int], aligns: str, total: int) -> list[int]:
    """Share the spare width among the right-aligned columns."""
    growing = [j for j, side in enumerate(aligns) if side == "r"] or [0]
    share, remainder = divmod(total - _row_width(widths), len(growing))
    stretched = list(widths)
    for j in growing:
        stretched[j] += share
    stretched[growing[0]] += remainder
    return stretched


def _text_row(row: list[str], widths: list[int], aligns: str) -> str:
    cells = []
    for text, width, side in zip(row, widths, aligns, strict=True):
        padding = " " * (width - _display_width(text))
        cells.append(text + padding if side == "l" else padding + text)
    return COLUMN_GAP.join(cells).rstrip()


def _html(text: str) -> str:
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _html_row(row: Sequence[Cell], aligns: str, is_header: bool = False) -> str:
    tag = "th" if is_header else "td"
    border = ";border-bottom:1px solid" if is_header else ""
    cells = []
    for cell, side in zip(row, aligns, strict=True):
        style = f"padding:.1em .6em;white-space:nowrap;text-align:{SIDES[side]}{border}"
        cells.append(f'<{tag} style="{style}">{_html(str(cell))}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
