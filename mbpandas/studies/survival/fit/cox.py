"""Cox models on a cohort: hazard ratios, and the log-rank test."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from mbpandas.design.formulas.model_matrix import collinear_columns
from mbpandas.errors import BalancingError, listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.studies.survival.cautions.cox import coarse_ties, not_proportional
from mbpandas.studies.survival.cautions.curves import omitted_from_curves, use_the_curves
from mbpandas.studies.survival.cautions.follow_up import follow_up_checks
from mbpandas.studies.survival.data.covariates import CoxCovariates
from mbpandas.studies.survival.estimator.cox import Cox, InfiniteRatioError, LogRank
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.estimates import CohortAnalysis, CoxAnalysis
from mbpandas.utils.notes import Fact, Sentence
from mbpandas.utils.sample import Array

TIES = ("breslow", "efron")


def arm_columns(cohort: Cohort, needed_by: str) -> tuple[Array, list[str]]:
    """Return the episodes' indicators of each arm but the reference, and their suffixes."""
    parameters = cohort.parameters
    arms = cohort.episodes.arms
    if not parameters.contrasts:
        raise BalancingError(
            f"{needed_by} compares arms, and reweight() has none. Name them, as in "
            "cox('arm', data=df), or add another study's rows with against()."
        )
    columns = np.zeros((parameters.contrasts, arms[-1].stop))
    for row, contrast in zip(columns, parameters.matrix, strict=False):
        row[arms[contrast.argmax()]] = 1.0
    return columns, parameters.suffixes


def cox_model(
    cohort: Cohort, columns: Array, covariates: CoxCovariates | None, kept: Array | None = None
) -> Cox:
    """Return the model of the episodes, or of those that are ``kept``."""
    times = cohort.episode_times
    risk_sets, event = times.risk_sets, times.event
    if kept is not None:
        risk_sets, event = risk_sets.only(kept), event & kept
    offset = cohort.episodes.expand(covariates.offset) if covariates else None
    return Cox.of(risk_sets, event, columns, cohort.ties == "efron", offset)


def independent_columns(first: Array, second: Array) -> Array:
    """Mark the rows of ``second`` that a constant and the rows of ``first`` do not span."""
    stacked = np.vstack([np.ones(second.shape[1]), first, second])
    return ~collinear_columns(stacked.T)[len(stacked) - len(second) :]


def require_covariates(cohort: Cohort) -> None:
    """Refuse a cohort in which some rows have no covariates."""
    if cohort.published:
        raise BalancingError(
            "The published rows have no covariates, so cox() can neither adjust for any nor "
            "form subgroups."
        )


def model_analysis(
    cohort: Cohort,
    model: Cox,
    names: list[str],
    compares_arms: Array,
    covariates: CoxCovariates | None,
) -> Analysis:
    """Return a model's analysis. ``compares_arms`` has a flag for each of its columns."""
    title = "Cox model" if cohort.follow_up.competing is None else "Cause-specific Cox model"
    methods = [Sentence(f"The {cohort.ratio_kind} is from a Cox model.")]
    if covariates and covariates.names:
        terms = listing(covariates.names, 20, quote=False)
        methods.append(Sentence(f"That model had the terms {terms}."))
    analysis = CoxAnalysis.of(cohort, title, model, names, _notes(cohort, covariates), methods)
    facts = (*analysis.facts, Fact("Ties", cohort.ties.title()))
    # Fitting the model now lets the checks below share its estimates.
    try:
        analysis = replace(analysis, facts=facts, log_of=cohort.ratio_kind).with_checks()
    except InfiniteRatioError as error:
        raise BalancingError(f"{error} {use_the_curves(cohort)}") from None

    if len(names) == cohort.parameters.contrasts and covariates is None:
        residuals = None  # With only the arms in the model, the curves' residuals serve.
        omitted_terms = partial(omitted_from_curves, cohort)
    else:
        residuals = partial(model_residuals, cohort, model, analysis.unmapped.values)
        time_name = cohort.follow_up.time_name
        omitted_terms = partial(omitted_from_model, cohort.fit, time_name, residuals)
    return analysis.with_checks(
        omitted_terms,
        partial(coarse_ties, cohort, model, analysis),
        partial(not_proportional, cohort, model, analysis, compares_arms),
        *follow_up_checks(
            cohort, np.inf, residuals, names, covariates.recoded if covariates else ()
        ),
    )


def _notes(cohort: Cohort, covariates: CoxCovariates | None) -> list[str]:
    """Say what interactions and competing events mean for the ratios."""
    notes = list(covariates.notes) if covariates else []
    if covariates and covariates.modifiers:
        notes.append(
            f"The treatment interacts with {listing(covariates.modifiers)}. So a coefficient "
            "of the treatment alone is its log hazard ratio where each of those is 0, or at "
            "its reference level. hazard_ratio() gives the overall ratio."
        )
    if cohort.follow_up.competing is not None:
        notes.append(
            f"The ratio compares the rates of {cohort.follow_up.event_title} among those who "
            "have had no event yet. The risks also depend on the other causes; risk() compares "
            "the risks."
        )
    return notes


def model_residuals(cohort: Cohort, model: Cox, beta: Array) -> Array:
    """Return each row's martingale residual."""
    weights = cohort.model_weights
    return weights.by_row(model.at(weights.values, beta).martingale_residuals)


def cox_analysis(cohort: Cohort, covariates: CoxCovariates | None = None) -> Analysis:
    """Return the log hazard ratios of the contrasts between arms, and of further columns."""
    if covariates and covariates.names and not cohort.parameters.contrasts:
        # After reweight() the fit has no arms, so any covariate may stand for them.
        columns = cohort.episodes.expand(covariates.values.T)
        names = covariates.names
        compares_arms = np.ones(len(names), bool)
    else:
        columns, suffixes = arm_columns(cohort, "A hazard ratio")
        names = [f"log_hazard_ratio{suffix}" for suffix in suffixes]
        compares_arms = np.ones(len(names), bool)
        if covariates is not None:
            require_covariates(cohort)
            values = cohort.episodes.expand(covariates.values.T)
            # A formula that has the treatment in it already needs no second column for it.
            needed = independent_columns(values, columns)
            columns = np.vstack([columns[needed], values])
            names = [*compress(names, needed), *covariates.names]
            compares_arms = _constant_within_arms(cohort, columns)
    model = cox_model(cohort, columns, covariates)
    return model_analysis(cohort, model, names, compares_arms, covariates)


def _constant_within_arms(cohort: Cohort, columns: Array) -> Array:
    by_arm = [np.ptp(columns[:, span], axis=1) == 0 for span in cohort.episodes.arms]
    return np.all(by_arm, axis=0)


def logrank_analysis(cohort: Cohort) -> Analysis:
    """Return each arm's observed less expected events, under the weights."""
    columns, suffixes = arm_columns(cohort, "The log-rank test")
    model = replace(cox_model(cohort, columns, None), efron=False)
    total_weight = cohort.model_weights.row_weights.sum()
    if cohort.published:
        total_weight += 1  # The published rows' weights sum to 1.
    estimator = LogRank(model, scale=sum(cohort.row_counts) / total_weight)
    names = [_excess_events_name(suffix) for suffix in suffixes]
    hazard = "hazard" if cohort.follow_up.competing is None else "cause-specific hazard"
    note = (
        "An arm's excess events are those observed less those expected if all arms had the "
        f"same {hazard}, under weights with a mean of 1."
    )
    method = Sentence(f"The {hazard}s were compared by a weighted log-rank test.")
    title = "Weighted log-rank test"
    analysis = CohortAnalysis.of(cohort, title, estimator, names, [note], [method])
    omitted_terms = partial(omitted_from_curves, cohort)
    return replace(analysis, checks=(omitted_terms, *follow_up_checks(cohort)))


def _excess_events_name(suffix: str) -> str:
    """Name the arm alone, as its excess is against all arms: "[B vs A]" gives "[B]"."""
    if not suffix:
        return "excess_events"
    return f"excess_events{suffix.partition(' vs ')[0]}]"
