"""What to tell the user about the rows that were dropped or filled in."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mbpandas.design.columns.dtypes import Labels, missing_rows, take
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.missing.rows import DroppedRows, RowTable
from mbpandas.design.roles import Roles
from mbpandas.design.treatment import treatment_labels
from mbpandas.errors import counted, listing


def missing_notes(roles: Roles, table: RowTable, losses: DroppedRows) -> list[str]:
    """Return notes that count the dropped rows, by column and arm, and the imputed values."""
    notes = []
    if losses.by_column:
        by_arm = dropped_by_arm(roles.treatment, table, losses)
        lost = len(losses.incomplete)
        notes.append(
            dropped_note(
                roles, lost, len(table.index), losses.in_target, losses.by_column, by_arm
            )
        )
    if table.filled:
        filled = listing((f"{name} {count:,}" for name, count in table.filled), 10, False)
        notes.append(
            f"Kept and flagged missing covariates, with medians in place of numbers: {filled}."
        )
    return notes


def dropped_note(
    roles: Roles,
    lost: int,
    rows: int,
    in_target: int,
    by_column: Mapping[str, int],
    by_arm: Mapping[Any, int],
) -> str:
    """Return the message that reports how many rows were dropped."""
    parts = []
    if lost:
        parts.append(f"{lost:,} of {rows:,} rows")
    if in_target:
        parts.append(f"{counted(in_target, 'row')} of the target")
    columns = listing((f"{c} {n:,}" for c, n in by_column.items()), 10, False)
    note = f"Dropped {' and '.join(parts)} for missing values. By column: {columns}."
    if not (roles.treatment and lost):
        return note
    arms = [f"{roles.treatment.name} = {level}: {n:,}" for level, n in by_arm.items()]
    if unknown := lost - sum(by_arm.values()):
        arms.append(f"unknown: {unknown:,}")
    return f"{note} By arm: {listing(arms, 10, False)}."


def dropped_by_arm(
    treatment: Factor | None, table: RowTable, losses: DroppedRows
) -> dict[Any, int]:
    """Count the dropped rows whose arm is known."""
    if treatment is None or not len(losses.incomplete):
        return {}
    rows = losses.incomplete
    for label in treatment.columns:
        if (mask := missing_rows(take(losses.whole[label], rows))) is not None:
            rows = rows[~mask]
    # The kept rows are included because an expression such as I(x > x.median()) needs them.
    both = np.append(rows, table.rows)
    columns = {label: take(losses.whole[label], both) for label in treatment.columns}
    column = evaluate(treatment, RowTable(table.index, both, None, columns)).column
    labels = treatment_labels(treatment.name, column)
    counts = Labels(labels.codes[: len(rows)], labels.levels).counts()
    return dict(zip(labels.levels, counts.tolist(), strict=True))
