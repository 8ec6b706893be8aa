"""Ridge regressions whose columns fall in groups, each with a penalty of its own.

A penalty is the precision of a normal prior on the group's slopes. MacKay's fixed point finds
those of greatest marginal likelihood, so none has to be tuned.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from mbpandas.inference.augmentation.logistic import LogOdds
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

STEPS = 8
# Penalties are on standardised columns, where a penalty of 1 weighs as much as one row.
PENALTY_RANGE = (1e-6, 1e7)
# This penalty is as good as none, unless the columns are collinear.
LIGHT = 0.1


class Group(IntEnum):
    """Why a column is in the outcome model."""

    OTHER = 0
    PREDICTS_OUTCOME = 1
    # Shrinking these would leave confounding, so they are hardly shrunk.
    PREDICTS_TREATMENT = 2
    SCORE_SPLINE = 3
    ARM_DEVIATION = 4


def narrowing_axes(centred: list[Points], groups: Array) -> tuple[Array, Array]:
    """Return the axes to regress on, and their groups.

    If the other columns outnumber the rows, a basis of their row space replaces them.
    """
    rows = sum(points.shape[0] for points in centred)
    columns = len(groups)
    kept = np.flatnonzero(groups != Group.OTHER)
    others = np.flatnonzero(groups == Group.OTHER)
    if len(others) <= rows:
        return np.eye(columns), groups
    stacked = Points.of(np.vstack([points.select(others).dense() for points in centred]))
    span = stacked.spectrum(np.ones(rows))[1]
    axes = np.zeros((columns, len(kept) + span.shape[1]))
    axes[kept, np.arange(len(kept))] = 1.0
    axes[others, len(kept) :] = span
    return axes, np.append(groups[kept], np.full(span.shape[1], Group.OTHER))


def on_axes(points: Points, axes: Array) -> Points:
    """Return the points in the coordinates that `narrowing_axes` chose."""
    return Points.of(points.project(axes)) if len(axes) > len(axes.T) else points


def linear_inverse(
    gram: Array, moments: Array, squares: float, rows: float, groups: Array, saturated: bool
) -> Array:
    """Return (gram + penalties)⁻¹ for least squares on centred columns.

    If the other columns can fit any outcome (``saturated``), the likelihood cannot tell them
    from noise, and drives the error variance to 0. Their penalty is then ``rows`` or more.
    """
    penalties = np.ones(len(groups))
    for _ in range(STEPS):
        penalties[groups == Group.PREDICTS_TREATMENT] = LIGHT
        inverse = np.linalg.inv(gram + np.diag(penalties))
        slopes = inverse @ moments
        effective_df = 1 - penalties * inverse.diagonal()
        residual_squares = max(
            squares - slopes @ (2 * moments - gram @ slopes), 1e-12 * squares
        )
        variance = residual_squares / max(rows - effective_df.sum(), 0.5)
        precisions = _precisions(slopes, effective_df, groups)
        if saturated:
            variance = max(variance, rows / precisions[groups == Group.OTHER][0])
        penalties = np.clip(variance * precisions, *PENALTY_RANGE)
    return inverse


def logistic_line(points: Points, masses: Array, member: Array, groups: Array) -> LogOdds:
    """Fit the log odds of a 0/1 variable, by a Newton step for each step of the penalties."""
    share = masses @ member / masses.sum()
    axes, groups = narrowing_axes([points.centred(masses / masses.sum())], groups)
    points = on_axes(points, axes)
    penalties = np.ones(len(groups))
    line = LogOdds(float(np.log(share / (1 - share))), np.zeros(len(groups)))
    for _ in range(STEPS):
        risks = line.risks(points)
        curvature = masses * risks * (1 - risks)
        residuals = masses * (member - risks)
        centred = points.centred(curvature / curvature.sum())
        inverse = np.linalg.inv(centred.gram(curvature) + np.diag(penalties))
        step = inverse @ (centred.total(residuals) - penalties * line.slope)
        shift = (residuals.sum() - points.total(curvature) @ step) / curvature.sum()
        line = LogOdds(line.intercept + shift, line.slope + step)
        effective_df = 1 - penalties * inverse.diagonal()
        # Separated arms would send the slopes to infinity without a floor.
        precisions = _precisions(line.slope, effective_df, groups)
        penalties = np.clip(precisions, LIGHT, PENALTY_RANGE[1])
    return LogOdds(line.intercept, axes @ line.slope)


def _precisions(slopes: Array, effective_df: Array, groups: Array) -> Array:
    """Return, for each column, its group's effective df over its sum of squared slopes."""
    group_df = np.bincount(groups, effective_df)
    group_squares = np.maximum(np.bincount(groups, slopes**2), 1e-200)
    return (group_df / group_squares)[groups]
