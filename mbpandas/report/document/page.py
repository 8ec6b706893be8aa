"""Sections as one HTML page that needs no other file, and writing it safely."""

from __future__ import annotations

import base64
import html
import io
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mbpandas.errors import BalancingError
from mbpandas.formats.cells import Cell, Grid
from mbpandas.formats.document import Summary
from mbpandas.utils.notes import anonymous, is_caution

# Even if some text escaped its quoting, the browser would run nothing and fetch nothing.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# A table of no more rows than this is printed on one page.
SHORT_TABLE = 15
WRITE_BITS = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 52rem; margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid }
h3 { font-size: 1rem; margin-bottom: 0; break-after: avoid }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; width: 100%; font-size: .9rem; overflow-wrap: normal;
  font-variant-numeric: tabular-nums; border-top: 2px solid; border-bottom: 1px solid }
th, td { padding: .15rem .5rem; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
thead th { border-bottom: 1px solid; white-space: normal; vertical-align: bottom }
tr, img, li, pre, dl, .short { break-inside: avoid }
dl { columns: 2 18rem; column-gap: 2.5rem; font-size: .9rem }
dl div { display: flex; justify-content: space-between; gap: 1rem; break-inside: avoid }
dt { color: #555; flex: none } dd { margin: 0; text-align: right }
img { display: block; max-width: 100%; height: auto; margin: 1rem auto }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem; font-size: .85rem }
.lead { break-after: avoid }
.note { font-size: .85rem; color: #444; margin: .3rem 0 }
.caution { border-left: 4px solid #D55E00; padding: .3rem .8rem; background: #fdf3ec }
@media screen and (max-width: 30rem) {
  table { font-size: .72rem } th, td { padding: .1rem .25rem }
}
@page { margin: 18mm 15mm }
@media print {
  html { font-size: 13px } body { font-size: 1rem; max-width: none; padding: 0 }
  .scroll { overflow: visible } td:first-child { white-space: normal; overflow-wrap: anywhere }
  table { font-size: min(.9rem, 10rem / var(--columns)) } th, td { padding: .1em .3em }
  img { max-width: 80% }
}
"""


@dataclass(frozen=True)
class Section:
    """A heading, and the HTML under it."""

    title: str
    blocks: list[str]


def paragraph(text: str, kind: str = "") -> str:
    """Return text as a paragraph of some style."""
    attribute = f" class={kind}" if kind else ""
    return f"<p{attribute}>{html.escape(text)}</p>"


def code(text: str) -> str:
    """Return text as a block of code."""
    return f"<pre>{html.escape(text)}</pre>"


def grid(table: Grid) -> str:
    """Return a table, or a list of facts that can flow into one column on a phone."""
    if table.header is None:
        items = (_tag("dt", name) + _tag("dd", value) for name, value in _pairs(table))
        return "<dl>" + "".join(f"<div>{item}</div>" for item in items) + "</dl>"
    head = "".join(_tag("th", cell) for cell in table.header)
    body = "\n".join(map(_table_row, table.rows))
    markup = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    classes = "scroll short" if len(table.rows) <= SHORT_TABLE else "scroll"
    return f'<div class="{classes}" style="--columns: {len(table.header)}">{markup}</div>'


def _table_row(row: Iterable[Cell]) -> str:
    return "<tr>" + "".join(_tag("td", cell) for cell in row) + "</tr>"


def _pairs(table: Grid) -> list[tuple[str, str]]:
    """Return the names and values of a grid of facts, one column after the other."""
    pairs = []
    for j in range(0, len(table.rows[0]), 2):
        pairs += [(str(row[j]), str(row[j + 1])) for row in table.rows if row[j]]
    return pairs


def tables(summary: Summary) -> list[str]:
    """Return a summary's grids and notes, but for its cautions, which have their own place."""
    notes = (note for note in summary.notes if not is_caution(note))
    return [*map(grid, summary.grids), *(paragraph(anonymous(note), "note") for note in notes)]


def picture(draw: Callable[[], Any], description: str) -> str:
    """Return a plot as pixels, which hold no values and no markup."""
    from matplotlib import pyplot

    buffer = io.BytesIO()
    # This loads the backend. A notebook's turns on the display of plots as it loads, which
    # the block below would undo for good.
    pyplot.draw_if_interactive()
    # The page is white, so a dark or transparent style of the user's would be unreadable.
    with pyplot.ioff(), pyplot.style.context(["default", {"font.family": _fonts()}]):
        figure = draw()
        try:
            figure.savefig(buffer, format="png", dpi=170, metadata={"Software": None})
        finally:
            pyplot.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    width = round(100 * figure.get_figwidth())
    return f'<img alt="{html.escape(description)}" width={width} src="{source}">'


def _fonts() -> list[str]:
    """Return matplotlib's own font, and then the user's, for any letters that it lacks."""
    from matplotlib import font_manager, rcParams

    names = ["DejaVu Sans"]
    for family in rcParams["font.family"]:
        wanted = font_manager.FontProperties(family=[family])
        with suppress(ValueError):  # It is not installed, or only LaTeX has it.
            file = font_manager.findfont(wanted, fallback_to_default=False)
            names.append(font_manager.get_font(file).family_name)
    return list(dict.fromkeys(names))


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{html.escape(str(text))}</{name}>"


def page(title: str, lead: str, sections: Iterable[Section]) -> str:
    """Return the whole file."""
    head = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<link rel="icon" href="data:,">',
        _tag("title", title),
        f"<style>{STYLE}</style>\n<body>",
        _tag("h1", title),
        paragraph(lead, "note"),
    ]
    body = []
    for section in sections:
        body += [_tag("h2", section.title), *section.blocks]
    return "\n".join([*head, *body, "</body>\n</html>\n"])


def checked_path(path: Any) -> Path:
    """Return where to write, following a link so that it stays one."""
    if not isinstance(path, str | os.PathLike):
        raise BalancingError(f"report() takes a file's path, not a {type(path).__name__}.")
    expanded = Path(path).expanduser()
    if expanded.suffix.lower() not in (".html", ".htm"):
        raise BalancingError(
            "A report is an HTML file, so its name must end in .html, unlike "
            f"{expanded.name!r}. For a PDF, print it from a browser."
        )
    resolved = expanded.resolve()
    if not resolved.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(resolved.parent)!r} to write the report in."
        )
    if resolved.exists() and _is_read_only(resolved):
        raise PermissionError(
            f"{str(resolved)!r} is read-only, so the report was not written. Give another "
            "name, or make that file writable."
        )
    return resolved


def _is_read_only(path: Path) -> bool:
    """Tell whether a file is protected. The system would let it be replaced all the same."""
    # The mode is read too, because os.access lets an administrator write to anything.
    return not (path.stat().st_mode & WRITE_BITS and os.access(path, os.W_OK))


def write_whole(path: Path, text: str) -> None:
    """Write beside the file and then replace it, so that a failure leaves it as it was."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", errors="xmlcharrefreplace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
