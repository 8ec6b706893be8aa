"""Cautions on an outcome model's coefficients and effects."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from mbpandas.design.columns.lookup import spelling
from mbpandas.errors import listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.cautions.skewness import skewed_estimate
from mbpandas.studies.regression.data import OutcomeModel
from mbpandas.utils.sample import Array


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


def skewed_among(analysis: Analysis, model: OutcomeModel, judged: Array) -> Caution | None:
    """Point out a skewed estimate among those that a mask picks."""
    names = tuple(compress(analysis.names, judged))
    picked = replace(analysis, names=names, matrix=analysis.matrix[judged])
    return skewed_estimate(picked, model.left_side)


def skewed_coefficient(analysis: Analysis, model: OutcomeModel) -> Caution | None:
    """Point out a skewed coefficient of the treatment, or any if those cannot be told apart."""
    if isinstance(model.by_arm, str):
        return skewed_estimate(analysis, model.left_side)
    differs = [(columns != model.by_arm[0]).any(axis=0) for columns in model.by_arm]
    return skewed_among(analysis, model, np.any(differs, axis=0))
