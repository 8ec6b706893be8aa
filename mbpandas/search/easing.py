"""The δ that follows a search: a larger one, where close balance would cost too many rows.

Under poor overlap the last of the imbalance costs most of the effective sample size, and the
outcome model can correct for it instead.
"""

from __future__ import annotations

import math
from dataclasses import replace

from mbpandas.design.design import FoundTerms
from mbpandas.utils.sample import Sample
from mbpandas.weighting.imbalance import effective_size
from mbpandas.weighting.strata import Weighting, fit_weights

# √δ is this times the arm's size, the root of the limit on GMIM, and the share of the outcome's
# SD that is noise: the noisier the outcome, the more the rows are worth against balance.
SLACK, LEAST_SLACK = 0.5, 0.005
# Balanced weights are kept if they have this share of the eased ones' effective rows.
AFFORDABLE = 0.1


def relax_delta(close: Weighting, sample: Sample, found: FoundTerms, joint: bool) -> Weighting:
    """Return the weights to use, given the closest balance that the default δ reaches.

    Only the ``joint`` ridge regression has the propensity score. Other outcome models would
    leave a bias along it, so they get the least slack.
    """
    if close.balanced and not found.terms:  # These are the weights of the plain fit.
        return close
    slack = max(joint * SLACK * found.noise * math.sqrt(close.imbalance.limit), LEAST_SLACK)
    loose = fit_weights(sample, close.plain.focal, replace(close.settings, slack=slack))
    if loose.balanced and not all(part.weighting.imbalance.exact for part in close.parts):
        return loose
    affordable = all(
        effective_size(close.weights[rows]) >= AFFORDABLE * effective_size(loose.weights[rows])
        for rows in sample.arms
    )
    return close if close.balanced and affordable else loose
