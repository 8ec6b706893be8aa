"""Signs that an estimate or its interval is unsound: an exact fit, skewness and attrition."""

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
from mbpandas.weighting.strata import Weighting

# A fit is exact if it leaves at most this fraction of the outcome's variance, which allows for
# rounding in single precision.
EXACT = 1e-10
# With fewer residual degrees of freedom than this, an exact fit is no evidence of a problem.
MIN_RESIDUAL_DF = 5
# Above this many columns, a ridge fit is tried first, to avoid an eigendecomposition.
MANY_COLUMNS = 200

# At this skewness or above, a 95% interval loses two points of coverage or more.
SKEWED = 0.3


def determining_columns(points: Points, outcome: Array) -> Array:
    """Return the columns of which the outcome is a linear function, if it is one."""
    rows, columns = points.shape
    spaced = np.linspace(0, rows - 1, min(rows, columns + 50)).astype(int)
    some = np.union1d(spaced, [outcome.argmin(), outcome.argmax()])
    # A small subsample is nearly always enough to rule out an exact fit.
    if (
        MANY_COLUMNS < columns < rows
        and not points.coded
        and _unexplained_share(points.take(some), outcome[some]) > 1e-4
    ):
        return np.empty(0, int)
    if not _columns(points.take(some), outcome[some]).size:
        return np.empty(0, int)
    return _columns(points, outcome)


def _unexplained_share(points: Points, outcome: Array) -> float:
    """Return the fraction of the variance left by a ridge regression with a tiny penalty."""
    shares, y = np.full(len(outcome), 1 / len(outcome)), outcome - outcome.mean()
    centred = points.centred(shares)
    gram = centred.gram(shares)
    gram.flat[:: len(gram) + 1] += 1e-10
    residuals = y - centred.scores(np.linalg.solve(gram, centred.total(shares * y)))
    return float(residuals @ residuals / (y @ y))


def _columns(points: Points, outcome: Array) -> Array:
    shares, none = np.full(len(outcome), 1 / len(outcome)), np.empty(0, int)
    if len(outcome) < points.shape[1] + MIN_RESIDUAL_DF + 1:
        z, y = points.centred(shares).dense(), outcome - outcome.mean()
        copies = (y @ z) ** 2 > (1 - EXACT) * (y @ y) * np.einsum("ij,ij->j", z, z)
        return np.flatnonzero(copies) if len(y) > MIN_RESIDUAL_DF + 1 else none
    fitted = regress(points, shares, outcome)
    residuals, slope = fitted.residuals(0.0), np.abs(fitted.slope(0.0))
    if residuals @ residuals > EXACT * (fitted.response @ fitted.response):
        return none
    return np.flatnonzero(slope > 1e-4 * slope.max())


def _skewness(values: Array) -> float:
    squares = values * values
    return float(squares @ values / len(values) / max(squares.mean() ** 1.5, 1e-300))


def is_skewed(weighting: Weighting, outcome: Array, contrasts: Array, powers: Array) -> bool:
    """Tell whether skewed residuals make the estimate of any of the contrasts too skewed.

    ``powers`` are each arm's Σp² and Σp³, for weights p. The residuals' skewness is estimated
    from all arms together: a small arm often has no observation from the long tail, and that
    is exactly when its interval misses.
    """
    plain = weighting.plain
    squares, cubes = powers.T
    survives = np.abs(contrasts**3 @ cubes / (contrasts**2 @ squares) ** 1.5).max()
    centred = np.concatenate([outcome[rows] - outcome[rows].mean() for rows in plain.arms])
    unit = np.abs(centred).max() or 1.0
    if survives * abs(_skewness(centred / unit)) < SKEWED:
        return False
    for arm, rows in enumerate(plain.arms):  # The covariates may explain the skewness.
        ridge = fit_ridge(InMemoryArm(plain, arm, outcome))
        centred[rows] = ridge.fitted.residuals(ridge.penalty)
    return bool(survives * abs(_skewness(centred / unit)) >= SKEWED)


@dataclass(frozen=True, eq=False)
class AttritionBias:
    """The estimated bias of some parameters, and how readily chance would give as much."""

    values: Array
    pvalues: Array


def attrition_bias(
    sample: Sample, places: Array, members: Array, matrix: Array
) -> AttritionBias:
    """Estimate the bias of the parameters that ``matrix`` makes of the arms' means.

    The sample's external target lists all rows, with the observed ones at ``places``.
    ``members`` marks those that belong to the estimand's population.
    """
    everyone = cast(ExternalTarget, sample.external)
    meant, used = everyone.sample_weight * members, np.zeros(len(members))
    used[places] = meant[places]
    meant, used = meant / meant.sum(), used / used.sum()
    predicted, influence = np.zeros((2, len(sample.arms), len(members)))
    for code in range(len(sample.stratum_names) or 1):
        rows, theirs = sample.stratum_rows(code) if sample.stratum_names else (slice(None),) * 2
        part = sample.within(code) if sample.stratum_names else sample
        predicted[:, theirs], influence[:, places[rows]] = _regressions(
            part, (used - meant)[theirs]
        )
    for shares, sign in (used, 1), (meant, -1):
        influence += sign * shares * (predicted - (predicted @ shares)[:, None])
    values = matrix @ predicted @ (used - meant)
    each = [_pvalues(values, matrix @ influence, units) for units in everyone.shared]
    return AttritionBias(values, np.max(each, axis=0))


def _regressions(sample: Sample, change: Array) -> tuple[Array, Array]:
    """Return each arm's predictions for all rows, and its outcomes' influence on the bias.

    ``change`` is what dropping rows does to each row's share of the target.
    """
    problem, outcome = build_problem(sample, None)[0], np.asarray(sample.outcome)
    predicted = np.empty((len(sample.arms), len(change)))
    influence = np.zeros((len(sample.arms), len(outcome)))
    for arm, rows in enumerate(sample.arms):
        ridge, shares = fit_ridge(InMemoryArm(problem, arm, outcome)), problem.shares(arm)
        fitted, centred = ridge.fitted, problem.points(arm).centred(shares)
        everyone = replace(problem.target_points(), center=centred.center)
        predicted[arm] = shares @ outcome[rows] + everyone.scores(ridge.slope)
        direction = fitted.solved(ridge.penalty, everyone.total(change))
        coefficients = shares * (change.sum() + centred.scores(direction))
        spare = np.maximum(1 - fitted.leverage(ridge.penalty), constants.RIDGE_FLOOR)
        influence[arm, rows] = coefficients * fitted.residuals(ridge.penalty) / spare
    return predicted, influence


def _pvalues(values: Array, influence: Array, units: Array) -> Array:
    """Test that each bias is zero, with the rows of a unit taken together."""
    if (count := np.count_nonzero(np.bincount(units))) < 2:
        return np.ones(len(values))
    variances = second_moments(influence, units).diagonal() * count / (count - 1)
    errors = np.sqrt(np.where(variances > 0, variances, np.inf))
    return p_values(values / errors, np.full(len(values), count - 1.0))
