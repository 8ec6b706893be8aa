"""Which of a model's columns add nothing to the others, and may be dropped.

Dropping a covariate that the other covariates determine changes no fitted value, and not the
treatment's coefficient. That is not so if they determine the treatment, which is refused.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress

import numpy as np

from mbpandas.design.basis.checks import dropped_column_notes
from mbpandas.design.formulas.model_matrix import COLLINEAR, ModelMatrix, collinear_columns
from mbpandas.errors import BalancingError, counted, listing, quoted
from mbpandas.utils.sample import Array

# The kinds of column. Of those that are collinear, one of the last kind is dropped.
INTERCEPT, TREATMENT, COVARIATE, INTERACTION = range(4)


def usable_columns(
    matrix: ModelMatrix, treatment: Iterable[str] = (), weights: Array | None = None
) -> tuple[Array, list[str]]:
    """Mark the columns to keep, with notes on the others. Only rows with weight count.

    ``treatment`` names the frame's columns that hold it. The column of a spline that the
    intercept makes redundant gets no note.
    """
    names = matrix.names
    values = weighted_rows(matrix.values, weights)
    if len(values) <= len(names):
        which = "rows" if values is matrix.values else "rows with weight"
        raise BalancingError(
            f"The model has {len(names)} columns, and only {len(values)} {which}."
        )
    if not collinear_columns(values).any():
        return np.ones(len(names), bool), []

    kinds = np.array([_kind(uses, frozenset(treatment)) for uses in matrix.uses])
    order = np.argsort(kinds, kind="stable")
    kept = np.empty(len(names), bool)
    kept[order] = ~collinear_columns(values[:, order])
    constant, copies, combined = [], [], []
    for j in np.flatnonzero(~kept & ~matrix.from_splines).tolist():
        rounding = COLLINEAR * np.abs(values[:, j]).max()
        if np.ptp(values[:, j]) <= rounding:
            constant.append(names[j])
        elif (first := _same_column(values, j, kept, rounding)) is not None:
            copies.append((names[j], names[first]))
        else:
            combined.append(j)
    notes = dropped_column_notes(constant, copies)
    if values is not matrix.values:
        notes = [f"{note} Rows with a weight of 0 do not count." for note in notes]
    if combined:
        _refuse_determined_treatment(values, names, kinds, kept, combined)
        notes.append(_combination_note(values, names, kept, combined))
    return kept, notes


def weighted_rows(values: Array, weights: Array | None) -> Array:
    """Return the rows whose weight is not 0, without a copy if that is all of them."""
    return values if weights is None or weights.all() else values[weights != 0]


def combinations(values: Array, of: Array, columns: Array | list[int]) -> Array:
    """Return the coefficients that write some ``columns`` in terms ``of`` others."""
    lengths = np.linalg.norm(values[:, of], axis=0)  # The units must not decide the rank.
    scaled = np.linalg.lstsq(values[:, of] / lengths, values[:, columns], rcond=1e-14)[0]
    return scaled / lengths[:, None]


def _kind(uses: frozenset[str], treatment: frozenset[str]) -> int:
    if not uses:
        return INTERCEPT
    if uses <= treatment:
        return TREATMENT
    return COVARIATE if uses.isdisjoint(treatment) else INTERACTION


def _same_column(values: Array, column: int, kept: Array, rounding: float) -> int | None:
    """Return the kept column that another repeats, if there is one."""
    starts_alike = np.abs(values[0] - values[0, column]) <= rounding
    for j in np.flatnonzero(kept & starts_alike):
        if np.abs(values[:, j] - values[:, column]).max() <= rounding:
            return int(j)
    return None


def _parts(values: Array, names: tuple[str, ...], of: Array, column: int) -> list[str]:
    """Name the columns that have a part in a collinear one, without the intercept."""
    sizes = np.abs(combinations(values, of, [column])[:, 0]) * values[:, of].std(axis=0)
    return list(compress(compress(names, of), sizes > 1e-6 * sizes.max()))


def _refuse_determined_treatment(
    values: Array, names: tuple[str, ...], kinds: Array, kept: Array, combined: list[int]
) -> None:
    """Raise if, with the ``combined`` covariates in it, the model has no treatment effect."""
    covariates = kept.copy()
    covariates[combined] = True
    covariates &= (kinds == INTERCEPT) | (kinds == COVARIATE)
    order = np.append(np.flatnonzero(covariates), np.flatnonzero(kept & (kinds == TREATMENT)))
    independent = np.zeros(len(names), bool)
    independent[order] = ~collinear_columns(values[:, order])
    for j in np.flatnonzero(kept & (kinds == TREATMENT) & ~independent).tolist():
        others = set(compress(names, covariates))
        parts = [name for name in _parts(values, names, independent, j) if name in others]
        raise BalancingError(
            f"The treatment, {quoted(names[j])}, is a combination of {listing(parts)} in the "
            "rows in use, so its effect cannot be told from theirs. Leave those terms out."
        )


def _combination_note(
    values: Array, names: tuple[str, ...], kept: Array, combined: list[int]
) -> str:
    shown = 5
    cases = [
        f"{names[j]!r} (a combination of {listing(_parts(values, names, kept, j))})"
        for j in combined[:shown]
    ]
    cases += [names[j] for j in combined[shown:]]
    return (
        f"Dropped {counted(len(combined), 'collinear column')}: "
        f"{listing(cases, shown, quote=False)}. In the rows in use such a column adds nothing, "
        "and the coefficients of the columns in brackets take up its part."
    )
