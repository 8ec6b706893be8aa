"""One Cox model in which each subgroup has its own hazard ratios."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import compress, product

import numpy as np

from mbpandas.studies.survival.data.covariates import CoxCovariates
from mbpandas.studies.survival.estimator.comparable import comparable_groups
from mbpandas.studies.survival.fit.cohort import Cohort
from mbpandas.studies.survival.fit.cox import (
    arm_columns,
    cox_model,
    independent_columns,
    model_analysis,
    model_residuals,
    require_covariates,
)
from mbpandas.subgroups.cautions import not_estimable, refuse_all, subgroup_imbalance
from mbpandas.subgroups.data import Grouping
from mbpandas.subgroups.fit import SubgroupBalance, Subgroups
from mbpandas.utils.notes import Sentence
from mbpandas.utils.sample import Array


def cox_by_subgroup(
    cohort: Cohort, grouping: Grouping, covariates: CoxCovariates | None
) -> Subgroups:
    """Fit one model, with one baseline hazard, in which each level has its own ratios.

    A cell is one arm of one level. Where a cell has no events, the likelihood is greatest as
    its hazard goes to 0. Leaving its rows out of the risk sets gives that limit exactly.
    """
    require_covariates(cohort)
    arms, suffixes = arm_columns(cohort, "by=")
    levels = cohort.episodes.expand(np.array(list(grouping.masks.values())))
    cells = _cells(cohort, levels)
    finite = _finite_cells(cohort, cells)
    contrasts = cohort.parameters.matrix[: len(suffixes)]
    estimable = ~(~finite @ (contrasts != 0).T)
    reasons = _reasons(cohort, grouping, finite)
    if not estimable.any():
        raise refuse_all(reasons)
    in_model = None if finite.all() else np.logical_or.reduce(cells[finite])

    # The arms within each level come first, then the levels themselves, then any covariates.
    within_levels = np.vstack([level * arms for level in levels])
    ratio_names = tuple(f"log_hazard_ratio{suffix}" for suffix in suffixes)
    within_names = [f"{name}: {title}" for title, name in product(grouping.titles, ratio_names)]
    is_ratio = estimable.ravel()
    ratios = within_levels[is_ratio]
    others = np.vstack([levels[1:], within_levels[~is_ratio]])
    other_names = [*grouping.titles[1:], *compress(within_names, ~is_ratio)]
    if covariates is not None:
        others = np.vstack([others, cohort.episodes.expand(covariates.values.T)])
        other_names += covariates.names
        modifiers = {
            name: column
            for name, column in covariates.modifiers.items()
            if not grouping.fixes(column)
        }
        covariates = replace(covariates, modifiers=modifiers)
    if covariates is not None or in_model is not None:
        rows = slice(None) if in_model is None else in_model
        needed = independent_columns(ratios[:, rows], others[:, rows])
        others, other_names = others[needed], list(compress(other_names, needed))
    names = [*compress(within_names, is_ratio), *other_names]

    model = cox_model(cohort, np.vstack([ratios, others]), covariates, in_model)
    compares_arms = np.arange(len(names)) < len(ratios)
    analysis = model_analysis(cohort, model, names, compares_arms, covariates)
    method = Sentence(f"The ratio was estimated within each level of {grouping.name}.")
    analysis = replace(analysis, methods=(*analysis.methods, method))

    residuals = partial(model_residuals, cohort, model, analysis.unmapped.values)
    balance = SubgroupBalance(cohort.fit, grouping, estimable, residuals)
    analysis = analysis.with_checks(
        partial(not_estimable, reasons), *analysis.checks, partial(subgroup_imbalance, balance)
    )
    matrices = np.zeros((*estimable.shape, len(names)))
    matrices[estimable] = np.eye(len(names))[: len(ratios)]
    return Subgroups(analysis, balance, ratio_names, matrices, estimable)


def _cells(cohort: Cohort, levels: Array) -> Array:
    """Return (levels, arms, episodes) masks."""
    arms = cohort.episodes.arms
    cells = np.zeros((len(levels), len(arms), levels.shape[1]), bool)
    for arm, span in enumerate(arms):
        cells[:, arm, span] = levels[:, span]
    return cells


def _finite_cells(cohort: Cohort, cells: Array) -> Array:
    """Mark the (levels, arms) cells whose hazards have finite ratios to each other."""
    times = cohort.episode_times
    groups = cells.reshape(-1, cells.shape[-1]) & (cohort.weights.values > 0)
    return comparable_groups(times.risk_sets, times.event, groups).reshape(cells.shape[:2])


def _reasons(cohort: Cohort, grouping: Grouping, finite: Array) -> list[str]:
    """Say why each of the other cells has no ratio."""
    sample = cohort.fit.design.sample
    levels = list(grouping.masks)
    reasons = []
    for position, arm in np.argwhere(~finite):
        rows = sample.arms[arm]
        members = grouping.masks[levels[position]][rows]
        events = members & cohort.follow_up.event[rows]
        if not members.any():
            lack = "no rows"
        elif not events.any():
            lack = "no events"
        elif not cohort.fit.weighting.weights[rows][events].any():
            lack = "no events in the rows that have weight"
        else:
            lack = "too little follow-up in common with the other rows"
        title = grouping.title(levels[position])
        reasons.append(f"where {title}, {sample.arm_names[arm]} has {lack}")
    return reasons
