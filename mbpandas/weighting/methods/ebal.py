"""Entropy balancing: exact balance, which is Mahalanobis balancing with δ = 0."""

from __future__ import annotations

from dataclasses import replace

from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.problem import ArmWeights, Problem, Settings


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm exactly, or raise `InfeasibleError`."""
    return mb.weigh_arm(problem, arm, replace(settings, deltas=(0.0,)), start)
