"""A report as a booktabs table that fits the page of a standard article."""

from __future__ import annotations

from collections.abc import Sequence

from mbpandas.formats import escape
from mbpandas.formats.cells import Cell, Grid, TwoLines
from mbpandas.utils.number_format import Number

# Font sizes, largest first, each with the characters per line and lines per page that fit.
FONT_SIZES = ((r"\small", 76, 38), (r"\footnotesize", 82, 44), (r"\scriptsize", 10**6, 54))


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
        longtable = height > FONT_SIZES[-1][2]
    width = max(map(_grid_width, grids))
    fitting = (
        s for s, across, down in FONT_SIZES if width <= across and (longtable or height <= down)
    )
    caption = rf"\caption{{{escape.latex(title, unicode)}}}"
    caption += rf"\label{{{label}}}" if label else ""

    lines = [rf"% Needs \usepackage{{booktabs{',longtable' * longtable}}}"]
    lines += [r"\begingroup"] if longtable else [r"\begin{table}[htbp]", caption, r"\smallskip"]
    lines += [next(fitting, FONT_SIZES[-1][0]), r"\setlength{\tabcolsep}{2pt}"]
    lines += [r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}"] * longtable
    for position, grid in enumerate(grids):
        head = (
            [_row([_header(text, unicode) for text in grid.header]), r"\midrule"]
            if grid.header
            else []
        )
        body = [_row([_cell(cell, unicode) for cell in row]) for row in grid.rows]
        aligns = grid.aligns.replace("rl", r"r@{\qquad}l")
        columns = rf"{{@{{\extracolsep{{\fill}}}}{aligns}@{{}}}}"
        if longtable:
            lines += [r"\addtocounter{table}{-1}"] * (position > 0)
            lines += [rf"\begin{{longtable}}{columns}", *[caption + r"\\"] * (position == 0)]
            lines += [r"\toprule", *head, r"\endfirsthead", r"\toprule", *head, r"\endhead"]
            lines += [*body, r"\bottomrule", r"\end{longtable}"]
        else:
            lines.append(rf"\noindent\begin{{tabular*}}{{\linewidth}}{columns}")
            lines += [r"\toprule"] * (position == 0) + head + body
            lines += [r"\bottomrule", r"\end{tabular*}\par\smallskip"]
    lines += [rf"\noindent {escape.latex(note, unicode)}\par" for note in notes]
    return "\n".join([*lines, r"\endgroup" if longtable else r"\end{table}"])


def _grid_width(grid: Grid) -> int:
    lines = [[max(_header_lines(text), key=len) for text in grid.header]] if grid.header else []
    columns = zip(*lines, *grid.rows, strict=True)
    return sum(1 + max(_length(str(cell)) for cell in column) for column in columns)


def _length(text: str) -> int:
    return len(text) + 8 * escape.latex(text).count("U+")  # A code point takes more room.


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
