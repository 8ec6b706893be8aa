"""The anchored indirect comparison of a hazard ratio with a published one."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

from mbpandas.errors import BalancingError, check_alpha, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.inference.variance.delta_method import Estimator, Linearization
from mbpandas.studies.survival.fit.estimates import PHILLIPPO
from mbpandas.utils.notes import Fact, citing
from mbpandas.utils.sample import Array

# A coefficient of one of these levels is the comparator's ratio, the reverse of what is needed.
COMPARATOR = re.compile(r"(?i)\[T\.(placebo|control|untreated|sham|(standard|usual)[ _]care)]")
# Limits that are further than this share of their width from symmetry are not a ratio's.
ASYMMETRY = 0.15


def anchored(analysis: Analysis, name: str, ratio: Any, limits: Any, alpha: Any) -> Analysis:
    """Subtract a published log ratio from the coefficient ``name``, and add its variance."""
    if name not in analysis.names:
        raise BalancingError(
            f"Say which coefficient to compare, with parameter=: {listing(analysis.names, 12)}."
        )
    if found := COMPARATOR.search(name):
        raise BalancingError(
            f"{name} is the ratio of {found[1]!r} against the treatment, the reverse of a "
            f"published one. Make it the reference, as in C(arm, Treatment({found[1]!r}))."
        )
    lower, middle, upper = _logs(ratio, limits)
    error = (upper - lower) / (2 * NormalDist().inv_cdf(1 - check_alpha(alpha) / 2))
    row = analysis.matrix[[analysis.names.index(name)]]
    published = f"{ratio:g} ({math.exp(lower):g} to {math.exp(upper):g})"
    facts = [Fact("Published ratio", published)]
    # After an earlier comparison there is one coefficient, which has been named already.
    if not isinstance(analysis.estimator, Anchored):
        facts.insert(0, Fact("Our coefficient", name))
    method = citing(
        f"The hazard ratio was compared with a published one of {ratio:g} through their "
        "common comparator, by Bucher's method",
        PHILLIPPO,
    )
    note = (
        "The estimate is our coefficient less the published log ratio, and their "
        "variances are added (Bucher's method). Both ratios must be against the same "
        "comparator, and the weights must balance all that modifies the effect."
    )
    return replace(
        analysis,
        title="Anchored indirect comparison",
        estimator=Anchored(analysis.estimator, row, middle, error),
        names=("log_hazard_ratio",),
        matrix=np.eye(1),
        facts=(*analysis.facts, *facts),
        methods=(*analysis.methods, method),
        notes=tuple(dict.fromkeys([note, *analysis.notes])),
        checks=(*analysis.checks, partial(_lopsided, lower, middle, upper)),
        known=None,
    )


def _logs(ratio: Any, limits: Any) -> tuple[float, float, float]:
    figures = [limits, ratio] if np.shape(limits) != (2,) else [min(limits), ratio, max(limits)]
    example = "as in against(0.75, (0.60, 0.94))"
    if len(figures) < 3 or not all(isinstance(value, numbers.Real) for value in figures):
        raise BalancingError(f"Give the published hazard ratio and its two limits, {example}.")
    if not all(0 < value < math.inf for value in figures):
        raise BalancingError(f"Give the ratio and its limits, not their logarithms, {example}.")
    if not figures[0] < ratio < figures[2]:
        raise BalancingError(
            f"The ratio {ratio:g} is not between its limits, {figures[0]:g} and "
            f"{figures[2]:g}. If you invert a ratio, invert its limits too."
        )
    return math.log(figures[0]), math.log(ratio), math.log(figures[2])


def _lopsided(lower: float, middle: float, upper: float) -> Caution | None:
    if abs((lower + upper) / 2 - middle) <= ASYMMETRY * (upper - lower):
        return None
    return caution(
        "published_limits",
        "The published limits are far from symmetric about their ratio on the log scale: they "
        f"are centred on {math.exp((lower + upper) / 2):.3g}.",
        "Check the three figures against their source.",
    )


@dataclass(frozen=True, eq=False)
class Anchored:
    """A combination of an estimator's log ratios, less an independent published one."""

    estimator: Estimator
    row: Array  # (1, values)
    published: float
    error: float

    def values(self, weights: Array, target_share: Array) -> Array:
        return self.row @ self.estimator.values(weights, target_share) - self.published

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        own = self.estimator.linear(weights, target_share)
        values, slopes = self.row @ own.values - self.published, self.row @ own.slopes
        outside = np.array([[self.error]])
        if own.outside is not None:  # Comparisons can be chained, and each adds its variance.
            earlier = self.row @ own.outside
            outside = (
                np.hypot(earlier, outside)
                if earlier.size == 1
                else np.hstack([earlier, outside])
            )
        return Linearization(values, slopes, outside=outside)
