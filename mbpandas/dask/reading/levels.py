"""The first pass over a Dask frame: count and check its rows, arms, levels and clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.dask.arguments import Request, unsupported
from mbpandas.dask.passes import Passes, Sums, added
from mbpandas.dask.reading.expressions import Reader, check_trials, row_by_row
from mbpandas.design.columns import text
from mbpandas.design.columns.dtypes import Labels, in_order
from mbpandas.design.columns.lookup import Frame
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.missing.notes import dropped_by_arm, dropped_note
from mbpandas.design.missing.rows import AS_LEVELS, RowTable, check_left
from mbpandas.design.outcome import checked_outcome
from mbpandas.design.roles import row_number_notes
from mbpandas.design.targets.published_table import has_ties
from mbpandas.design.targets.target import Quantile
from mbpandas.design.treatment import Arms, arms_of, lone_sample, read_arms, treatment_labels
from mbpandas.errors import BalancingError
from mbpandas.limits import check_size, get_limits


@dataclass(frozen=True, eq=False)
class LevelCounts:
    """A column's level counts, summed over partitions. ``labels`` is None for numbers."""

    labels: Labels | None
    mixed: bool = False  # some partitions hold numbers and others labels
    categorical: bool = False  # the frame's column is, so its categories give the order

    @classmethod
    def of(cls, column: Any, categorical: bool = False) -> LevelCounts:
        if not isinstance(column, Labels):
            return cls(None)
        totals = dict(zip(column.levels, column.counts().tolist(), strict=True))
        return cls(replace(column, codes=np.empty(0, int), totals=totals), False, categorical)

    def __add__(self, other: LevelCounts) -> LevelCounts:
        first, second = self.labels, other.labels
        if first is None or second is None:
            return LevelCounts(
                first or second, self.mixed or other.mixed or first is not second
            )
        totals = added(dict(first.totals or {}), dict(second.totals or {}))
        # If either side has every level, its order is kept, as C(levels=) or pd.cut define one.
        whole = (side.levels for side in (first, second) if len(side.levels) == len(totals))
        levels = next(whole, None) or tuple(in_order(list(totals)))
        if self.categorical:  # As ddf.compute() does, keep the order in which they appear.
            levels = tuple(totals)
        return LevelCounts(
            replace(first, levels=levels, totals=totals),
            self.mixed or other.mixed,
            self.categorical,
        )

    def settled(self, name: str) -> Labels | None:
        texts = {isinstance(level, str) for level in self.labels.levels} if self.labels else ()
        if self.mixed or len(texts) > 1:
            raise BalancingError(
                f"{name!r} holds numbers in some partitions and text in others. Give it one "
                "type, with astype()."
            )
        return self.labels


@dataclass(frozen=True, eq=False)
class FrameCounts:
    """The counts and levels of the whole frame, which each partition needs for its basis."""

    rows: int  # in use
    dropped: int
    mean_weight: float
    arms: Arms
    levels: dict[Factor, Labels]
    clusters: tuple[Any, ...]
    event: str | None  # the label of a yes/no outcome that is coded 1
    notes: list[str]
    index_repeats: bool  # partitions start with the same label


def count_levels(request: Request, reader: Reader, passes: Passes) -> FrameCounts:
    """Count over all partitions, and apply the same input checks as a pandas fit."""
    roles = reader.roles
    sums = passes(partial(_count, reader, request.target.quantiles))
    rows = sums["rows"]
    dropped = sums["dropped"]
    used = [*roles.response_columns, *roles.covariate_columns, *roles.groups.get("cluster", ())]
    missing = sums["by column"]
    by_column = {name: missing[name] for name in map(str, used) if name in missing}
    check_left(sums["all rows"], rows, None, by_column, request.strict)
    check_trials(reader.factors, sums["trials"])
    for title in sums["tied quantiles"]:
        raise unsupported(f"A {title} that some rows have exactly")
    # A column counts as a row number only if it looks like one in every long partition.
    numbering = [note for note, count in sums["numbering"].items() if count == sums["long"]]
    notes = [*request.notes, *numbering]
    treatment = sums["treatment"].settled(roles.treatment.name) if roles.treatment else None
    treatment = treatment and treatment.used()
    if by_column:
        known = treatment.levels if treatment else ()
        by_arm = {level: sums["by arm"].get(level, 0) for level in known} | sums["by arm"]
        if len(by_arm) > len(known):
            by_arm = {level: by_arm[level] for level in in_order(list(by_arm))}
        notes.append(dropped_note(roles, dropped, sums["all rows"], 0, by_column, by_arm))

    clusters: tuple[Any, ...] = ()
    for name in map(str, roles.groups.get("cluster", ())):
        clusters = sums["clusters"].settled(name).levels
        notes += text.doubtful_identifiers(name, clusters)
    if roles.treatment and treatment:
        try:
            arms = arms_of(
                roles.treatment,
                treatment,
                sums["numeric"] > 0,
                request.treated,
                request.reference,
            )[0]
        except BalancingError as error:  # Dropped rows can be why an arm is gone.
            raise BalancingError(" ".join([str(error), *notes])) from None
    else:
        arms = lone_sample(rows)
    factor_labels = {f: sums["levels"][j].settled(f.name) for j, f in enumerate(roles.factors)}
    levels = {factor: labels for factor, labels in factor_labels.items() if labels}
    for factor, labels in levels.items():
        text.check_covariate(factor.name, factor.written, labels.used())
    event = min(sums["events"], key=str.swapcase, default=None)
    return FrameCounts(
        rows,
        dropped,
        sums["weight"] / rows,
        arms,
        levels,
        clusters,
        event,
        notes,
        max(sums["first labels"].values()) > 1,
    )


def _count(reader: Reader, quantiles: tuple[Quantile, ...], part: pd.DataFrame) -> Sums:
    table, dropped = reader(part)
    roles = reader.roles
    sums: Sums = {
        "all rows": len(part),
        "rows": len(table.rows),
        "dropped": len(dropped.incomplete),
        "by column": dropped.by_column,
        "by arm": dropped_by_arm(roles.treatment, table, dropped),
        "weight": len(table.rows) if table.weights is None else table.weights.sum(),
        "long": int(len(part) > 20),
        "numbering": dict.fromkeys(row_number_notes(Frame(part), list(roles.dotted)), 1),
        "events": {},
        "trials": {},
        "first labels": dict.fromkeys(part.index[:1], 1),
        "tied quantiles": {
            f"{q.title} of {q.factor.name!r}": 1 for q in quantiles if has_ties(q, Frame(part))
        },
        "levels": {},
    }
    if not len(table.rows):
        return sums
    limit = get_limits().max_columns
    if roles.treatment:
        column = row_by_row(roles.treatment, table, sums["trials"])
        labels = treatment_labels(roles.treatment.name, column)
        if len(labels.levels) > limit:  # Raise here, as there are too many levels to send back.
            read_arms(roles.treatment, column, None, None)
        sums |= {
            "treatment": LevelCounts.of(
                column if isinstance(column, Labels) else labels,
                _is_categorical(roles.treatment, table),
            ),
            "numeric": int(not isinstance(column, Labels)),
        }
    if roles.outcome:
        event = checked_outcome(
            roles.outcome.name, row_by_row(roles.outcome, table, sums["trials"]), table
        )[1]
        sums["events"] = {event: 1} if event else {}
    for place, factor in enumerate(roles.factors):
        column = row_by_row(factor, table, sums["trials"])
        used = column.used() if isinstance(column, Labels) else None
        if used is not None and len(used.levels) > limit:
            text.check_covariate(factor.name, factor.written, used)
            check_size("The basis", len(used.levels), at_least=True)
        sums["levels"][place] = LevelCounts.of(column, _is_categorical(factor, table))
    for labels in table.groups.get("cluster", ()):
        sums["clusters"] = LevelCounts.of(labels)
    return sums


def _is_categorical(factor: Factor, table: RowTable) -> bool:
    column = table.columns[factor.columns[0]]
    return factor.code in (None, AS_LEVELS) and isinstance(column, Labels) and column.declared
