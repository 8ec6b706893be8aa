"""Cautions on terms that predict the outcome and that the formula lacks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mbpandas.errors import listing, quoted
from mbpandas.fitting.cautions.outcome import Bias, largest_bias, unusable_outcome
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.fit import Fit
from mbpandas.inference.intervals.estimates import estimates_of
from mbpandas.inference.response import Response
from mbpandas.inference.variance.means import estimate_means
from mbpandas.search.formula_check import FormulaCheck, check_formula
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.catalogue import METHODS


def omitted_terms(fit: Fit) -> Caution | None:
    """Point out omitted terms that bias the estimate for the fit's own outcome."""
    check, errors = fit.check, fit.estimates.errors[list(fit.parameters.headline)]
    if not (matters := check.matters(errors)).any():
        return None
    external = fit.design.sample.external
    settings = fit.options.settings
    searchable = (
        fit.in_memory
        and "search" in METHODS[settings.method].options
        and isinstance(settings.metric, str)
        and not (fit.design.found or settings.overlap or (external and external.means_only))
    )
    remedy = "Fit with search=True" if searchable else "Add them to the formula"
    if external and external.means_only:
        remedy += " and their means to target=, or give the target's rows"
    bias = largest_bias(fit.parameters.names, check.biases.sum(axis=0), errors, matters)
    worst = worst_terms(check, fit.parameters.names.index(bias.parameter))
    return caution(
        "omitted_terms",
        f"{omitted_bias(check, bias)}, most of all {worst}.",
        f"{remedy}; check_formula() lists them.",
    )


def omitted_bias(check: FormulaCheck, bias: Bias) -> str:
    """Begin the sentence on the total bias of the terms that a check found."""
    where = f"In a sample of {check.sampled:,} rows, terms" if check.sampled else "Terms"
    return (
        f"{where} that the formula lacks are estimated to bias the {bias.parameter} by "
        f"{bias.amount}"
    )


def worst_terms(check: FormulaCheck, contrast: int) -> str:
    """Name the one to three terms that cause most of a contrast's bias."""
    shares = check.biases[:, contrast] / check.biases[:, contrast].sum()
    order = np.argsort(-shares, kind="stable")[: np.clip(np.sum(shares > 0.1), 1, 3)]
    return listing((check.names[k] for k in order), quote=False)


def omitted_from_model(
    fit: Fit, outcome: str, residuals: Callable[[], Array]
) -> Caution | None:
    """Point out terms that predict a later model's residuals and are not balanced."""
    if len(fit.design.sample.arms) == 1 or not METHODS[fit.options.settings.method].adjusts:
        return None
    if (
        fit.design.roles.get("outcome") == outcome
        and not unusable_outcome(fit)
        and omitted_terms(fit)
    ):
        return None  # The model inherits that caution.
    design, values = fit.design, residuals()
    contrasts = list(fit.parameters.headline)
    check = check_formula(design, fit.weighting, values, fit.parameters.matrix[contrasts])
    if not check.matters(np.zeros(len(contrasts))).any():  # This spares the standard errors.
        return None
    statistic = partial(
        estimate_means, fit.weighting, response=Response(values), cov_type=fit.options.cov_type
    )
    errors = (
        estimates_of(statistic, design.sample)
        .mapped((), fit.parameters.matrix[contrasts])
        .errors
    )
    if not (matters := check.matters(errors)).any():
        return None
    bias = largest_bias(fit.parameters.names, check.biases.sum(axis=0), errors, matters)
    worst = worst_terms(check, fit.parameters.names.index(bias.parameter))
    return caution(
        "omitted_from_model",
        f"Terms that are not balanced predict {quoted(outcome)}, and are estimated to bias the "
        f"comparison of the arms by {bias.size:.2f} standard errors, most of all {worst}.",
        "Add them to the formula of the weights.",
    )
