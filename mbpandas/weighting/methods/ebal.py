"""Entropy balancing: exact balance, which is Mahalanobis balancing with δ = 0."""

from __future__ import annotations

from mbpandas.sample import Array
from mbpandas.weighting.methods import mb
from mbpandas.weighting.problem import ArmWeights, Problem, Settings

EXACT = Settings(deltas=(0.0,))


def weigh_arm(
    problem: Problem, arm: int, settings: Settings, start: Array | None = None
) -> ArmWeights:
    """Balance one arm exactly, or raise `InfeasibleError`."""
    return mb.weigh_arm(problem, arm, EXACT, start)
