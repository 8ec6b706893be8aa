"""Table cells, and grids of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from mbpandas.utils.number_format import Number

Cell: TypeAlias = str | Number


class TwoLines(str):
    """A header that a narrow page may break at its first space."""


@dataclass(frozen=True)
class Grid:
    """Rows of cells. One without a header holds pairs of a name and a value."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[Cell]]
    topic: str = ""  # lets a report tell one grid from the others

    @property
    def lines(self) -> list[Sequence[Cell]]:
        return [*self.rows] if self.header is None else [self.header, *self.rows]

    @property
    def aligns(self) -> str:
        """A letter for each column: "l" to align it left, and "r" to align it right."""
        column_count = len(self.lines[0])
        if self.header is None:
            return "lr" * (column_count // 2)
        return "l" + "r" * (column_count - 1)
