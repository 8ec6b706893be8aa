"""Cautions on the effect of a dose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.design.design import Design
from mbpandas.design.treatment import Arms
from mbpandas.errors import listing, quoted
from mbpandas.fitting.cautions.omitted_terms import worst_terms
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.search.formula_check import check_formula
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.studies.dose.fit.weights import DoseFit
from mbpandas.utils.sample import Array, Sample, arm_slices, pick, take_rows
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Settings
from mbpandas.weighting.strata import fit_weights

# With fewer effective rows near a dose than this, the curve there rests on the spline's shape.
# Above it, the degrees of freedom allow for the rows being few.
MIN_ROWS_NEAR = 3
# A row is an outlier if it has more than this share of the dose's weighted variance, and also
# more than this multiple of the average row's share.
OUTLIER_SHARE = 0.5
OUTLIER_MULTIPLE = 20


def outlying_dose(study: DoseStudy) -> Caution | None:
    """Point out a row that has more leverage on the slope than all others together."""
    weights = study.fit.weighting.weights
    squares = weights * (study.dose - weights @ study.dose) ** 2
    share = squares.max() / squares.sum()
    if not share > max(OUTLIER_SHARE, OUTLIER_MULTIPLE / len(weights)):
        return None
    return caution(
        "outlying_dose",
        f"One row has an extreme dose, and accounts for {share:.0%} of the weighted variance "
        f"of {quoted(study.fit.design.roles['dose'])}. That row largely determines the slope, "
        "and the end of the curve.",
        "Check whether the extreme doses are codes for missing values. If they are real, drop "
        "those rows or take the dose's logarithm.",
    )


def thin_doses(study: DoseStudy, doses: Array) -> Caution | None:
    """Point out doses that hardly any row has."""
    sizes = study.rows_near(doses)
    is_thin = sizes < MIN_ROWS_NEAR
    if not is_thin.any():
        return None
    cases = [
        f"{dose:g} ({size:.1f} rows)"
        for dose, size in zip(doses[is_thin], sizes[is_thin], strict=True)
    ]
    return caution(
        "thin_dose",
        f"Very few effective rows have a dose near {listing(cases, quote=False)}. The curve "
        "there is carried over from other doses, and its interval does not allow for the "
        "response having another shape.",
        "Choose doses where plot() draws the curve solid.",
    )


def omitted_from_dose(study: DoseStudy) -> Caution | None:
    """Point out terms that predict the outcome, and that are still correlated with the dose.

    The slope is a difference between the rows above the mean dose and those below, weighted by
    their distance from it. So the check of two arms applies.
    """
    fit = study.fit
    if not METHODS[fit.options.settings.method].adjusts:
        return None
    deviations = study.dose - fit.weighting.weights @ study.dose
    order = np.argsort(deviations > 0, kind="stable")
    halves = _as_two_arms(fit, order, int(np.count_nonzero(deviations <= 0)))
    distances = np.abs(deviations[order])
    weights = fit.weighting.weights[order] * distances
    weighting = fit_weights(halves.sample, None, Settings("unadjusted"))
    weighting = replace(weighting, weights=2 * weights / weights.sum())
    contrast = np.array([[-1.0, 1.0]])
    check = check_formula(halves, weighting, study.residuals[order], contrast)
    # The halves' difference in the outcome is the slope times their difference in the dose.
    errors = study.slope.estimates.errors * (weighting.weights @ distances)
    if not check.matters(errors).any():
        return None
    return caution(
        "omitted_terms",
        f"Terms that the formula lacks predict {quoted(fit.design.roles['outcome'])} and are "
        "correlated with the dose. They are estimated to bias the slope by "
        f"{abs(check.biases.sum()) / errors[0]:.2f} standard errors, most of all "
        f"{worst_terms(check, 0)}.",
        "Add them to the formula.",
    )


def _as_two_arms(fit: DoseFit, order: Array, low_count: int) -> Design:
    """Return a design of the covariates, whose first arm is the first rows of ``order``."""
    design = fit.design
    covariates = slice(fit.covariate_count)
    sample = Sample(
        take_rows(design.sample.basis[:, covariates], order),
        arm_slices([low_count, len(order) - low_count]),
        ("", ""),
        design.sample.sample_weight[order],
        cluster=pick(design.sample.cluster, order),
    )
    return replace(
        design,
        sample=sample,
        names=design.names[covariates],
        origin=design.origin[covariates],
        arms=Arms((0, 1), 1, 0),
        variables=tuple(variable.take(order) for variable in design.variables),
    )
