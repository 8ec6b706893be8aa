"""The subgroups that ``by=`` names: one column's levels, or those of several, crossed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mbpandas.design.columns.dtypes import Column, as_series
from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array

MOST_SUBGROUPS = 50


@dataclass(frozen=True, eq=False)
class Grouping:
    """What ``by=`` splits the rows into. The levels of several columns are tuples."""

    columns: tuple[str, ...]
    masks: dict[Any, Array]  # on the sample's rows, by level

    @property
    def name(self) -> str:
        return " and ".join(self.columns)

    @property
    def argument(self) -> str:
        return written(self.columns)

    @property
    def titles(self) -> list[str]:
        return [self.title(level) for level in self.masks]

    def title(self, level: Any) -> str:
        """Return 'sex = F', or 'sex = F, old = True'."""
        pairs = zip(self.columns, self._values(level), strict=True)
        return ", ".join(f"{column} = {value}" for column, value in pairs)

    def comparison(self, level: Any, reference: Any) -> str:
        """Return 'sex = M vs F', or 'sex = M, old = True vs F, False'."""
        return f"{self.title(level)} vs {', '.join(map(str, self._values(reference)))}"

    def fixes(self, column: Column) -> bool:
        """Tell whether a column has one value in each subgroup."""
        values = as_series(column)
        return all(values[mask].nunique() <= 1 for mask in self.masks.values())

    def _values(self, level: Any) -> tuple[Any, ...]:
        return level if len(self.columns) > 1 else (level,)


def written(columns: tuple[str, ...]) -> str:
    """Write ``by=`` as the user would."""
    return f"by={list(columns) if len(columns) > 1 else columns[0]!r}"


def listed_columns(by: Any, rows: int) -> list[Any]:
    """Return the columns that ``by=`` gives. As in a fit, a list of every row is one column."""
    if not isinstance(by, list | tuple) or len(by) == rows:
        return [by]
    if not by:
        raise BalancingError("by= is an empty list. Name a column, or leave it out.")
    # A name that is repeated counts once.
    return list({item if isinstance(item, str) else id(item): item for item in by}.values())


def check_level_count(columns: tuple[str, ...], count: int, where: str = "") -> None:
    """Refuse too few subgroups to compare, or too many."""
    if not 1 < count <= MOST_SUBGROUPS:
        values = "values" if len(columns) == 1 else "combinations of values"
        raise BalancingError(
            f"{written(columns)} has {count:,} {values}{where}, and needs 2 to "
            f"{MOST_SUBGROUPS}."
        )
