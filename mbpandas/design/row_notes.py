"""What to tell the user about the rows that were dropped or filled in."""

from __future__ import annotations

import numpy as np

from mbpandas.design.complete_rows import Losses, RowTable
from mbpandas.design.formulas.evaluate import evaluate
from mbpandas.design.formulas.factors import Factor
from mbpandas.design.plain_columns import Labels, missing_rows, take
from mbpandas.design.roles import Roles
from mbpandas.design.treatment import treatment_labels
from mbpandas.errors import counted, listing


def loss_notes(roles: Roles, table: RowTable, losses: Losses) -> list[str]:
    """Count the rows that lacked values, by column and by arm."""
    notes = []
    if losses.by_column:
        lost = [f"{len(losses.incomplete):,} of {len(table.index):,} rows"] * bool(
            len(losses.incomplete)
        )
        lost += [f"{counted(losses.in_target, 'row')} of the target"] * bool(losses.in_target)
        columns = listing((f"{c} {n:,}" for c, n in losses.by_column.items()), 10, False)
        note = f"Dropped {' and '.join(lost)} for missing values. By column: {columns}."
        if roles.treatment and len(losses.incomplete):
            note += f" By arm: {_losses_by_arm(roles.treatment, table, losses)}."
        notes.append(note)
    if table.filled:
        filled = listing((f"{name} {count:,}" for name, count in table.filled), 10, False)
        notes.append(
            f"Kept and flagged missing covariates, with medians in place of numbers: {filled}."
        )
    return notes


def _losses_by_arm(treatment: Factor, table: RowTable, losses: Losses) -> str:
    rows = losses.incomplete
    for label in treatment.columns:
        if (mask := missing_rows(take(losses.whole[label], rows))) is not None:
            rows = rows[~mask]
    # The kept rows go along, so that an expression such as I(x > x.median()) can work.
    both = np.append(rows, table.rows)
    columns = {label: take(losses.whole[label], both) for label in treatment.columns}
    column = evaluate(treatment, RowTable(table.index, both, None, columns)).column
    labels = treatment_labels(treatment.name, column)
    counts = Labels(labels.codes[: len(rows)], labels.levels).counts()
    parts = [
        f"{treatment.name} = {v}: {n:,}" for v, n in zip(labels.levels, counts, strict=True)
    ]
    if unknown := len(losses.incomplete) - len(rows):
        parts.append(f"unknown: {unknown:,}")
    return listing(parts, 10, False)
