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
        texts = [
            [[escape.one_line(str(c)) for c in line] for line in g.lines] for g in self.grids
        ]
        widths = [[max(map(_width, column)) for column in zip(*t, strict=True)] for t in texts]
        # Grids of one shape share their widths, so that their columns line up.
        widths = [
            [
                max(column)
                for column in zip(*(w for w in widths if len(w) == len(own)), strict=True)
            ]
            if grid.header
            else own
            for grid, own in zip(self.grids, widths, strict=True)
        ]
        total = max(MIN_WIDTH, *(sum(w) + 2 * (len(w) - 1) for w in widths))
        lines = [escape.one_line(self.title).center(total).rstrip(), "=" * total]
        for grid, text, own in zip(self.grids, texts, widths, strict=True):
            rows = [
                _text_row(row, _stretched(own, grid.aligns, total), grid.aligns) for row in text
            ]
            lines += [rows[0], *["-" * total] * bool(grid.header), *rows[1:], "=" * total]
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
                parts.append(f"<thead>{_html_row(grid.header, grid.aligns, True)}</thead>")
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
        from tabulate import tabulate

        parts = [f"**{escape.markdown(self.title)}**"]
        for grid in self.grids:
            lines = [[escape.markdown(str(cell)) for cell in line] for line in grid.lines]
            header = lines.pop(0) if grid.header else [" "] * len(grid.aligns)
            aligns = ["left" if side == "l" else "right" for side in grid.aligns]
            parts.append(
                tabulate(
                    lines,
                    header,
                    "pipe",
                    disable_numparse=True,
                    colalign=aligns if lines else None,
                )
            )
        return "\n\n".join([*parts, *map(escape.markdown, self.notes)])

    def as_csv(self) -> str:
        """Format the report as CSV, with full precision and spreadsheet formulas escaped.

        Returns
        -------
        str
        """
        rows: list[Sequence[Cell]] = [[self.title]]
        for grid in self.grids:
            rows += [*grid.lines, []]
        return write_csv([*rows, *([note] for note in self.notes)])


def write_csv(rows: Sequence[Sequence[Cell]]) -> str:
    """Write rows of cells as CSV."""

    def field(cell: Cell) -> str:
        if isinstance(cell, Number):
            return "" if math.isnan(cell.value) else repr(float(cell.value)).removesuffix(".0")
        return escape.inert(cell)

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(field, row) for row in rows])
    return buffer.getvalue()


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(sign) in "WF" for sign in text)
    return len(text) + wide - sum(bool(unicodedata.combining(sign)) for sign in text)


def _stretched(widths: list[int], aligns: str, total: int) -> list[int]:
    """Share the spare width among the right-aligned columns."""
    growing = [j for j, side in enumerate(aligns) if side == "r"] or [0]
    share, rest = divmod(total - sum(widths) - 2 * (len(widths) - 1), len(growing))
    return [w + share * (j in growing) + rest * (j == growing[0]) for j, w in enumerate(widths)]


def _text_row(row: list[str], widths: list[int], aligns: str) -> str:
    cells = []
    for text, width, side in zip(row, widths, aligns, strict=True):
        padding = " " * (width - _width(text))
        cells.append(text + padding if side == "l" else padding + text)
    return "  ".join(cells).rstrip()


def _html(text: str) -> str:
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _html_row(row: Sequence[Cell], aligns: str, header: bool = False) -> str:
    tag, rule = ("th", ";border-bottom:1px solid") if header else ("td", "")
    cells = (
        f'<{tag} style="padding:.1em .6em;white-space:nowrap;'
        f'text-align:{"left" if side == "l" else "right"}{rule}">{_html(str(cell))}</{tag}>'
        for cell, side in zip(row, aligns, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"
