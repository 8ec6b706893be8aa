"""A report as a booktabs table that fits the page of a standard article."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mbpandas.formats import escape
from mbpandas.formats.cells import Cell, Grid, TwoLines
from mbpandas.utils.number_format import Number


@dataclass(frozen=True)
class FontSize:
    """A size of type, and how much of it fits on a page."""

    command: str
    characters_per_line: int
    lines_per_page: int


# These are tried in turn, and the last is used if no other fits.
FONT_SIZES = (
    FontSize(r"\small", 76, 38),
    FontSize(r"\footnotesize", 82, 44),
    FontSize(r"\scriptsize", 10**6, 54),
)


def typeset(
    title: str,
    grids: Sequence[Grid],
    notes: Sequence[str],
    label: str | None,
    longtable: bool | None,
    unicode: bool,
) -> str:
    """Return the LaTeX source."""
    height = sum(len(grid.lines) for grid in grids)
    if longtable is None:
        longtable = height > FONT_SIZES[-1].lines_per_page
    font = _largest_font(max(map(_grid_width, grids)), height, longtable)
    settings = [font.command, r"\setlength{\tabcolsep}{2pt}"]
    caption = rf"\caption{{{escape.latex(title, unicode)}}}"
    if label:
        caption += rf"\label{{{label}}}"
    paragraphs = [rf"\noindent {escape.latex(note, unicode)}\par" for note in notes]
    if longtable:
        lines = [
            r"% Needs \usepackage{booktabs,longtable}",
            r"\begingroup",
            *settings,
            r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}",
            *_longtables(grids, caption, unicode),
            *paragraphs,
            r"\endgroup",
        ]
    else:
        lines = [
            r"% Needs \usepackage{booktabs}",
            r"\begin{table}[htbp]",
            caption,
            r"\smallskip",
            *settings,
            *_tabulars(grids, unicode),
            *paragraphs,
            r"\end{table}",
        ]
    return "\n".join(lines)


def _largest_font(width: int, height: int, longtable: bool) -> FontSize:
    for font in FONT_SIZES:
        if width <= font.characters_per_line and (longtable or height <= font.lines_per_page):
            return font
    return FONT_SIZES[-1]


def _longtables(grids: Sequence[Grid], caption: str, unicode: bool) -> list[str]:
    lines = []
    for position, grid in enumerate(grids):
        begin = rf"\begin{{longtable}}{_column_spec(grid)}"
        if position == 0:
            lines += [begin, caption + r"\\"]
        else:
            # Every longtable advances the counter, but the grids share one number.
            lines += [r"\addtocounter{table}{-1}", begin]
        head = [r"\toprule", *_head(grid, unicode)]
        lines += [*head, r"\endfirsthead", *head, r"\endhead"]
        lines += [*_body(grid, unicode), r"\bottomrule", r"\end{longtable}"]
    return lines


def _tabulars(grids: Sequence[Grid], unicode: bool) -> list[str]:
    lines = []
    for position, grid in enumerate(grids):
        lines.append(rf"\noindent\begin{{tabular*}}{{\linewidth}}{_column_spec(grid)}")
        if position == 0:
            lines.append(r"\toprule")
        lines += [*_head(grid, unicode), *_body(grid, unicode)]
        lines += [r"\bottomrule", r"\end{tabular*}\par\smallskip"]
    return lines


def _column_spec(grid: Grid) -> str:
    aligns = grid.aligns.replace("rl", r"r@{\qquad}l")
    return rf"{{@{{\extracolsep{{\fill}}}}{aligns}@{{}}}}"


def _head(grid: Grid, unicode: bool) -> list[str]:
    if not grid.header:
        return []
    return [_row([_header(text, unicode) for text in grid.header]), r"\midrule"]


def _body(grid: Grid, unicode: bool) -> list[str]:
    return [_row([_cell(cell, unicode) for cell in row]) for row in grid.rows]


def _grid_width(grid: Grid) -> int:
    rows = list(grid.rows)
    if grid.header:
        rows.append([max(_header_lines(text), key=len) for text in grid.header])
    columns = zip(*rows, strict=True)
    return sum(1 + max(map(_cell_width, column)) for column in columns)


def _cell_width(cell: Cell) -> int:
    text = str(cell)
    return len(text) + 8 * escape.count_unsupported(text)  # A code point takes more room.


def _header_lines(header: str) -> list[str]:
    return header.split(" ", 1) if isinstance(header, TwoLines) else [header]


def _header(text: str, unicode: bool) -> str:
    halves = [escape.latex(half, unicode) for half in _header_lines(text)]
    if len(halves) == 1:
        return halves[0]
    return r"\begin{tabular}[t]{@{}r@{}}" + r"\\".join(halves) + r"\end{tabular}"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(cell: Cell, unicode: bool) -> str:
    if not isinstance(cell, Number):
        return escape.latex(cell, unicode)
    digits, _, exponent = cell.text.partition("e")
    if exponent:
        return rf"${digits}\times10^{{{int(exponent)}}}$"
    return cell.text.replace("-", "$-$")
