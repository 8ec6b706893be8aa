"""The caution on rows that were dropped for a missing outcome, and differ from the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.errors import counted, quoted
from mbpandas.fitting.cautions.outcome import LARGE_BIAS, largest_bias, unusable_outcome
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.fit import Fit
from mbpandas.inference.diagnostics import attrition_bias
from mbpandas.utils.sample import take_rows
from mbpandas.weighting.methods.catalogue import METHODS

# Outcomes that are missing completely at random raise the caution in about this share of fits.
FALSE_ALARMS = 0.02


def selective_attrition(fit: Fit) -> Caution | None:
    """Point out dropped rows whose absence biases an estimate, by more than chance would."""
    dropouts, options = fit.design.dropouts, fit.options
    # The ATO's population is defined by the rows that are weighted.
    if dropouts is None or options.settings.overlap or unusable_outcome(fit):
        return None
    everyone, places = dropouts.everyone, dropouts.places
    sample = replace(
        fit.design.sample, basis=take_rows(everyone.basis, places), external=everyone
    )
    members = (dropouts.arm == options.focal) | (options.focal is None)
    found = attrition_bias(sample, places, members, fit.parameters.matrix)
    errors = fit.estimates.errors
    matters = (np.abs(found.values) > LARGE_BIAS * errors) & (
        found.pvalues < FALSE_ALARMS / len(errors)
    )
    if not matters.any():
        return None
    # An effect is named before an arm's mean.
    rank = matters * (1 + (np.arange(len(errors)) < fit.parameters.contrasts))
    bias = largest_bias(fit.parameters.names, found.values, errors, rank)
    method = METHODS[options.settings.method]
    switch = " and method='mb'" * (method.propensity or not method.adjusts)
    outcome = fit.design.roles["outcome"]
    lacking = dropouts.outcome or outcome
    remedy = f"attrition=True{switch}"
    if lacking != outcome:
        remedy = f"outcome={quoted(outcome)}, which keeps the rows that have it"
    return caution(
        "attrition",
        f"The {counted(dropouts.count, 'row')} dropped for a missing "
        f"{quoted(lacking)} differ from the rest in their covariates. "
        f"Leaving them out of the target is estimated to bias the {bias.parameter} by "
        f"{bias.amount}.",
        f"Fit with {remedy}.",
    )
