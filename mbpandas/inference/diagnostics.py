"""Signs that an estimate or its interval is unsound: an exact fit, and attrition."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import fit_ridge
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.inference.intervals.quantiles import p_values
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.utils.sample import Array, ExternalTarget, Sample
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import build_problem

# A fit is exact if it leaves at most this fraction of the outcome's variance, which allows for
# rounding in single precision.
EXACT = 1e-10
# With fewer residual degrees of freedom than this, an exact fit is no evidence of a problem.
MIN_RESIDUAL_DF = 5
# Above this many columns, a ridge fit is tried first, to avoid an eigendecomposition.
MANY_COLUMNS = 200


def determining_columns(points: Points, outcome: Array) -> Array:
    """Return the columns of which the outcome is a linear function, if it is one.

    Such covariates determine the outcome exactly, as its components or a recoding of it do.
    """
    rows, columns = points.shape
    spaced = np.linspace(0, rows - 1, min(rows, columns + 50)).astype(int)
    subsample = np.union1d(spaced, [outcome.argmin(), outcome.argmax()])
    # A small subsample is nearly always enough to rule out an exact fit.
    ridge_first = MANY_COLUMNS < columns < rows and not points.coded
    if ridge_first and _unexplained_share(points.take(subsample), outcome[subsample]) > 1e-4:
        return np.empty(0, int)
    if not _exact_fit_columns(points.take(subsample), outcome[subsample]).size:
        return np.empty(0, int)
    return _exact_fit_columns(points, outcome)


def _unexplained_share(points: Points, outcome: Array) -> float:
    """Return the fraction of the variance left by a ridge regression with a tiny penalty."""
    shares = np.full(len(outcome), 1 / len(outcome))
    y = outcome - outcome.mean()
    centred = points.centred(shares)
    gram = centred.gram(shares)
    gram.flat[:: len(gram) + 1] += 1e-10
    residuals = y - centred.scores(np.linalg.solve(gram, centred.total(shares * y)))
    return float(residuals @ residuals / (y @ y))


def _exact_fit_columns(points: Points, outcome: Array) -> Array:
    """Return the columns that least squares uses, if it leaves no residual."""
    shares = np.full(len(outcome), 1 / len(outcome))
    no_columns = np.empty(0, int)
    if len(outcome) < points.shape[1] + MIN_RESIDUAL_DF + 1:
        # So few rows would fit any outcome, so only a single column that copies it counts.
        z = points.centred(shares).dense()
        y = outcome - outcome.mean()
        copies = (y @ z) ** 2 > (1 - EXACT) * (y @ y) * np.einsum("ij,ij->j", z, z)
        return np.flatnonzero(copies) if len(y) > MIN_RESIDUAL_DF + 1 else no_columns
    fitted = regress(points, shares, outcome)
    residuals = fitted.residuals(0.0)
    slope = np.abs(fitted.slope(0.0))
    if residuals @ residuals > EXACT * (fitted.response @ fitted.response):
        return no_columns
    return np.flatnonzero(slope > 1e-4 * slope.max())


@dataclass(frozen=True, eq=False)
class AttritionBias:
    """The estimated bias of some parameters, and how readily chance would give as much."""

    values: Array
    pvalues: Array


def attrition_bias(
    sample: Sample, places: Array, members: Array, matrix: Array
) -> AttritionBias:
    """Estimate the bias from leaving the rows that lack the outcome out of the target.

    An arm's mean is then that of a population like the observed rows. A regression of the
    arm's outcome on the covariates predicts how far that is from its mean in all rows.

    The bias is that of the parameters that ``matrix`` makes of the arms' means. The sample's
    external target lists all rows, with the observed ones at ``places``. ``members`` marks
    those that belong to the estimand's population.
    """
    all_rows = cast(ExternalTarget, sample.external)
    intended = all_rows.sample_weight * members
    observed = np.zeros(len(members))
    observed[places] = intended[places]
    intended = intended / intended.sum()
    observed = observed / observed.sum()
    predicted, influence = np.zeros((2, len(sample.arms), len(members)))
    stratified = bool(sample.stratum_names)
    for code in range(len(sample.stratum_names) or 1):
        rows, target_rows = sample.stratum_rows(code) if stratified else (slice(None),) * 2
        stratum = sample.within(code) if stratified else sample
        predicted[:, target_rows], influence[:, places[rows]] = _attrition_regressions(
            stratum, (observed - intended)[target_rows]
        )
    for shares, sign in (observed, 1), (intended, -1):
        influence += sign * shares * (predicted - (predicted @ shares)[:, None])
    bias = matrix @ predicted @ (observed - intended)
    pvalues = [_bias_pvalues(bias, matrix @ influence, units) for units in all_rows.shared]
    return AttritionBias(bias, np.max(pvalues, axis=0))


def _attrition_regressions(sample: Sample, change: Array) -> tuple[Array, Array]:
    """Return each arm's predictions for all rows, and its outcomes' influence on the bias.

    ``change`` is what dropping rows does to each row's share of the target.
    """
    problem = build_problem(sample, None)[0]
    outcome = np.asarray(sample.outcome)
    predicted = np.empty((len(sample.arms), len(change)))
    influence = np.zeros((len(sample.arms), len(outcome)))
    for arm, rows in enumerate(sample.arms):
        ridge = fit_ridge(InMemoryArm(problem, arm, outcome))
        fitted = ridge.fitted
        shares = problem.shares(arm)
        centred = problem.points(arm).centred(shares)
        all_points = replace(problem.target_points(), center=centred.center)
        predicted[arm] = shares @ outcome[rows] + all_points.scores(ridge.slope)
        direction = fitted.solved(ridge.penalty, all_points.total(change))
        coefficients = shares * (change.sum() + centred.scores(direction))
        one_minus_leverage = np.maximum(
            1 - fitted.leverage(ridge.penalty), constants.RIDGE_FLOOR
        )
        influence[arm, rows] = (
            coefficients * fitted.residuals(ridge.penalty) / one_minus_leverage
        )
    return predicted, influence


def _bias_pvalues(bias: Array, influence: Array, units: Array) -> Array:
    """Test that each bias is zero, with the rows of a unit taken together."""
    count = np.count_nonzero(np.bincount(units))
    if count < 2:
        return np.ones(len(bias))
    variances = second_moments(influence, units).diagonal() * count / (count - 1)
    errors = np.sqrt(np.where(variances > 0, variances, np.inf))
    return p_values(bias / errors, np.full(len(bias), count - 1.0))
