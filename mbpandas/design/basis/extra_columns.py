"""Values that arrive after a design is built: another outcome, or more columns to check."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.basis.matrix import Basis, assemble
from mbpandas.design.build import Design, checked_outcome
from mbpandas.design.columns.dtypes import Column, missing_rows, plain, take
from mbpandas.design.columns.lookup import Frame, align_rows, aligned, first_rows
from mbpandas.design.formulas.evaluate import not_finite
from mbpandas.design.missing.rows import RowTable, numbers_of, read_table
from mbpandas.design.roles import resolve
from mbpandas.errors import BalancingError, DataWarning, counted, listing, warn
from mbpandas.sample import Array
from mbpandas.sparse_factors import numeric_part

# Of a factor with more levels, the commonest.
MOST_DRAWN = 25


def aligned_numbers(
    design: Design, values: Any, role: str, remedy: str
) -> tuple[Array, str, str | None]:
    """Return values on the design's rows, their name, and a yes or no's label for 1."""
    if isinstance(values, str):
        raise BalancingError(
            f"Results do not keep the frame. Pass the column itself, as in df[{values!r}]."
        )
    series = aligned(f"the {role}", values, design.index)
    name = {"outcome": "y"}.get(role, role) if series.name is None else str(series.name)
    column = take(plain(name, series), design.rows)
    require_complete(design, name, column, remedy.format(repr(name)))
    numbers, event = checked_outcome(
        name, column, RowTable(design.index, design.rows, None, {})
    )
    return numbers, name, event


def require_complete(design: Design, name: str, column: Column, remedy: str) -> None:
    """Refuse a column that some row in use lacks."""
    if (mask := missing_rows(column)) is not None:
        raise BalancingError(
            f"{name!r} is missing in {first_rows(design.index, np.sort(design.rows[mask]))}, "
            f"and without those rows the weights no longer balance. {remedy}"
        )


def with_outcome(design: Design, values: Any) -> Design:
    """Return the design with another outcome."""
    outcome, name, event = aligned_numbers(design, values, "outcome", "Fit with outcome={}.")
    roles = design.roles | {"outcome": name, "event": event or ""}
    sample = replace(design.sample, outcome=outcome)
    return replace(design, sample=sample, roles={k: v for k, v in roles.items() if v})


def given_weights(frame: Frame, weights: Any) -> pd.Series:
    """Return someone else's weights as non-negative floats, NaN where they are missing."""
    label = frame.source("weights", weights)
    values = numbers_of("The weights", str(label), frame.series(label))
    if (bad := (values < 0) | np.isinf(values)).any():
        rows = first_rows(frame.data.index, np.flatnonzero(bad))
        raise BalancingError(f"The weights {str(label)!r} are negative or infinite in {rows}.")
    return pd.Series(values, frame.data.index, name=str(label))


def shared_by_copies(design: Design) -> Array | None:
    """Return the weights that came as the outcome, each split among its row's copies."""
    weights = design.sample.outcome
    return None if weights is None else weights / np.bincount(design.rows)[design.rows]


def rows_in_use(design: Design, data: Any) -> Frame:
    """Return a frame that gives its columns on the design's rows, in their order."""
    frame = Frame(align_rows("data", Frame(data).data, design.index))
    frame.copies = design.rows
    return frame


def follow_up(design: Design, time: Any, event: Any) -> tuple[Array, Array, dict[str, str]]:
    """Return survival times and event flags on the design's rows, with their names."""
    found = []
    for role, values in ("time", time), ("event", event):
        name = str(getattr(values, "name", None) or role)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
            raise BalancingError(
                f"{name!r} holds dates or spans. Give numbers, such as (end - start).dt.days."
            )
        found.append(
            aligned_numbers(design, values, role, "Leave those rows out, and fit again.")
        )
    (times, time_name, _), (events, event_name, _) = found
    for fault, bad in (
        (f"The time {time_name!r} is negative", times < 0),
        (
            f"The event {event_name!r} must be 1 for an event and 0 for censoring, but is "
            "neither",
            (events != 0) & (events != 1),
        ),
    ):
        if bad.any():
            raise BalancingError(
                f"{fault} in {first_rows(design.index, np.sort(design.rows[bad]))}."
            )
    if not events.any():
        raise BalancingError(f"There are no events: {event_name!r} is 0 in every row.")
    return times, events, {"time": time_name, "event": event_name}


def extra_columns(design: Design, extra: Any, data: Any, caller: Mapping[str, Any]) -> Basis:
    """Evaluate ``extra`` on the design's rows. Without ``data`` it sees the basis columns."""
    if isinstance(extra, pd.Series):
        extra = extra.to_frame("extra" if extra.name is None else extra.name)
    if isinstance(extra, pd.DataFrame):
        data, extra = extra, list(extra.columns)
    if data is None:
        frame: Frame = _Retained(_basis_frame(design), "the fit's basis")
    else:
        frame = rows_in_use(design, data)
    roles = resolve(frame, caller, covariates=extra, one_sample=True)
    for label in roles.covariate_columns:
        if (mask := missing_rows(plain(str(label), frame.series(label)))) is not None:
            raise BalancingError(
                f"{str(label)!r} is missing in {counted(mask.sum(), 'row')} of the fit. Fill "
                "it first, and check its .isna() as a column of its own."
            )
    for note in frame.notes:
        warn(note, DataWarning)
    table = read_table(frame, roles, None, "raise")[0]
    basis = assemble(roles, table, np.arange(len(design.rows)))[0]
    finite: Array = np.isfinite(basis.values)
    for j in np.flatnonzero(~finite.all(axis=0)):
        raise not_finite(f"The term {basis.names[j]!r}", table, ~finite[:, j])
    return basis


def named_columns(
    design: Design, column: Any, data: Any, caller: Mapping[str, Any]
) -> tuple[str, dict[str, Array]]:
    """Return a covariate's name and values: one column, or the dummies of a factor."""
    if isinstance(column, pd.Series):
        title, picks = str(column.name), []
    elif isinstance(column, str):
        title = column
        picks = [j for j, name in enumerate(design.names) if name == title] or [
            j
            for j, name in enumerate(design.names)
            if name.startswith(f"{title}[") and "]:" not in name
        ]
    else:
        raise BalancingError(
            f"Give a column's name or a Series, not a {type(column).__name__}."
        )
    if len(picks) > MOST_DRAWN:
        sizes = (design.sample.base @ design.sample.basis)[picks]
        picks = [picks[j] for j in np.argsort(-sizes, kind="stable")[:MOST_DRAWN]]
    if picks:
        found = {design.names[j]: design.sample.basis[:, j] + design.origin[j] for j in picks}
    else:
        basis = extra_columns(design, column, data, caller)
        found = dict(zip(basis.names, (basis.values + basis.origin).T, strict=True))
    if len(found) > 1 and not all(np.isin(values, (0, 1)).all() for values in found.values()):
        raise BalancingError(
            f"{title!r} stands for several columns. Pick one: {listing(found)}."
        )
    return title, found


def _basis_frame(design: Design) -> pd.DataFrame:
    values, places = numeric_part(design.sample.basis)
    names = [design.names[j] for j in places]
    return pd.DataFrame(
        values + design.origin[places], design.index[design.rows], names, copy=False
    )


class _Retained(Frame):
    def unknown(self, name: Any) -> BalancingError:
        return BalancingError(
            f"There is no column {name!r} in {self.title}, and results do not keep the frame. "
            f"Pass the frame as data=df, or the values themselves, as in df[{name!r}]."
        )
