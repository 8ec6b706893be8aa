"""The entropy dual when no row may have more than a given share of its arm's weight.

Without a cap the smooth part of the dual is exp(L - 1), with L = log Σ q exp(θ'z). That L is
the largest p'Zθ - KL(p, q) over shares p, and a cap only restricts those p. So the weights
are min(cap, q exp(θ'z) / constant), and the same Newton steps find θ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array
from mbpandas.weighting.elimination import Curvature, eliminated
from mbpandas.weighting.solver.dual import (
    Dual,
    Hessian,
    Iterate,
    add_penalty_hessian,
    norm,
    sampled_gram,
)
from mbpandas.weighting.solver.losses import MAX_EXPONENT


@dataclass(frozen=True, eq=False)
class CappedDual(Dual):
    """One arm's problem under the entropy loss, with ``caps`` that add up to more than 1."""

    caps: Array = field(kw_only=True)

    @cached_property
    def _log_ratios(self) -> Array:
        return np.log(self.base / self.caps)

    def at(self, theta: Array) -> Iterate:
        length = norm(theta)
        scores = self.points.scores(theta)
        scores += self._log_ratios
        level = _water_level(scores, self.caps)
        scores -= level
        log_sum = level + self.caps @ np.maximum(scores, 0)
        log_mass = min(log_sum - 1, MAX_EXPONENT) if math.isfinite(log_sum) else MAX_EXPONENT
        mass = math.exp(log_mass)
        # One array holds the scores, then the shares and then the weights, to save memory.
        np.minimum(scores, 0, out=scores)
        shares = np.exp(scores, out=scores)
        shares *= self.caps
        gradient = mass * self.points.total(shares)
        if length:
            gradient += self.radius / length * theta
        weights = np.multiply(shares, mass, out=shares)
        weights /= self.base
        # No shares within the caps give θ'z a higher mean than this.
        top_score = log_sum - self._log_ratios.min()
        value = mass + self.radius * length
        offset = log_mass + 1 - level
        return Iterate(theta, value, gradient, weights, mass, top_score, self.radius, offset)

    def slopes(self, point: Iterate) -> Array:
        under_cap = self.base * point.weights < (1 - 1e-12) * point.mass * self.caps
        return point.weights * under_cap

    @property
    def wide(self) -> bool:
        return False

    @property
    def idle_value(self) -> float:
        return self.at(np.zeros(self.columns)).value

    def hessian(self, point: Iterate, sample_size: int | None = None) -> Hessian:
        """Return the scatter of the rows under the cap, plus mass gg' and the penalty's."""
        curvature = self.base * self.slopes(point) + 1e-14 * point.mass * self.caps
        uncapped_mass = curvature.sum()
        length = norm(point.theta) or math.inf
        gap = (point.gradient - self.radius / length * point.theta) / point.mass
        if self.points.coded:
            scatter = eliminated(self.points, curvature / uncapped_mass)
            gap *= math.sqrt(point.mass / uncapped_mass)
            return Curvature(
                scatter, uncapped_mass, gap, self.radius / length, point.theta / length
            )
        hessian = sampled_gram(
            self.points.centred(curvature / uncapped_mass), curvature, sample_size
        )
        return add_penalty_hessian(
            hessian + point.mass * gap * gap[:, None], point.theta, self.radius
        )


def _water_level(scores: Array, caps: Array) -> float:
    """Return the t at which Σ caps exp(min(scores - t, 0)) is 1."""
    top = scores.max()
    if not math.isfinite(top):  # A trial step overflowed.
        return math.nan
    # Caps usually lower the level only a little, and then few rows need sorting.
    terms = np.exp(scores - top)
    guess = top + math.log(caps @ terms) - 0.25
    level = _level_above(guess, scores, caps, terms, top)
    if level >= guess:
        return level
    # The rows at their caps have the highest scores, and their caps add up to at most 1.
    most_capped = int(1 / caps.min())
    rank = max(len(scores) - most_capped - 1, 0)
    lowest = np.partition(scores, rank)[rank]
    terms = np.exp(np.minimum(scores - lowest, 0))
    return _level_above(lowest, scores, caps, terms, lowest)


def _level_above(
    lowest: float, scores: Array, caps: Array, terms: Array, shift: float
) -> float:
    """Return the level if it is above ``lowest``. ``terms`` are exp(scores - shift)."""
    high = np.flatnonzero(scores > lowest)
    high = high[np.argsort(scores[high])]
    terms[high] = 0.0
    low_sum = caps @ terms
    if not low_sum > 1e-200:  # The sum has underflowed.
        return -math.inf
    # At place j, the first j of those rows and all others are under their caps.
    log_sums = np.logaddexp.accumulate(
        np.append(shift + math.log(low_sum), scores[high] + np.log(caps[high]))
    )
    uncapped_share = 1 - np.append(np.cumsum(caps[high][::-1])[::-1], 0)
    # Any such split overstates the sum, so the true one has the lowest level.
    return float(
        np.min(log_sums[uncapped_share > 0] - np.log(uncapped_share[uncapped_share > 0]))
    )
