"""Cautions on the effect of a dose."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mbpandas.design.treatment import Arms
from mbpandas.errors import listing, quoted
from mbpandas.fitting.cautions.omitted_terms import worst_terms
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.search.formula_check import check_formula
from mbpandas.studies.dose.fit.study import DoseStudy
from mbpandas.utils.sample import Array, Sample, arm_slices, pick, take_rows
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Settings
from mbpandas.weighting.strata import fit_weights

# A stretch of doses is thin if it has fewer effective rows than this.
FEW_NEAR = 10
# A row decides the slope if it has this share of the dose's weighted variance, and so many
# times the mean share.
OUTLYING, TIMES_THE_MEAN = 0.25, 20


def outlying_dose(study: DoseStudy) -> Caution | None:
    """Point out a row that pulls the line through itself, so that its residual hides it."""
    weights = study.fit.weighting.weights
    squares = weights * (study.dose - weights @ study.dose) ** 2
    share = squares.max() / squares.sum()
    if not share > max(OUTLYING, TIMES_THE_MEAN / len(weights)):
        return None
    return caution(
        "outlying_dose",
        f"One row, far from the others' doses, has {share:.0%} of the weighted variance of "
        f"{quoted(study.fit.design.roles['dose'])}. It decides the slope, and the interval is "
        "too narrow.",
        "Check the extreme doses for a code that means missing. If they are real, drop those "
        "rows or take the dose's logarithm.",
    )


def thin_doses(study: DoseStudy, doses: Array) -> Caution | None:
    """Point out doses that hardly any row has."""
    sizes = study.rows_near(doses)
    if not (thin := sizes < FEW_NEAR).any():
        return None
    cases = listing(
        (f"{d:g} ({n:.1f})" for d, n in zip(doses[thin], sizes[thin], strict=True)), quote=False
    )
    return caution(
        "thin_dose",
        f"Very few effective rows have a dose near {cases}. The curve there is mostly the "
        "spline's guess, and its interval misses too often.",
        "Choose doses where plot() draws the curve solid.",
    )


def omitted_from_dose(study: DoseStudy) -> Caution | None:
    """Point out terms that predict the outcome, and that are still correlated with the dose.

    The slope is a difference between the rows above the mean dose and those below, weighted by
    their distance from it. So the check of two arms applies.
    """
    fit, design = study.fit, study.fit.design
    if not METHODS[fit.options.settings.method].adjusts:
        return None
    distance = study.dose - fit.weighting.weights @ study.dose
    order, below = np.argsort(distance > 0, kind="stable"), np.count_nonzero(distance <= 0)
    arms, own = arm_slices([below, len(order) - below]), design.sample
    basis = take_rows(own.basis[:, : fit.width], order)
    sample = Sample(
        basis, arms, ("", ""), own.sample_weight[order], cluster=pick(own.cluster, order)
    )
    halves = replace(
        design,
        sample=sample,
        names=design.names[: fit.width],
        origin=design.origin[: fit.width],
        arms=Arms((0, 1), 1, 0),
        variables=tuple(variable.take(order) for variable in design.variables),
    )
    masses = (fit.weighting.weights * np.abs(distance))[order]
    weighting = fit_weights(sample, None, Settings("unadjusted"))
    weighting = replace(weighting, weights=2 * masses / masses.sum())
    check = check_formula(halves, weighting, study.residuals[order], np.array([[-1.0, 1.0]]))
    error = study.slope.estimates.errors * (weighting.weights @ np.abs(distance[order]))
    if not check.matters(error).any():
        return None
    return caution(
        "omitted_terms",
        f"Terms that the formula lacks predict {quoted(design.roles['outcome'])}, and go with "
        "the dose. They are estimated to bias the slope by "
        f"{abs(check.biases.sum()) / error[0]:.2f} standard errors, most of all "
        f"{worst_terms(check, 0)}.",
        "Add them to the formula.",
    )
