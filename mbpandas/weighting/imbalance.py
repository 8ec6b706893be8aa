"""Measure the imbalance left after weighting, and decide whether the arms are balanced."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mbpandas.utils.sample import Array
from mbpandas.weighting.elimination import eliminated
from mbpandas.weighting.metric import full_root, unbiased
from mbpandas.weighting.problem import Problem

# The paper's guideline limits the GMIM, both in total and per column.
MAX_GMIM = 1.0
MAX_GMIM_PER_COLUMN = 0.01
# Each standardised difference is limited too, as many balanced columns can mask one bad one.
MAX_GAP = 0.1
# Differences below this many SDs count as exact balance, since the default δ allows them.
EXACT_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Imbalance:
    """Each arm's distance from the target."""

    gaps: Array  # (arms, K) in pooled standard deviations
    gmim: Array  # (arms,) in the fit's metric
    judged: float  # the total GMIM that `balanced` compares with the limit
    constant: Array  # (arms, K) marks the columns that are constant within the arm
    tied: Array  # (arms, K) marks columns of a constant linear combination that is off target
    tied_gaps: Array  # (arms,) that combination's distance from the target, in its pooled SDs

    @property
    def stuck(self) -> Array:
        """Marks the columns that are constant in an arm, at another value than the target's."""
        return self.constant & (np.abs(self.gaps) > 1e-9)

    @property
    def limit(self) -> float:
        return min(MAX_GMIM, MAX_GMIM_PER_COLUMN * self.gaps.shape[1])

    @property
    def balanced(self) -> bool:
        return bool(self.judged <= self.limit and self.widest <= MAX_GAP)

    @property
    def spans(self) -> Array:
        """Each column's largest distance among the arms and the target."""
        return np.ptp(np.vstack([self.gaps, np.zeros(self.gaps.shape[1])]), axis=0)

    @property
    def widest(self) -> float:
        return float(max(self.spans.max(), self.tied_gaps.max()))

    @property
    def exact(self) -> bool:
        return self.widest < EXACT_GAP

    @property
    def extrapolates(self) -> Array:
        """Marks the arms that are off the target in a direction in which they do not vary."""
        return np.asarray((self.stuck | self.tied).any(axis=1))


def arm_gaps(problem: Problem, weights: Array) -> Array:
    """Return each arm's weighted mean of z, as (arms, K)."""
    arms = enumerate(problem.arms)
    return np.array([problem.points(arm).total(weights[rows]) for arm, rows in arms])


def measure(
    plain: Problem, gaps: Array, constant: Array, root: Array | None, unit_free: bool
) -> Imbalance:
    """Summarise the arms' differences from the target. ``plain`` has the diagonal metric.

    ``root`` is the square root of another metric, if the fit used one. A pseudo-inverse ignores
    some directions and a user's matrix has an arbitrary scale. So balance is always judged in
    the diagonal metric, and in the other as well only if that is ``unit_free``.
    """
    if plain.focal is not None:
        gaps[plain.focal] = 0.0
    gmim = (gaps**2).sum(axis=1)
    judged = gmim.sum()
    if root is not None:
        gmim = ((_unscaled(plain, gaps) @ root.T) ** 2).sum(axis=1)
        if unit_free:
            judged = max(judged, gmim.sum())
    tied = np.zeros(gaps.shape, bool)
    tied_gaps = np.zeros(len(gaps))
    for arm in np.flatnonzero(np.abs(gaps).max(axis=1) > EXACT_GAP / 10).tolist():
        tied[arm], tied_gaps[arm] = _tied(plain, arm, gaps[arm])
    return Imbalance(gaps, gmim, float(judged), constant, tied, tied_gaps)


def _tied(plain: Problem, arm: int, gap: Array) -> tuple[Array, float]:
    """Find imbalance in a direction in which the arm is constant: its columns, and its size.

    This happens when an arm has no rows in a factor's reference level, so that its dummies
    always add up to 1. Each dummy's mean can still be near the target's.
    """
    points = plain.points(arm)
    size = points.shape[0]
    no_columns = np.zeros(len(gap), bool)
    if size <= len(gap) + 1:  # So few rows can be collinear in any data.
        return no_columns, 0.0
    # A subsample is tried first: if it varies in every direction, so does the whole arm.
    stride = max(size // (20 * len(gap) + 500), 1)
    for rows in slice(None, None, stride), slice(None):
        count = len(range(size)[rows])
        equal_shares = np.full(count, 1 / count)
        if points.coded:
            direction = eliminated(points.take(rows), equal_shares).null_part(gap)
        else:
            if count == size:
                _, _, axes = plain.spectrum(arm)
            else:
                _, axes = points.take(rows).centred(equal_shares).spectrum(equal_shares)
            direction = gap - axes @ (gap @ axes)
        length = np.linalg.norm(direction)
        if length < 1e-6:
            return no_columns, 0.0
    direction /= length
    arm_variances = []
    for any_arm in range(len(plain.arms)):
        scores = plain.points(any_arm).scores(direction)
        shares = plain.shares(any_arm)
        arm_variances.append(shares @ (scores - shares @ scores) ** 2)
    variance = np.mean(arm_variances)
    if variance < 1e-12:  # No arm varies in this direction, so the target's variance is used.
        target_share = plain.target_weight / plain.target_weight.sum()
        variance = target_share @ plain.target_points().scores(direction) ** 2
    # If no variance is available, that of a small proportion is about the proportion itself.
    distance = length / np.sqrt(variance) if variance > 1e-12 else np.sqrt(length)
    return np.abs(direction) > 1e-3 * np.abs(direction).max(), float(distance)


def between_arms(plain: Problem, weights: Array) -> tuple[float, float]:
    """Return the squared Mahalanobis distance between arms, before and after weighting.

    With more than two arms it is the largest over pairs; with one, from the target.
    """
    shares = np.concatenate([plain.shares(arm) for arm in range(len(plain.arms))])
    gaps_before = gap_contrasts(arm_gaps(plain, shares))
    gaps_after = gap_contrasts(arm_gaps(plain, weights))
    if plain.all_points().coded:
        inverse = _pooled_inverse(plain)
        before = max(float(gap @ inverse(gap)) for gap in gaps_before)
        after = max(float(gap @ inverse(gap)) for gap in gaps_after)
        return before, after
    root = full_root(plain.features, plain.arms, plain.sample_weight, plain.scale)
    return farthest(plain, [gaps_before, gaps_after], root)


def gap_contrasts(gaps: Array) -> Array:
    """Return the differences between pairs of arms, or a lone arm's own gap."""
    return np.array([a - b for a, b in combinations(gaps, 2)]) if len(gaps) > 1 else gaps


def farthest(plain: Problem, gaps: list[Array], root: Array) -> tuple[float, float]:
    """Return the largest squared length in each of two sets of gaps, under a metric's root."""

    def largest(contrasts: Array) -> float:
        whitened = _unscaled(plain, contrasts) @ root.T
        return float((whitened**2).sum(axis=1).max())

    first, second = gaps
    return largest(first), largest(second)


def _pooled_inverse(plain: Problem) -> Callable[[Array], Array]:
    """Return a function that applies S's pseudo-inverse, when a factor is held as codes.

    S is the total scatter of the rows minus the scatter between the arms' means.
    """
    arms = range(len(plain.arms))
    sizes = np.array([unbiased(plain.shares(arm)) / len(arms) for arm in arms])
    shares = np.concatenate([plain.shares(arm) * sizes[arm] for arm in arms]) / sizes.sum()
    scatter = eliminated(plain.all_points(), shares)
    means = np.array([scatter.centred.take(plain.arms[a]).total(plain.shares(a)) for a in arms])
    means *= np.sqrt(sizes / sizes.sum())[:, None]
    solved_means = np.array([scatter.solved(0.0, mean) for mean in means])
    inner = np.linalg.pinv(np.eye(len(arms)) - means @ solved_means.T, 1e-8)

    def inverse(gap: Array) -> Array:
        solution = scatter.solved(0.0, gap)
        solution -= scatter.null_part(solution)
        return (solution + inner @ (means @ solution) @ solved_means) / sizes.sum()

    return inverse


def _unscaled(plain: Problem, gaps: Array) -> Array:
    return gaps / np.where(plain.scale > 0, plain.scale, np.inf)


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))
