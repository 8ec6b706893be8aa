"""Cautions on an outcome model's effects by subgroup."""

from __future__ import annotations

from mbpandas.design.columns.lookup import spelling
from mbpandas.fitting.cautions.record import Caution, caution


def no_interaction(by: str, treatment: str, modifiers: frozenset[str]) -> Caution | None:
    """Point out a model that has no term for the effect to differ by a covariate."""
    if by in modifiers:
        return None
    return caution(
        "no_interaction",
        f"This model cannot let the effect differ by {by!r} directly, as it has no such "
        "interaction. The subgroups' effects differ only through the link function and the "
        "other terms, so the test of a difference says little.",
        f"Write it as {treatment} * {spelling(by)}.",
    )
