"""Which groups of rows have finite hazard ratios to each other."""

from __future__ import annotations

import numpy as np

from mbpandas.studies.survival.estimator.risk_sets import RiskSets
from mbpandas.utils.sample import Array


def comparable_groups(risk_sets: RiskSets, event: Array, groups: Array) -> Array:
    """Mark the set of groups, given as masks, that has finite ratios and the most events.

    An event in one group while another is at risk bounds their ratio on one side. So a ratio
    is finite if chains of such events lead from each of the two groups to the other.
    """
    risk_sets = risk_sets.at_exits_of(event)
    events = np.array([risk_sets.exits(group & event) for group in groups])
    at_risk = np.array([risk_sets.at_risk(group) for group in groups])
    leads_to = events @ at_risk.T > 0
    for middle in range(len(groups)):
        leads_to |= np.outer(leads_to[:, middle], leads_to[middle])
    linked = leads_to & leads_to.T
    return linked[np.argmax(linked @ events.sum(axis=1))]
