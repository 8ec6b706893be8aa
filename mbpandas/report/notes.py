"""The notes under a summary that give its cautions, and what is known of its bias."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mbpandas.design.design import Design
from mbpandas.errors import counted
from mbpandas.fitting.cautions.inheritance import OF_THE_OUTCOME, fit_cautions
from mbpandas.fitting.cautions.outcome import imbalance_bias, largest_bias, unusable_outcome
from mbpandas.fitting.cautions.record import AugmentCaution, Caution
from mbpandas.fitting.fit import Fit
from mbpandas.report.formula_check import check_note
from mbpandas.utils.notes import Note
from mbpandas.weighting.methods.catalogue import METHODS


def caution_note(caution: Caution, aside: str = "") -> Note:
    """Return a caution as a summary shows it, perhaps with an aside in brackets."""
    text = f"Caution: {caution} ({aside})" if aside else f"Caution: {caution}"
    return Note(text, is_caution=True)


def caution_notes(cautions: Iterable[Caution]) -> list[str]:
    """Return cautions as a summary shows them."""
    return [caution_note(caution) for caution in cautions]


def inherited_notes(fit: Fit, cautions: list[Caution], outcome: str) -> list[str]:
    """Return the cautions of an analysis of ``outcome``, and how the fit's own apply to it."""
    fit_outcome = fit.design.roles.get("outcome")
    notes: list[str] = []
    for caution in cautions:
        aside = ""
        is_about_fit_outcome = caution.kind in OF_THE_OUTCOME and caution in fit_cautions(fit)
        if is_about_fit_outcome and fit_outcome != outcome:
            aside = f"This concerns the fit's own outcome, {fit_outcome}."
        notes.append(caution_note(caution, aside))
    if fit.is_plain and _advises_augment(fit):
        notes.append(
            "augment= corrects only the fit's own estimate. A model can adjust for the "
            "covariates instead."
        )
    return notes + outcome_use_notes(fit, later=True) + attrition_notes(fit.design)


def _advises_augment(fit: Fit) -> bool:
    return any(isinstance(caution, AugmentCaution) for caution in fit_cautions(fit))


def attrition_notes(design: Design) -> list[str]:
    """Say how many rows lack the outcome, and what keeping them in the target assumes."""
    attrition = design.attrition
    if attrition is None:
        return []
    return [
        f"The fit's outcome is missing in {counted(attrition.count, 'row')}, of which the "
        f"target has {attrition.in_target:,}. The observed rows are balanced to that target, "
        "which assumes that outcomes are missing at random, given the arm and the covariates."
    ]


def outcome_use_notes(fit: Fit, later: bool = False) -> list[str]:
    """Say that a method read the outcome, and what that means for a ``later`` analysis."""
    outcome_use = METHODS[fit.options.settings.method].reads_outcome
    if not outcome_use:
        return []
    if later:
        consequence = "This analysis uses those weights alone."
    else:
        consequence = "estimate() refits it for another."
    outcome = fit.design.roles["outcome"]
    return [f"The method read the outcome {outcome}: {outcome_use}. {consequence}"]


def bias_notes(fit: Fit) -> list[str]:
    """Say what is known of the bias, where no caution says it already."""
    if not fit.has_outcome or unusable_outcome(fit):
        return []
    kinds = {caution.kind for caution in fit_cautions(fit)}
    notes = []
    if "large_bias" not in kinds:
        notes.append(_imbalance_note(fit))
    if "omitted_terms" not in kinds and METHODS[fit.options.settings.method].adjusts:
        notes.append(check_note(fit))
    return notes


def _imbalance_note(fit: Fit) -> str:
    bias = imbalance_bias(fit)
    if bias is None:
        return _exact_balance_note(fit)
    if np.isnan(bias.size):
        return (
            f"The bias of the {bias.parameter} is not estimable, and its interval may not "
            "allow for it: an arm has no rows to show how the outcome changes across its gap."
        )
    if fit.options.augment:
        return f"Augmentation took an estimated bias of {bias.amount} off the {bias.parameter}."
    return bias.sentence


def _exact_balance_note(fit: Fit) -> str:
    columns = counted(len(fit.design.names), "basis column")
    sentences = [f"Balance is exact for the means of the {columns}."]
    if fit.response.searched:
        headline = list(fit.parameters.headline)
        errors = fit.estimates.errors[headline]
        bias = largest_bias(fit.parameters.names, fit.bias[headline], errors)
        sentences.append(
            f"The search's outcome model took {bias.amount} off the {bias.parameter}."
        )
    sentences.append("Weights cannot mend a confounder that the data lack.")
    return " ".join(sentences)
