"""Cautions on an outcome model's effects by subgroup."""

from __future__ import annotations

from mbpandas.design.columns.lookup import spelling
from mbpandas.errors import listing
from mbpandas.fitting.cautions.record import Caution, caution


def interaction(treatment: str, columns: tuple[str, ...]) -> str:
    """Write the terms that let the effect differ by some columns."""
    return " * ".join([treatment, *map(spelling, columns)])


def no_interaction(
    columns: tuple[str, ...], treatment: str, modifiers: frozenset[str]
) -> Caution | None:
    """Point out a model that has no term for the effect to differ by a covariate."""
    lacking = [column for column in columns if column not in modifiers]
    if not lacking:
        return None
    return caution(
        "no_interaction",
        f"This model cannot let the effect differ by {listing(lacking)} directly, as it has no "
        "such interaction. The subgroups' effects differ only through the link function and "
        "the other terms, so the test of a difference says little.",
        f"Write it as {interaction(treatment, columns)}.",
    )
