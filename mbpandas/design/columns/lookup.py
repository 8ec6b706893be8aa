"""Finding columns in the user's frame, and explaining why one is not there."""

from __future__ import annotations

import difflib
import keyword
import unicodedata
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.columns.likeness import copied_column, same_values, stands_for
from mbpandas.errors import BalancingError, listing
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class Given:
    """A Series or array passed in place of a column name, wrapped to act as a column label."""

    name: str
    values: pd.Series
    differs: bool = False  # from the frame's column of this name, as `1 / df.p` does
    column: Hashable | None = None  # the frame's column that its values stand for

    def __str__(self) -> str:
        return self.name


def grouping_title(label: Hashable) -> str:
    """Name a grouping, so that ``df.state // 3`` does not pass for the column ``state``."""
    if isinstance(label, Given) and label.differs and str(label.column) != label.name:
        return f"recoded {label.name}"
    return str(label)


def column_of(label: Hashable) -> Hashable | None:
    """Return the column that a label stands for, in its own frame or in a later one."""
    if not isinstance(label, Given):
        return label
    if label.column is None and not label.differs:
        return label.name  # The frame has no such column, but a later one may.
    return label.column


class Frame:
    """Read-only access to a DataFrame's columns."""

    def __init__(self, data: Any, title: str = "the frame") -> None:
        if not isinstance(data, pd.DataFrame):
            kind = type(data)
            if kind.__name__ == "DataFrame":
                library = kind.__module__.partition(".")[0]
                hint = ""
                if library.startswith("dask"):
                    hint = " For Dask, use ddf.mbal.fit(), or pass ddf.compute()."
                raise BalancingError(
                    f"data must be a pandas DataFrame, not one of {library}.{hint}"
                )
            raise BalancingError(f"data must be a DataFrame, not {kind.__name__}.")
        self.data = data
        self.title = title
        self.counts = Counter(data.columns.tolist())
        self.notes: dict[str, None] = {}
        self.copies: Array | None = None  # row positions, repeated by their freq_weight=

    @property
    def index(self) -> pd.Index:
        return self.data.index if self.copies is None else self.data.index[self.copies]

    def positions(self, rows: Array) -> Array:
        """Map row positions after ``freq_weight=`` expansion to those in the DataFrame."""
        return rows if self.copies is None else self.copies[rows]

    @cached_property
    def _spellings(self) -> dict[str, list[Hashable]]:
        # Names are matched as normalised text, because Python reads the micro sign in a name as
        # Greek mu, and a formula writes the integer label 0 as Q("0").
        spellings: dict[str, list[Hashable]] = {}
        for label in self.counts:
            spellings.setdefault(_normalised(label), []).append(label)
        return spellings

    def find(self, name: Hashable) -> Hashable | None:
        """Return the column label that matches ``name``, or None."""
        if name in self.counts:
            return name
        matches = self._spellings.get(_normalised(name), [])
        return matches[0] if len(matches) == 1 else None

    def near(self, name: Hashable) -> Hashable | None:
        """Return the only label that matches apart from case and padding, and add a note."""
        matches = [label for label in self.counts if _loose_key(label) == _loose_key(name)]
        if len(matches) != 1:
            return None
        note = f"There is no column {name!r} in {self.title}, so {matches[0]!r} was used."
        self.notes[note] = None
        return matches[0]

    def counterpart(self, label: Hashable) -> Hashable | None:
        """Return a target frame's name for a column of the sample, or None if it has none."""
        if isinstance(label, Given) and not label.differs and self.has(label.name):
            return label.name
        column = column_of(label)
        return column if column is not None and self.has(column) else None

    def has(self, name: Hashable) -> bool:
        return self.find(name) is not None or self.near(name) is not None

    def label(self, name: Any) -> Hashable:
        """Return the column label that matches ``name``, or raise an error with a hint."""
        if not isinstance(name, Hashable):
            raise BalancingError(f"Expected a column name, not a {type(name).__name__}.")
        label = self.find(name)
        if label is None:
            label = self.near(name)
        if label is None:
            raise self.unknown(name)
        return label

    def source(self, role: str, value: Any) -> Hashable:
        """Return the label for an argument that is a column name, a Series or an array."""
        if isinstance(value, Hashable):
            return self.label(value)
        values = aligned(role, value, self.data.index)
        name = role if values.name is None else str(values.name)
        return self.given(role, name, values)

    def given(
        self, role: str, name: str, values: pd.Series, rows: Array | None = None
    ) -> Given:
        """Wrap values that are given as ``role=``, for all of the frame's rows or for some."""
        positions = slice(None) if rows is None else rows
        namesake = self.find(name)
        if namesake is not None and self.counts[namesake] == 1:
            column = self.data[namesake].iloc[positions]
            if same_values(values, column):
                return Given(name, values, False, namesake)
            if stands_for(role, values, column):
                return Given(name, values, True, namesake)
        copied = copied_column(values, self.data, positions)
        return Given(name, values, namesake is not None, copied)

    def series(self, label: Hashable) -> pd.Series:
        """Return a column, without the frame's attrs, which pandas would copy and compare."""
        values = label.values if isinstance(label, Given) else self._column(label)
        if values.attrs:
            values = values.copy(deep=False)
            values.attrs = {}
        return values if self.copies is None else values.iloc[self.copies]

    def _column(self, label: Hashable) -> pd.Series:
        label = self.label(label)
        if self.counts[label] > 1:
            raise BalancingError(
                f"{self.counts[label]} columns of {self.title} are named {label!r}. "
                "Rename or drop the duplicated ones."
            )
        return self.data[label]

    def unknown(self, name: Hashable) -> BalancingError:
        return BalancingError(
            f"There is no column {name!r} in {self.title}. {self._hint(name)}"
        )

    def _hint(self, name: Hashable) -> str:
        names = [str(label) for label in self.counts]
        wanted = _loose_key(name)
        if same := [n for n in names if _loose_key(n) == wanted]:
            return (
                f"Did you mean {listing(same)}? It differs in letter case, or in spaces or "
                "marks around it; df.columns.str.strip() removes spaces."
            )
        if name in self.data.index.names:
            return "It is in the index: use df.reset_index()."
        for separator, separator_name in (";", "semicolons"), ("\t", "tabs"), ("|", "bars"):
            if any(
                separator in n and wanted in map(_loose_key, n.split(separator)) for n in names
            ):
                return (
                    f"The header was read as one column, with names separated by "
                    f"{separator_name}. Read the file with "
                    f"pd.read_csv(..., sep={separator!r}), and decimal=',' if it has decimal "
                    "commas."
                )
        top = self.data.head(10)
        cells = [*top.to_numpy(dtype=object).ravel(), *top.index.to_frame().to_numpy().ravel()]
        if any(wanted in map(_loose_key, c.split(";")) for c in cells if isinstance(c, str)):
            return (
                "The name is in one of the first rows, so there seems to be a title above "
                "the header. Read the file with pd.read_csv(..., skiprows=...)."
            )
        loose = {_loose_key(n): n for n in names}
        if near := difflib.get_close_matches(wanted, loose):
            return f"Did you mean {listing(loose[n] for n in near)}?"
        return f"Its columns are {listing(names, 12)}."


def spelling(label: Hashable) -> str:
    """Return a column's name as an expression must write it."""
    name = str(label)
    bare = name.isidentifier() and not keyword.iskeyword(name) and name not in ("np", "pd")
    return name if bare and name == unicodedata.normalize("NFKC", name) else f"Q({name!r})"


def _normalised(name: Hashable) -> str:
    return unicodedata.normalize("NFKC", str(name))


def _loose_key(name: Hashable) -> str:
    # A byte-order mark shows as ï»¿ when it is read in another encoding.
    return _normalised(name).removeprefix("ï»¿").strip(" \t\ufeff\u200b\"'").casefold()


class MarkedRows(Frame):
    """Some rows of a frame, as a target. Values given for the frame serve for them too."""

    def __init__(self, frame: Frame, rows: Array) -> None:
        super().__init__(frame.data, "the target")
        self.rows = rows
        self.copies = frame.positions(rows)

    def counterpart(self, label: Hashable) -> Hashable | None:
        return label


def aligned(role: str, values: Any, index: pd.Index) -> pd.Series:
    """Return values in the order of ``index``: a Series by label, an array by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return align_rows(role, values, index)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.shape(values) != (len(index),):
        raise BalancingError(
            f"{role} must hold one value for each of the {len(index):,} rows, but its shape "
            f"is {np.shape(values)}."
        )
    return pd.Series(values, index=index)


def align_rows(role: str, values: Any, index: pd.Index) -> Any:
    """Reorder a Series or DataFrame to ``index``. Labels that it lacks become missing."""
    if values.index.equals(index):
        return values
    comparable = index.is_unique and values.index.is_unique
    if comparable and index.nlevels == values.index.nlevels and index.isin(values.index).any():
        return values.reindex(index)
    raise BalancingError(
        f"The index of {role} does not match the frame's. Give it the same index, or pass "
        "an array in the frame's row order."
    )


def first_rows(index: pd.Index, positions: Any) -> str:
    """List the index labels of the first five ``positions``, for use in a message."""
    return named_rows(index[positions[:5]].tolist(), len(positions))


def named_rows(labels: list[Any], count: int) -> str:
    """Describe ``count`` rows for a message, given the labels of the first five."""
    rest = f" and {count - 5:,} more" if count > 5 else ""
    noun = "rows" if count > 1 else "row"
    return f"{noun} {listing(dict.fromkeys(labels[:5]))}{rest}"


def frame_of_arrays(
    exog: Any, endog: Any, treatment: Any
) -> tuple[pd.DataFrame, pd.Series | None, pd.Series]:
    """Return covariates as a frame, with the outcome and the treatment on its index."""
    if not isinstance(exog, pd.DataFrame | pd.Series):
        if np.ndim(exog) not in (1, 2):
            raise BalancingError(
                f"exog must be rows by columns, not of shape {np.shape(exog)}."
            )
        exog = pd.DataFrame(exog, copy=False)
        exog.columns = [f"x{j + 1}" for j in range(exog.shape[1])]
        labelled = [v for v in (treatment, endog) if isinstance(v, pd.Series | pd.DataFrame)]
        if labelled and len(labelled[0]) == len(exog):
            exog.index = labelled[0].index
    data = exog.to_frame() if isinstance(exog, pd.Series) else exog
    outcome = None if endog is None else aligned("endog", endog, data.index)
    if outcome is not None and outcome.name is None:
        outcome = outcome.rename("y")
    return data, outcome, aligned("treatment", treatment, data.index)
