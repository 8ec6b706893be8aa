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
    fits_outcome = fit.design.roles.get("outcome")
    notes: list[str] = []
    for caution in cautions:
        aside = ""
        of_the_fit = caution.kind in OF_THE_OUTCOME and caution in fit_cautions(fit)
        if of_the_fit and fits_outcome != outcome:
            aside = f"This concerns the fit's own outcome, {fits_outcome}."
        notes.append(caution_note(caution, aside))
    if fit.is_plain and any(isinstance(each, AugmentCaution) for each in fit_cautions(fit)):
        notes.append(
            "augment= corrects only the fit's own estimate. A model can adjust for the "
            "covariates instead."
        )
    return notes + outcome_use_notes(fit, later=True) + attrition_notes(fit.design)


def attrition_notes(design: Design) -> list[str]:
    """Say how many rows lack the outcome, and what keeping them in the target assumes."""
    if (attrition := design.attrition) is None:
        return []
    return [
        f"The fit's outcome is missing in {counted(attrition.count, 'row')}, of which the "
        f"target has {attrition.in_target:,}. The observed rows are balanced to that target, "
        "which assumes that outcomes are missing at random, given the arm and the covariates."
    ]


def outcome_use_notes(fit: Fit, later: bool = False) -> list[str]:
    """Say that a method read the outcome, and what that means for a ``later`` analysis."""
    if not (how := METHODS[fit.options.settings.method].reads_outcome):
        return []
    then = (
        "This analysis uses those weights alone"
        if later
        else "estimate() refits it for another"
    )
    return [f"The method read the outcome {fit.design.roles['outcome']}: {how}. {then}."]


def bias_notes(fit: Fit) -> list[str]:
    """Say what is known of the bias, where no caution says it already."""
    if not fit.has_outcome or unusable_outcome(fit):
        return []
    kinds, notes = {found.kind for found in fit_cautions(fit)}, []
    if "large_bias" not in kinds:
        notes.append(_imbalance_note(fit))
    if "omitted_terms" not in kinds and METHODS[fit.options.settings.method].adjusts:
        notes.append(check_note(fit))
    return notes


def _imbalance_note(fit: Fit) -> str:
    if (bias := imbalance_bias(fit)) is None:
        moved = ""
        if fit.response.searched:
            shown = list(fit.parameters.headline)
            own = largest_bias(
                fit.parameters.names, fit.bias[shown], fit.estimates.errors[shown]
            )
            moved = f"The search's outcome model took {own.amount} off the {own.parameter}. "
        return (
            "Balance is exact for the means of the "
            f"{counted(len(fit.design.names), 'basis column')}. {moved}Weights cannot mend a "
            "confounder that the data lack."
        )
    if np.isnan(bias.size):
        return (
            f"The bias of the {bias.parameter} is not estimable, and its interval may not "
            "allow for it: an arm has no rows to show how the outcome changes across its gap."
        )
    if fit.options.augment:
        return f"Augmentation took an estimated bias of {bias.amount} off the {bias.parameter}."
    return bias.sentence
