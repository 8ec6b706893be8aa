"""Cautions on difference-in-differences."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mbpandas.errors import listing
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.omitted_terms import omitted_from_model
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.simultaneous import joint_pvalue
from mbpandas.studies.panel.estimator.averages import CellAverages
from mbpandas.studies.panel.fit.study import PanelStudy
from mbpandas.utils.number_format import as_text, least_unit, p_statement, scaled

# These are the levels of the two tests of parallel trends. A steady drift gets the larger one,
# because it is the usual way for trends to differ and it biases the effects most.
DRIFT_ALPHA = 0.05
PRETEST_ALPHA = 0.005
# Small cohorts get a caution if they have more than this share of an estimate's variance...
MAX_POOLED_SHARE = 0.2
# ...and before treatment were this many times as noisy as that variance allows for.
MAX_EXCESS_NOISE = 1.75


def pretrends(
    study: PanelStudy, placebos: Callable[[], Estimates], drift: Callable[[], Estimates]
) -> Caution | None:
    """Point out cohorts that moved apart from their comparison units before treatment."""
    if not study.is_placebo.any():
        return None
    estimates = placebos()
    drift_pvalue = float(drift().pvalues()[0])
    pretest_pvalue = study.memo.once("pretest", partial(joint_pvalue, estimates))
    if not (drift_pvalue < DRIFT_ALPHA or pretest_pvalue < PRETEST_ALPHA):
        return None
    worst = int(np.nanargmin(estimates.pvalues()))
    worst_value = scaled(estimates.values[worst], least_unit(estimates.errors), 2)
    available_lags = min(cohort.base_period for cohort in study.cohorts)
    remedy = "Add covariates that explain the trends"
    if study.fit.has_columns and study.fit.options.settings.method == "unadjusted":
        remedy = "This fit is unadjusted. Balance the covariates that explain the trends"
    elif study.rules.lags < available_lags:
        remedy += f", or balance the earlier outcomes with lags={available_lags}"
    return caution(
        "pretrends",
        f"Trends were not parallel before treatment ({p_statement(drift_pvalue)} for a steady "
        f"drift, and {p_statement(pretest_pvalue)} in the pretest): "
        f"{estimates.names[worst]} is {worst_value}. So the estimated effects are likely to be "
        "biased.",
        f"{remedy}.",
    )


def lone_cohorts(
    study: PanelStudy, averages: CellAverages, analysis: Analysis
) -> Caution | None:
    """Point out cohorts of one unit or cluster, whose variance a plain sandwich leaves out."""
    cells = study.cells
    if cells.estimates.dof is not None:
        return None
    is_reported = (np.abs(analysis.matrix) @ averages.multipliers > 0).any(axis=0)
    lone = np.unique(study.cell_cohort[is_reported & cells.per_cell(cells.is_lone)])
    if not lone.size:
        return None
    labels = listing((as_text(study.cohorts[j].label) for j in lone), quote=False)
    noun = study.independent_unit
    subject = f"Each of the cohorts of {labels}" if len(lone) > 1 else f"The cohort of {labels}"
    return caution(
        "lone_cohort",
        f"{subject} has only one {noun}, and these intervals ignore that {noun}'s random "
        "variation.",
        "Use cov_type='auto', which allows for it.",
    )


def noisy_small_cohorts(
    study: PanelStudy, averages: CellAverages, analysis: Analysis
) -> Caution | None:
    """Point out small cohorts that seem noisier than their pooled variance can tell."""
    pooled = study.cells.estimates.pooled
    if pooled is None or pooled.ratio.observed < MAX_EXCESS_NOISE * pooled.ratio.value:
        return None
    terms = analysis.matrix @ averages.pooled_terms(1 - study.cells.own_weights)
    if not ((terms**2).sum(axis=1) > MAX_POOLED_SHARE * analysis.estimates.errors**2).any():
        return None
    noun = study.independent_unit
    return caution(
        "lone_cohort",
        f"Before treatment, the outcome of a small cohort's {noun} had "
        f"{pooled.ratio.observed:.1f} times the variance of a comparison {noun}'s. The periods "
        "are too few to rely on that figure, so the intervals allow for only "
        f"{pooled.ratio.value:.1f} times, and may be too narrow.",
        "Use cells() to compare the effects with the differences before treatment.",
    )


def omitted_from_trends(study: PanelStudy) -> Caution | None:
    """Check the formula against the changes in the outcome after treatment."""
    if not study.fit.design.variables:
        return None
    name = f"the change in {study.fit.design.roles['outcome']}"
    check = partial(omitted_from_model, study.fit, name, study.treated_change)
    return study.memo.once("omitted", check)
