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
    check = fit.check
    errors = fit.estimates.errors[list(fit.parameters.headline)]
    if not check.matters(errors).any():
        return None
    bias, terms = _largest_bias_and_terms(fit, check, errors)
    return caution(
        "omitted_terms",
        f"{omitted_bias(check, bias)}, most of all {terms}.",
        f"{_remedy(fit)}; check_formula() lists them.",
    )


def _remedy(fit: Fit) -> str:
    settings = fit.options.settings
    external = fit.design.sample.external
    can_search = (
        fit.in_memory and "search" in METHODS[settings.method].options and not settings.overlap
    )
    # A matrix has no entries for new terms.
    has_matrix = not isinstance(settings.metric, str)
    if external and external.means_only:
        remedy = "Add them to the formula and their means to target=, or give the target's rows"
    elif can_search and not fit.design.found:
        return "Fit with search=True without metric=" if has_matrix else "Fit with search=True"
    else:
        remedy = "Add them to the formula"
    return f"{remedy}, and leave out metric=" if has_matrix else remedy


def _largest_bias_and_terms(fit: Fit, check: FormulaCheck, errors: Array) -> tuple[Bias, str]:
    """Return the largest bias that matters, and the terms that cause most of it."""
    names = fit.parameters.names
    bias = largest_bias(names, check.biases.sum(axis=0), errors, check.matters(errors))
    return bias, worst_terms(check, names.index(bias.parameter))


def omitted_bias(check: FormulaCheck, bias: Bias) -> str:
    """Begin the sentence on the total bias of the terms that a check found."""
    subject = f"In a sample of {check.sampled:,} rows, terms" if check.sampled else "Terms"
    return (
        f"{subject} that the formula lacks are estimated to bias the {bias.parameter} by "
        f"{bias.amount}"
    )


def worst_terms(check: FormulaCheck, contrast: int) -> str:
    """Name the one to three terms that cause most of a contrast's bias."""
    shares = check.biases[:, contrast] / check.biases[:, contrast].sum()
    count = np.clip(np.sum(shares > 0.1), 1, 3)
    order = np.argsort(-shares, kind="stable")[:count]
    return listing((check.names[k] for k in order), quote=False)


def omitted_from_model(
    fit: Fit, outcome: str, residuals: Callable[[], Array]
) -> Caution | None:
    """Point out terms that predict a later model's residuals and are not balanced."""
    if len(fit.design.sample.arms) == 1 or not METHODS[fit.options.settings.method].adjusts:
        return None
    same_outcome = fit.design.roles.get("outcome") == outcome
    if same_outcome and not unusable_outcome(fit) and omitted_terms(fit):
        return None  # The model inherits the fit's caution, which says the same.
    values = residuals()
    contrasts = fit.parameters.matrix[list(fit.parameters.headline)]
    check = check_formula(fit.design, fit.weighting, values, contrasts)
    # Standard errors are costly. A bias that does not matter beside errors of 0 needs none.
    if not check.matters(np.zeros(len(contrasts))).any():
        return None
    statistic = partial(
        estimate_means, fit.weighting, response=Response(values), cov_type=fit.options.cov_type
    )
    errors = estimates_of(statistic, fit.design.sample).mapped((), contrasts).errors
    if not check.matters(errors).any():
        return None
    bias, terms = _largest_bias_and_terms(fit, check, errors)
    return caution(
        "omitted_from_model",
        f"Terms that are not balanced predict {quoted(outcome)}, and are estimated to bias the "
        f"comparison of the arms by {bias.size:.2f} standard errors, most of all {terms}.",
        "Add them to the formula of the weights.",
    )
