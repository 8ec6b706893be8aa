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
from mbpandas.studies.panel.estimator import CellAverages
from mbpandas.studies.panel.fit.study import PanelStudy
from mbpandas.utils.number_format import as_text, least_unit, scaled

# The levels of the two tests behind the caution on trends. A steady drift is the usual way for
# them to differ, and biases the effects most.
DRIFT, ANY_PATTERN = 0.05, 0.005
# A cohort of one unit matters if it has this share of an estimate's variance.
BORROWED = 0.2


def pretrends(
    study: PanelStudy, placebos: Callable[[], Estimates], drift: Callable[[], Estimates]
) -> Caution | None:
    """Point out cohorts that moved apart from their comparison units before treatment."""
    if not study.before.any():
        return None
    found, steady = placebos(), float(drift().pvalues()[0])
    joint = study.memo.once("pretest", partial(joint_pvalue, found))
    if not (steady < DRIFT or joint < ANY_PATTERN):
        return None
    j, most = int(np.nanargmin(found.pvalues())), min(own.base_period for own in study.cohorts)
    remedy = "Add covariates that explain the trends"
    if study.rules.lags < most:
        remedy += f", or balance the earlier outcomes with lags={most}"
    return caution(
        "pretrends",
        f"Trends were not parallel before treatment (p = {steady:.2g} for a steady drift, and "
        f"{joint:.2g} in the pretest): {found.names[j]} is "
        f"{scaled(found.values[j], least_unit(found.errors), 2)}. The effects are then likely "
        "to be biased too.",
        f"{remedy}.",
    )


def lone_cohorts(
    study: PanelStudy, averages: CellAverages, analysis: Analysis
) -> Caution | None:
    """Point out cohorts of one unit or cluster, whose own noise cannot be seen."""
    cells = study.cells
    involved = (np.abs(analysis.matrix) @ averages.masks > 0).any(axis=0)
    lone = np.unique(study.cohort[involved & cells.per_cell(cells.lone)])
    if not lone.size:
        return None
    labels = listing((as_text(study.cohorts[j].label) for j in lone), quote=False)
    kind = "unit" if cells.units.cluster is None else "cluster"
    subject = f"Each of the cohorts of {labels}" if len(lone) > 1 else f"The cohort of {labels}"
    finding = f"{subject} rests on one {kind}"
    if (borrowed := averages.statistic().outside) is None:
        remedy = "Those of cov_type='auto' allow for it."
        return caution(
            "lone_cohort", f"{finding}, whose noise these intervals leave out.", remedy
        )
    variances = ((analysis.matrix @ borrowed) ** 2).sum(axis=1)
    if not (variances > BORROWED * analysis.estimates.errors**2).any():
        return None
    return caution(
        "lone_cohort",
        f"{finding}. Its noise is taken to be like that of a comparison {kind}, so the "
        f"interval is too narrow if the treated {kind} is noisier, as a small one may be.",
        "Check that in the periods before treatment, with cells().",
    )


def omitted_from_trends(study: PanelStudy) -> Caution | None:
    """Check the formula against the changes in the outcome after treatment."""
    if not study.fit.design.variables:
        return None
    name = f"the change in {study.fit.design.roles['outcome']}"
    check = partial(omitted_from_model, study.fit, name, study.treated_change)
    return study.memo.once("omitted", check)
