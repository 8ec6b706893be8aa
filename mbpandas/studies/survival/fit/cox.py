"""Cox models on a cohort: hazard ratios, overall and by subgroup, and the log-rank test."""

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
from mbpandas.studies.survival.cautions.curves import omitted_from_curves
from mbpandas.studies.survival.cautions.follow_up import follow_up_checks
from mbpandas.studies.survival.data.covariates import CoxCovariates, Grouping
from mbpandas.studies.survival.estimator.cox import Cox, LogRank
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.estimates import CohortAnalysis, CoxAnalysis
from mbpandas.subgroups.cautions import subgroup_imbalance
from mbpandas.subgroups.fit import SubgroupBalance, Subgroups, by_subgroup
from mbpandas.utils.notes import Fact, Sentence
from mbpandas.utils.sample import Array

TIES = ("breslow", "efron")


def _arm_columns(cohort: Cohort, what: str) -> tuple[Array, list[str]]:
    """Return the episodes' indicators of each arm but the reference, and their suffixes."""
    parameters, arms = cohort.parameters, cohort.episodes.arms
    if not parameters.contrasts:
        raise BalancingError(
            f"{what} compares arms, and reweight() has none. Name them, as in "
            "cox('arm', data=df), or add another study's rows with against()."
        )
    columns = np.zeros((parameters.contrasts, arms[-1].stop))
    for row, contrast in zip(columns, parameters.matrix, strict=False):
        row[arms[contrast.argmax()]] = 1.0
    return columns, parameters.suffixes


def _model(cohort: Cohort, columns: Array, more: CoxCovariates | None) -> Cox:
    own, offset = cohort.stretches, cohort.episodes.spread(more.offset) if more else None
    return Cox.of(own.sets, own.event, columns, cohort.ties == "efron", offset)


def _independent(first: Array, second: Array) -> Array:
    """Mark the rows of ``second`` that a constant and the rows of ``first`` do not span."""
    every = np.vstack([np.ones(second.shape[1]), first, second])
    return ~collinear_columns(every.T)[len(every) - len(second) :]


def _require_covariates(cohort: Cohort) -> None:
    if cohort.published:
        raise BalancingError(
            "The published rows have no covariates, so cox() can neither adjust for any nor "
            "form subgroups."
        )


def _analysis(
    cohort: Cohort, model: Cox, names: list[str], arms: Array, more: CoxCovariates | None
) -> Analysis:
    """Return a model's analysis. ``arms`` marks the columns that compare arms."""
    rows, notes = cohort.follow_up, []
    if more and more.modifiers:
        notes.append(
            f"The treatment interacts with {listing(more.modifiers)}. So a coefficient of "
            "the treatment alone is its log hazard ratio where each of those is 0, or at "
            "its reference level. hazard_ratio() gives the overall one."
        )
    if specific := rows.competing is not None:
        notes.append(
            f"The ratio is of the rates of {rows.event_title} among those who have had no "
            "event. The risks also depend on the other causes; risk() compares them."
        )
    methods = [Sentence(f"The {cohort.ratio_kind} is from a Cox model.")]
    if more and more.names:
        methods.append(Sentence(f"That model had the terms {listing(more.names, 20, False)}."))
    title = "Cause-specific Cox model" if specific else "Cox model"
    plain = CoxAnalysis.of(cohort, title, model, names, notes, methods)
    analysis = replace(
        plain,
        facts=(*plain.facts, Fact("Ties", cohort.ties.title())),
        log_of=cohort.ratio_kind,
    )
    analysis = analysis.with_checks()
    residuals = partial(_residuals, cohort, model, analysis.unmapped.values)
    plain_model = len(names) == cohort.parameters.contrasts and more is None
    return analysis.with_checks(
        partial(omitted_from_curves, cohort)
        if plain_model
        else partial(omitted_from_model, cohort.fit, rows.time_name, residuals),
        partial(coarse_ties, cohort, model, analysis),
        partial(not_proportional, cohort, model, analysis, arms),
        *follow_up_checks(cohort, np.inf, None if plain_model else residuals, names),
    )


def _residuals(cohort: Cohort, model: Cox, beta: Array) -> Array:
    weights = cohort.model_weights
    return weights.by_row(model.at(weights.values, beta).martingale_residuals)


def cox_analysis(cohort: Cohort, more: CoxCovariates | None = None) -> Analysis:
    """Return the log hazard ratios of the contrasts between arms, and of further columns."""
    if more and more.names and not cohort.parameters.contrasts:
        columns, names = cohort.episodes.spread(more.values.T), more.names
        return _analysis(
            cohort, _model(cohort, columns, more), names, np.ones(len(names), bool), more
        )
    columns, suffixes = _arm_columns(cohort, "A hazard ratio")
    names, arms = (
        [f"log_hazard_ratio{suffix}" for suffix in suffixes],
        np.ones(len(suffixes), bool),
    )
    if more is not None:
        _require_covariates(cohort)
        # A formula that has the treatment in it already needs no second column for it.
        needed = _independent(values := cohort.episodes.spread(more.values.T), columns)
        columns, names = (
            np.vstack([columns[needed], values]),
            [*compress(names, needed), *more.names],
        )
        arms = np.all(
            [np.ptp(columns[:, span], axis=1) == 0 for span in cohort.episodes.arms], 0
        )
    return _analysis(cohort, _model(cohort, columns, more), names, arms, more)


def cox_by_subgroup(cohort: Cohort, groups: Grouping, more: CoxCovariates | None) -> Subgroups:
    """Fit one model, with one baseline hazard, in which each level has its own ratios."""
    _require_covariates(cohort)
    arms, suffixes = _arm_columns(cohort, "by=")
    members = {f"{groups.name} = {level}": mask for level, mask in groups.masks.items()}
    _require_events(cohort, members)
    levels = cohort.episodes.spread(np.array(list(members.values())))
    names = [f"log_hazard_ratio{suffix}: {title}" for title in members for suffix in suffixes]
    columns, count = np.vstack([*(level * arms for level in levels), levels[1:]]), len(names)
    names += list(members)[1:]
    if more is not None:
        needed = _independent(columns, values := cohort.episodes.spread(more.values.T))
        columns, names = (
            np.vstack([columns, values[needed]]),
            [*names, *compress(more.names, needed)],
        )
        more = replace(more, modifiers=[m for m in more.modifiers if m != groups.name])
    model = _model(cohort, columns, more)
    whole = _analysis(cohort, model, names, np.arange(len(names)) < count, more)
    within = Sentence(f"The ratio was estimated within each level of {groups.name}.")
    whole = replace(whole, methods=(*whole.methods, within))
    residuals = partial(_residuals, cohort, model, whole.unmapped.values)
    balance = SubgroupBalance(cohort.fit, groups.name, members, residuals)
    picks = np.eye(len(names))[:count].reshape(len(members), len(suffixes), -1)
    return by_subgroup(
        whole.with_checks(*whole.checks, partial(subgroup_imbalance, balance)),
        balance,
        dict(zip(groups.masks, picks, strict=True)),
        tuple(f"log_hazard_ratio{suffix}" for suffix in suffixes),
    )


def _require_events(cohort: Cohort, members: dict[str, Array]) -> None:
    sample = cohort.fit.design.sample
    for title, mask in members.items():
        counted = mask & cohort.follow_up.event & (cohort.fit.weighting.weights > 0)
        for name, rows in zip(sample.arm_names, sample.arms, strict=True):
            if not counted[rows].any():
                raise BalancingError(
                    f"Where {title}, {name} has no {'events' if mask[rows].any() else 'rows'}, "
                    "so that subgroup has no hazard ratio. Merge it with another."
                )


def logrank_analysis(cohort: Cohort) -> Analysis:
    """Return each arm's observed less expected events, under the weights."""
    columns, suffixes = _arm_columns(cohort, "The log-rank test")
    model = replace(_model(cohort, columns, None), efron=False)
    total = cohort.model_weights.row_weights.sum() + bool(cohort.published)
    hazard = "hazard" if cohort.follow_up.competing is None else "cause-specific hazard"
    analysis = CohortAnalysis.of(
        cohort,
        "Weighted log-rank test",
        LogRank(model, sum(cohort.row_counts) / total),
        [
            f"excess_events{suffix.partition(' vs ')[0] + ']' * bool(suffix)}"
            for suffix in suffixes
        ],
        [
            "An arm's excess events are those observed less those expected if all arms had the "
            f"same {hazard}, under weights with a mean of 1."
        ],
        [Sentence(f"The {hazard}s were compared by a weighted log-rank test.")],
    )
    return replace(
        analysis, checks=(partial(omitted_from_curves, cohort), *follow_up_checks(cohort))
    )
