"""The caution on an outcome whose tail is too long for an estimate's symmetric interval."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mbpandas.errors import quoted
from mbpandas.fitting.analysis import Analysis
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.fit import Fit
from mbpandas.inference.regression import Coefficients, mean_and_slope
from mbpandas.inference.skewness import Skew, worst_skew
from mbpandas.inference.variance.delta_method import analysis_weights, linearized
from mbpandas.utils.sample import Array, is_binary


def _headline_skew(fit: Fit, outcome: Array, errors: Array) -> Skew | None:
    contrasts = fit.parameters.matrix[list(fit.parameters.headline)]
    squares = contrasts**2 @ [size.squares for size in fit.sizes]
    cubes = contrasts**3 @ [size.cubes for size in fit.sizes]
    return worst_skew(fit.weighting.plain, outcome, squares, cubes, errors)


def _headline_errors(fit: Fit) -> Array:
    return fit.estimates.errors[list(fit.parameters.headline)]


def fit_skew(fit: Fit) -> Skew | None:
    """Return the worst skew of a fit's effects. Wilson's limits allow for that of a risk."""
    if fit.response.risk:
        return None
    errors = _headline_errors(fit)
    return fit.memo.once("skew", partial(_headline_skew, fit, fit.outcome, errors))


def skewed_outcome(fit: Fit) -> Caution | None:
    """Point out a fit's own effect, if it is too skewed for its interval."""
    skew = fit_skew(fit)
    if skew is None or not skew.misleads:
        return None
    skew_of = partial(_headline_skew, fit, errors=_headline_errors(fit))
    term = fit.design.written("outcome")
    change = _other_outcome(fit, *_less_skewed(term, fit.outcome, skew_of, fit.in_memory))
    name = fit.parameters.names[fit.parameters.headline[skew.position]]
    return _caution(fit.design.roles["outcome"], name, change)


def skewed_estimate(analysis: Analysis, left_side: str | None = None) -> Caution | None:
    """Point out the same in an analysis whose estimator is a GLM, or has one as its ``model``.

    All of the analysis's estimates are judged. Give ``left_side`` if the outcome is not the
    fit's, but that of a model's formula.
    """
    fit = analysis.fit
    model = getattr(analysis.estimator, "model", analysis.estimator)
    if not isinstance(model, Coefficients) or not len(analysis.names):
        return None
    if model.family == "binomial" or is_binary(model.outcome):
        return None
    is_fit_outcome = fit.has_outcome and np.array_equal(fit.outcome, model.outcome)
    if is_fit_outcome and skewed_outcome(fit):  # The analysis inherits that caution.
        return None
    coefficients, residuals = _as_weighted_sums(analysis, model)
    squares = coefficients * coefficients
    skew_of = partial(
        worst_skew,
        fit.weighting.plain,
        squares=squares.sum(axis=1),
        cubes=(squares * coefficients).sum(axis=1),
        errors=analysis.estimates.errors,
    )
    skew = skew_of(residuals)
    if skew is None or not skew.misleads:
        return None
    term = left_side or fit.design.written("outcome")
    code, words = _less_skewed(term, model.outcome, skew_of)
    change = f"A linear model of {code}" if left_side else _other_outcome(fit, code, words)
    return _caution(analysis.outcome, analysis.names[skew.position], change)


def _as_weighted_sums(analysis: Analysis, model: Coefficients) -> tuple[Array, Array]:
    """Write each estimate's error as Σ a e, and return a and the Pearson residuals e."""
    weighting = analysis.fit.weighting
    weights = analysis_weights(weighting, weighting.weights, weighting.plain.sample_weight)
    residuals = model.residuals(weights)
    # An estimate's derivative in a row's weight is the residual times a function linear in x.
    slopes = analysis.matrix @ linearized(analysis.estimator, weighting).slopes
    design = model.design / np.abs(model.design).max(axis=0)
    directions = np.linalg.lstsq(design * residuals[:, None], slopes.T, rcond=None)[0]
    linear_predictor = model.design @ model.start + model.offset
    sd = np.sqrt(mean_and_slope(model.family, linear_predictor)[1])
    return (design @ directions).T * (weighting.weights * sd), residuals / sd


def _less_skewed(
    term: str, y: Array, skew_of: Callable[[Array], Skew | None], has_ranks: bool = True
) -> tuple[str, str]:
    """Return a transformation of the outcome that is not too skewed, as code and in words."""
    median = np.median(y)
    if np.mean(y == median) > 0.5:
        number = repr(float(median)).removesuffix(".0")
        return f"I({term} != {number})", f"whether it differs from {number}"
    if y.min() > 0 and skew_of(np.log(y)) is None:
        return f"log({term})", "its logarithm"
    if has_ranks:  # Dask has none.
        return f"{term}.rank(pct=True)", "its percentile rank"
    return f"I({term} > {median:.4g})", f"whether it is above {median:.4g}"


def _other_outcome(fit: Fit, code: str, words: str) -> str:
    # The name of a Series may be that of no column, or of one with other values.
    if fit.design.outcome_as_values:
        return f"Taking {words} as the outcome"
    return f"outcome={code!r}"


def _caution(outcome: str, estimate: str, change: str) -> Caution:
    return caution(
        "skewed_outcome",
        f"{quoted(outcome)} is very skewed, and too few effective rows bear on {estimate} to "
        "show its long tail. Such an interval misses the true value too often, mostly on one "
        "side.",
        f"{change} gives a reliable interval, for an effect on that scale.",
    )
