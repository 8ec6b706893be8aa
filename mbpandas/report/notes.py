"""The notes under a summary: its cautions, what is known of its bias, and a glossary."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mbpandas.design.design import Design, arm_titles
from mbpandas.errors import counted, listing
from mbpandas.fitting.cautions.inheritance import OF_THE_OUTCOME, fit_cautions
from mbpandas.fitting.cautions.outcome import imbalance_bias, largest_bias, unusable_outcome
from mbpandas.fitting.cautions.record import AugmentCaution, Caution
from mbpandas.fitting.cautions.skewness import fit_skew
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.wide_errors import WideError
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.report.formula_check import check_note
from mbpandas.utils.notes import Note
from mbpandas.utils.number_format import scaled
from mbpandas.weighting.imbalance import MAX_GAP
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.methods.mb import gmim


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
        f"The fit's outcome is missing in {counted(attrition.count, 'row')}, including "
        f"{attrition.in_target:,} in the target. The rows with an outcome are balanced to the "
        "whole target. This assumes that outcomes are missing at random, given the arm and "
        "the covariates."
    ]


def pooling_notes(design: Design, estimates: Estimates) -> list[str]:
    """Say which arms have too few clusters for a variance of their own, and what is assumed."""
    if not estimates.pooled_arms:
        return []
    names = design.sample.arm_names
    arms = (f"{pooled.clusters} in {names[pooled.arm]}" for pooled in estimates.pooled_arms)
    return [
        f"With few clusters ({listing(arms, quote=False)}), the intervals assume that all arms "
        "have the same intraclass correlation, unless an arm's own clusters show more. They "
        "are too narrow if an arm's is higher, and its clusters agree by chance."
    ]


def outcome_use_notes(fit: Fit, later: bool = False) -> list[str]:
    """Say that a method read the outcome, and what that means for a ``later`` analysis."""
    outcome_use = METHODS[fit.options.settings.method].reads_outcome
    if not outcome_use:
        return []
    if later:
        consequence = "This analysis uses only the weights, without that outcome model."
    else:
        consequence = "For another outcome, estimate() fits the method again."
    outcome = fit.design.roles["outcome"]
    return [f"The method read the outcome {outcome}: {outcome_use}. {consequence}"]


def bias_notes(fit: Fit) -> list[str]:
    """Say what is known of the bias, where no caution says it already."""
    if not (fit.has_outcome and fit.design.has_covariates) or unusable_outcome(fit):
        return []
    kinds = {caution.kind for caution in fit_cautions(fit)}
    notes = []
    if "large_bias" not in kinds:
        notes.append(_imbalance_note(fit))
    if "omitted_terms" not in kinds and METHODS[fit.options.settings.method].adjusts:
        notes.append(check_note(fit))
    return notes


def skew_notes(fit: Fit) -> list[str]:
    """Mention a skew that is too mild for a caution."""
    skew = fit_skew(fit) if fit.has_outcome and not unusable_outcome(fit) else None
    if skew is None or skew.misleads:
        return []
    name = fit.parameters.names[fit.parameters.headline[skew.position]]
    return [
        f"The outcome's long tail skews the estimate of {name} (skewness {skew.skewness:.2f}), "
        "so the interval misses more often on one side than on the other."
    ]


def wide_error_notes(wide: WideError | None) -> list[str]:
    """Give the plain sandwich's standard error beside a much larger default, and say why."""
    if wide is None:
        return []
    error, plain_error = (scaled(value, wide.error) for value in (wide.error, wide.plain_error))
    reasons = ", and because ".join(reason.clause for reason in wide.reasons)
    return [
        f"The standard error of {wide.name} is {error}, where the plain sandwich "
        f"(cov_type='HC0') gives {plain_error}. The default is larger because {reasons}."
    ]


def _imbalance_note(fit: Fit) -> str:
    bias = imbalance_bias(fit)
    if bias is None:
        return _exact_balance_note(fit)
    if np.isnan(bias.size):
        return (
            f"The bias of the {bias.parameter} is not estimable, and its interval may not "
            "allow for it: an arm has no rows to show how the outcome changes between its "
            "covariate values and the target's."
        )
    if fit.options.augment:
        return (
            f"Augmentation corrected the {bias.parameter} for an estimated bias of "
            f"{bias.amount}."
        )
    return bias.sentence


def _exact_balance_note(fit: Fit) -> str:
    columns = counted(len(fit.design.names), "basis column")
    sentences = [f"Balance is exact for the means of the {columns}."]
    if fit.response.searched:
        headline = list(fit.parameters.headline)
        errors = fit.estimates.errors[headline]
        bias = largest_bias(fit.parameters.names, fit.bias[headline], errors)
        sentences.append(
            f"The search's outcome model corrected the {bias.parameter} for an estimated bias "
            f"of {bias.amount}."
        )
    sentences.append("Weighting cannot correct for a confounder that was not measured.")
    return " ".join(sentences)


def method_notes(fit: Fit) -> list[str]:
    """Say what is particular to the method, such as the columns or tolerance it chose."""
    weighting = fit.weighting
    titles = arm_titles(fit.design)
    notes = outcome_use_notes(fit)
    for arm, solution in enumerate(weighting.solution):
        if solution.selected is not None:
            chosen = [fit.design.names[j] for j in solution.selected]
            notes.append(
                f"Balanced {len(chosen):,} of {len(fit.design.names):,} columns for "
                f"{titles[arm]}: {listing(chosen) or 'none'}."
            )
        if not np.isnan(solution.tolerance):
            notes.append(
                f"Tolerance for {titles[arm]}: {solution.tolerance:.3g} standard deviations."
            )
    problem = weighting.problem
    method = fit.options.settings.method
    if METHODS[method].expand and "delta" in METHODS[method].options and weighting.solution:
        total = sum(
            gmim(problem.points(arm), weighting.solution[arm].weights)
            for arm in problem.reweighted
        )
        notes.append(
            f"GMIM on the {len(problem.scale):,} {method} columns is {total:.3g}. The "
            "figures above are for the formula's columns."
        )
    return notes


def glossary(fit: Fit) -> str:
    """Explain the abbreviations in the summary of a fit."""
    groups = "the arms" if fit.parameters.contrasts else "the sample and the target"
    note = (
        "GMIM is the squared distance of the weighted means from the target's. Balance needs "
        f"a GMIM of at most {fit.weighting.imbalance.limit:.3g}, and no gap above "
        f"{MAX_GAP}. MD and MIM are squared Mahalanobis distances between {groups}. Gaps "
        "are in pooled standard deviations."
    )
    if not fit.design.has_covariates:
        note = "The fit adjusts for no covariates."
    if fit.design.sample.outcome is None or not fit.parameters.contrasts:
        return note
    pom_note = "POM0 and POM1 are the mean outcomes under control and treatment"
    if fit.parameters.contrasts > 1:
        pom_note = "POM is the mean outcome under an arm"
    if fit.options.cov_type == "conditional":
        pom_note += ". Intervals are for the target's rows at hand, not for their population"
    return f"{pom_note}. {note}"
