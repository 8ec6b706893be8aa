"""Check a basis: refuse columns that cannot be balanced, and drop those that add nothing.

For speed, each column is reduced to a checksum: its dot product with a fixed random vector. A
column is read in full only if its checksum suggests that it is constant, a copy or invalid.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from mbpandas.design.basis.matrix import Basis
from mbpandas.design.columns.lookup import spelling
from mbpandas.design.formulas.bars import bar_advice
from mbpandas.design.formulas.evaluate import not_finite
from mbpandas.design.missing.rows import RowTable
from mbpandas.errors import BalancingError, counted, listing
from mbpandas.utils.sample import Array
from mbpandas.utils.sparse_factors import SparseBasis

# Checksums within this relative tolerance lead to an exact check of the columns.
CHECKSUM_RTOL = 1e-9
# Relative variation below this is rounding error, as in proportions that sum to 1.
ROUNDING_RTOL = 4e-15
# Squares of numbers outside this range overflow or vanish.
SAFE = (1e-140, 1e140)


def screen(
    basis: Basis, table: RowTable, order: Array, arms: tuple[slice, ...], outcome: Array | None
) -> tuple[Basis, list[str]]:
    """Return the basis without its constant and duplicated columns, with notes on them."""
    values = basis.values
    names = basis.names
    size = arms[-1].stop
    probe = 1 + np.random.default_rng(0).random(size)
    with np.errstate(all="ignore"):
        checksums = probe @ values[:size]
        target_sums = np.ones(len(values) - size) @ values[size:]
        _check_finite(basis, np.abs(checksums) + np.abs(target_sums), table, order)
    first_rows = np.array([values[arm.start] for arm in arms])
    probe_sums = np.array([probe[arm].sum() for arm in arms])
    rounding = ROUNDING_RTOL * np.abs(basis.origin)
    margin = probe_sums @ (CHECKSUM_RTOL * np.abs(first_rows) + rounding)
    constant = []
    for j in np.flatnonzero(np.abs(checksums - probe_sums @ first_rows) <= margin):
        column = values[:, j]
        if np.ptp(column) <= rounding[j]:
            constant.append(int(j))
        elif np.ptp(column[:size]) > 0 and all(np.ptp(column[arm]) == 0 for arm in arms):
            raise BalancingError(
                f"The covariate {names[j]!r} copies the treatment: it has one value in each "
                "arm, so no weights can balance it. Leave it out."
            )
    if outcome is not None:
        gaps = np.abs(checksums + basis.origin * probe.sum() - probe @ outcome)
        alike = gaps <= CHECKSUM_RTOL * (probe @ np.abs(outcome))
        for j in np.flatnonzero(alike & (values[0] + basis.origin == outcome[0])):
            if j not in constant and np.array_equal(
                values[:size, j] + basis.origin[j], outcome
            ):
                raise BalancingError(
                    f"The covariate {names[j]!r} copies the outcome or the weights. Leave it "
                    "out."
                )

    copies = _duplicates(basis, checksums, set(constant))
    pairs = [(names[j], names[k]) for j, k in copies.items()]
    notes = dropped_column_notes([names[j] for j in constant], pairs)
    kept = sorted(set(range(len(names))) - set(constant) - set(copies))
    if not kept:
        # The random intercept of other packages, (1 | g), is true in every row.
        advice = bar_advice(names[0]) if names[0] not in map(str, table.columns) else ""
        raise BalancingError(
            f"Every covariate is constant: {listing(names)}. Nothing can be balanced. "
            f"{advice}".rstrip()
        )
    return with_columns(basis, kept), notes


def dropped_column_notes(constant: list[str], copies: list[tuple[str, str]]) -> list[str]:
    """Name the constant columns, and each duplicate with the column that it repeats."""
    notes = []
    if constant:
        notes.append(
            f"Dropped {counted(len(constant), 'constant column')}: {listing(constant, 10)}."
        )
    if copies:
        pairs = listing((f"{copy!r} (same as {first!r})" for copy, first in copies), 10, False)
        notes.append(f"Dropped {counted(len(copies), 'duplicated column')}: {pairs}.")
    return notes


def _check_finite(basis: Basis, sizes: Array, table: RowTable, order: Array) -> None:
    safe = (sizes == 0) | ((sizes > SAFE[0]) & (sizes < SAFE[1]))
    for j in np.flatnonzero(~safe):
        require_finite(basis, j, table, order)
        raise BalancingError(
            f"The values of {basis.names[j]!r} are too {'small' if sizes[j] < 1 else 'large'} "
            "to square in floating point. Change its units."
        )


def require_finite(basis: Basis, column: Any, table: RowTable, order: Array) -> None:
    """Refuse a column that is infinite or undefined in some row."""
    bad = ~np.isfinite(basis.values[:, column])
    if bad.any():
        mask = np.zeros(order.max() + 1, bool)
        mask[order[bad]] = True
        raise not_finite(f"The term {basis.names[column]!r}", table, mask)


def _duplicates(basis: Basis, checksums: Array, skipped: set[int]) -> dict[int, int]:
    """Map each duplicated column to the first column that equals it."""
    ranked = np.argsort(checksums, kind="stable")
    apart = np.diff(checksums[ranked]) > CHECKSUM_RTOL * np.abs(checksums[ranked[1:]])
    if apart.all():
        return {}
    copies = {}
    for group in np.split(ranked, np.flatnonzero(apart) + 1):
        distinct: list[int] = []
        for j in sorted(set(group) - skipped):
            for k in distinct:
                same = np.array_equal(basis.values[:, j], basis.values[:, k])
                if same and basis.origin[j] == basis.origin[k]:
                    copies[j] = k
                    break
            else:
                distinct.append(j)
    return dict(sorted(copies.items()))


def with_columns(basis: Basis, kept: list[int]) -> Basis:
    """Keep some columns, in rising order. The basis that was given is overwritten."""
    values = basis.values
    if isinstance(values, SparseBasis):
        if len(kept) != len(basis.names):
            values = values[:, kept]
    else:
        for new, old in enumerate(kept):  # Work in place, as a copy could take gigabytes.
            if new != old:
                values[:, new] = values[:, old]
        values = values[:, : len(kept)]
    seen: Counter[str] = Counter()
    names = []
    for name in (basis.names[j] for j in kept):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    families = tuple(basis.families[j] for j in kept)
    return Basis(values, tuple(names), basis.origin[kept], families, kept=tuple(kept))


def weight_like(basis: Basis, arms: tuple[slice, ...], dotted: list[str]) -> list[str]:
    """Return notes on columns under '.' that look like the weights of an earlier fit."""
    notes = []
    suspects = set(dotted) if len(arms) > 1 else set()
    for j, name in enumerate(basis.names):
        if name not in suspects:
            continue
        column = basis.values[: arms[-1].stop, j]
        subsample = column[:: max(len(column) // 100, 1)] + basis.origin[j]
        if subsample.min() < 0 or (subsample == subsample.round()).all():
            continue
        parts = [column[rows] + basis.origin[j] for rows in arms]
        totals, means = np.array([[part.sum(), part.mean()] for part in parts]).T
        uniform = any(len(part) > 10 and part.min() == part.max() > 0 for part in parts)
        equal_totals = np.ptp(totals) < 1e-7 * totals[0]
        means_of_one = np.abs(means - 1).max() < 1e-7
        if uniform or equal_totals or means_of_one:
            notes.append(
                f"'.' takes in {name!r}, which looks like balancing weights, and balancing it "
                f"changes the estimate. To leave it out, write {'. - ' + spelling(name)!r}."
            )
    return notes
