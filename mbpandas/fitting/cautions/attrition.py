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
FALSE_ALARM_RATE = 0.02


def selective_attrition(fit: Fit) -> Caution | None:
    """Point out dropped rows whose absence biases an estimate, by more than chance would."""
    dropouts = fit.design.dropouts
    options = fit.options
    # The ATO's population is defined by the weighted rows, so dropped rows are no part of it.
    if dropouts is None or options.settings.overlap or unusable_outcome(fit):
        return None
    everyone, places = dropouts.everyone, dropouts.places
    sample = replace(
        fit.design.sample, basis=take_rows(everyone.basis, places), external=everyone
    )
    in_target = (dropouts.arm == options.focal) | (options.focal is None)
    biases = attrition_bias(sample, places, in_target, fit.parameters.matrix)
    errors = fit.estimates.errors
    is_large = np.abs(biases.values) > LARGE_BIAS * errors
    is_significant = biases.pvalues < FALSE_ALARM_RATE / len(errors)
    matters = is_large & is_significant
    if not matters.any():
        return None
    # The caution names a biased effect in preference to an arm's mean.
    is_effect = np.arange(len(errors)) < fit.parameters.contrasts
    priority = np.where(matters, np.where(is_effect, 2, 1), 0)
    bias = largest_bias(fit.parameters.names, biases.values, errors, priority)
    missing_outcome = dropouts.outcome or fit.design.roles["outcome"]
    return caution(
        "attrition",
        f"The {counted(dropouts.count, 'row')} dropped for a missing "
        f"{quoted(missing_outcome)} differ from the rest in their covariates. "
        f"Leaving them out of the target is estimated to bias the {bias.parameter} by "
        f"{bias.amount}.",
        _remedy(fit, missing_outcome),
    )


def _remedy(fit: Fit, missing_outcome: str) -> str:
    outcome = fit.design.roles["outcome"]
    if missing_outcome != outcome:
        return f"Fit with outcome={quoted(outcome)}, which keeps the rows that have it."
    method = METHODS[fit.options.settings.method]
    if method.propensity or not method.adjusts:
        return "Fit with attrition=True, method='mb'."
    return "Fit with attrition=True."
