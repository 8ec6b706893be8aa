"""The bias from leaving the rows that lack the outcome out of the target.

An arm's mean is then that of a population like the observed rows. A regression of the arm's
outcome on the covariates predicts how far that is from its mean in all rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import fit_ridge
from mbpandas.inference.intervals.quantiles import p_values
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.utils.sample import Array, ExternalTarget, Sample
from mbpandas.weighting.problem import build_problem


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
