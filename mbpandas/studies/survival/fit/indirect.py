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
from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Estimator, Linearization
from mbpandas.studies.survival.cautions.indirect import asymmetric_limits
from mbpandas.studies.survival.fit.estimates import PHILLIPPO
from mbpandas.utils.notes import Fact, citing
from mbpandas.utils.sample import Array

# A coefficient of one of these levels is the comparator's ratio, the reverse of what is needed.
COMPARATOR = re.compile(r"(?i)\[T\.(placebo|control|untreated|sham|(standard|usual)[ _]care)]")


def anchored(analysis: Analysis, name: str, ratio: Any, limits: Any, alpha: Any) -> Analysis:
    """Subtract a published log ratio from the coefficient ``name``, and add its variance."""
    if name not in analysis.names:
        raise BalancingError(
            f"Say which coefficient to compare, with parameter=: {listing(analysis.names, 12)}."
        )
    if comparator := COMPARATOR.search(name):
        level = comparator[1]
        raise BalancingError(
            f"{name} is the ratio of {level!r} against the treatment, the reverse of a "
            f"published one. Make it the reference, as in C(arm, Treatment({level!r}))."
        )
    lower, log_ratio, upper = _published_logs(ratio, limits)
    quantile = NormalDist().inv_cdf(1 - check_alpha(alpha) / 2)
    error = (upper - lower) / (2 * quantile)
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
        estimator=Anchored(analysis.estimator, row, log_ratio, error),
        names=("log_hazard_ratio",),
        matrix=np.eye(1),
        facts=(*analysis.facts, *facts),
        methods=(*analysis.methods, method),
        notes=tuple(dict.fromkeys([note, *analysis.notes])),
        checks=(*analysis.checks, partial(asymmetric_limits, lower, log_ratio, upper)),
        known=None,
    )


def _published_logs(ratio: Any, limits: Any) -> tuple[float, float, float]:
    """Return the logarithms of the lower limit, the ratio and the upper limit."""
    example = "as in against(0.75, (0.60, 0.94))"
    figures = [min(limits), ratio, max(limits)] if np.shape(limits) == (2,) else []
    if not figures or not all(isinstance(value, numbers.Real) for value in figures):
        raise BalancingError(f"Give the published hazard ratio and its two limits, {example}.")
    if not all(0 < value < math.inf for value in figures):
        raise BalancingError(f"Give the ratio and its limits, not their logarithms, {example}.")
    lower, _, upper = figures
    if not lower < ratio < upper:
        raise BalancingError(
            f"The ratio {ratio:g} is not between its limits, {lower:g} and "
            f"{upper:g}. If you invert a ratio, invert its limits too."
        )
    return math.log(lower), math.log(ratio), math.log(upper)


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
        trial = self.estimator.linear(weights, target_share)
        values = self.row @ trial.values - self.published
        slopes = self.row @ trial.slopes
        outside = np.array([[self.error]])
        if trial.outside is not None:  # Comparisons can be chained, and each adds its variance.
            earlier = self.row @ trial.outside
            if earlier.size == 1:
                outside = np.hypot(earlier, outside)
            else:
                outside = np.hstack([earlier, outside])
        scales = trial.scales and Scales(self.row @ trial.scales.rows)
        return Linearization(values, slopes, outside=outside, scales=scales)
