"""The choices behind the default interval of one arm's mean, for pandas and Dask alike.

Given the covariates, an arm's estimate Σ a y has variance Σ a² σ². The residuals e of any
regression, taken with each row or cluster held out, have E e² ≥ σ². The sandwich's own
regression is used where holding out changes it little. Elsewhere it overfits, and the
ridge regression with the least Σ a² e² gives a tighter bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mbpandas.inference.arm import Arm, ArmRows, ArmSummary, RowWeights
from mbpandas.inference.augmentation.correction import (
    Correction,
    correct,
    fit_ridge,
    remaining_bias,
)
from mbpandas.inference.augmentation.logistic import Logistic
from mbpandas.inference.augmentation.ridge import Fitted, is_ample
from mbpandas.inference.held_out import (
    ClusterSums,
    Moves,
    SlopeChanges,
    held_out,
    jackknife_factor,
)
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.sandwich import (
    POWERS,
    ArmEstimate,
    RowInfluence,
    augmented_sandwich,
    centred_influence,
    linear_prediction,
    mean_residual,
    on_all_columns,
    weighted_sandwich,
)
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import row_blocks
from mbpandas.weighting.problem import Calibration
from mbpandas.weighting.solver.row_space import is_wide


def estimate_arm(arm: Arm, cov_type: str, augment: bool, risk: bool) -> ArmEstimate:
    """Return a reweighted arm's mean and influence. ``risk`` says that y is 0 or 1."""
    if cov_type != "auto":
        power = POWERS[cov_type]
        return (
            augmented_sandwich(correct(arm, risk), power)
            if augment
            else weighted_sandwich(arm, power)
        )
    if augment and risk:
        return _augmented_risk(arm, correct(arm, risk))
    if estimate := _exactly_balanced(arm):
        return (
            replace(estimate, mean=estimate.mean - remaining_bias(arm, risk))
            if augment
            else estimate
        )
    if augment:
        correction = correct(arm, risk)
        return _estimate(arm, correction, _tightest(arm, correction))
    correction = Correction(arm.summary.mean)
    residuals, bias = arm.together(
        [partial(_tightest, arm, correction), partial(remaining_bias, arm, risk)]
    )
    return replace(_estimate(arm, correction, residuals), bias=bias)


def given_covariates(arm: Arm) -> ArmEstimate:
    """Return an arm's weighted mean, with the influence of what its columns do not predict."""
    estimate = Correction(arm.summary.mean)
    return _exactly_balanced(arm) or _estimate(arm, estimate, _tightest(arm, estimate))


@dataclass(frozen=True, eq=False)
class _Path:
    """A regression of y on z at one or more penalties."""

    fitted: Fitted
    penalties: Array
    to_basis: Callable[[Array], Array]  # maps its slope to one on all columns of z
    estimate: Correction | None  # if given, rows that are light in it get the mean leverage
    offset: float = 0.0  # the mean residual, which is taken off
    cluster_sums: ClusterSums | None = None

    def in_sample(self, rows: ArmRows) -> tuple[Array, Array]:
        """Return the residuals and the leverages, both (rows, penalties)."""
        fitted, (penalty, *others) = self.fitted.on(rows), self.penalties
        if others:
            residuals, leverage = np.empty((2, len(rows.y), len(self.penalties)))
            for block in fitted.blocks(self.penalties):
                residuals[block], leverage[block] = fitted.along(self.penalties, block)
            return residuals, leverage
        residuals = fitted.residuals(penalty)
        if self.estimate is None:
            leverage = fitted.leverage(penalty)
        else:
            leverage = fitted.approximate_leverage(penalty, self.estimate.coefficients(rows))
        if self.offset:
            residuals -= self.offset * (1 - leverage)
        return residuals[:, None], leverage[:, None]

    def held_out(self, rows: ArmRows, in_sample: Any = None) -> tuple[Array, Moves]:
        """Return what `held_out` does. Rows in memory keep it for their influence."""

        def compute() -> tuple[Array, Moves]:
            fitted, (residuals, leverage) = (
                self.fitted.on(rows),
                in_sample or self.in_sample(rows),
            )
            return held_out(
                fitted, self.penalties, residuals, leverage, rows.clusters, self.cluster_sums
            )

        return rows.memo.once(self, compute)

    def slope_changes(self, place: int, rows: ArmRows) -> SlopeChanges:
        moves = self.cluster_sums.batched if self.cluster_sums else self.held_out(rows)[1]
        for codes, move in moves:
            yield codes, self.to_basis(self.fitted.slope_change(move, place))


@dataclass(frozen=True, eq=False)
class _Residuals:
    """A path's held-out residuals at its best penalty, by their sums over the arm."""

    path: _Path
    place: int  # of that penalty
    in_sample: float  # Σ a² e², before holding out
    variance: float  # Σ a² e²
    mean_square: float  # of e
    squares: float  # Σ a²
    factor: float = 1.0  # multiplies e

    @property
    def slope(self) -> Array:
        return self.path.to_basis(self.path.fitted.slope(self.path.penalties[self.place]))


def _best_penalty(arm: Arm, path: _Path, estimate: Correction) -> _Residuals:
    path = replace(
        path, cluster_sums=arm.cluster_sums(path.fitted, path.penalties, path.in_sample)
    )
    before, after, plain, squares = arm.total(partial(_residual_sums, path, estimate))
    best = int(after.argmin())
    return _Residuals(
        path, best, before[best], after[best], plain[best] / arm.summary.rows, squares[0]
    )


def _residual_sums(path: _Path, estimate: Correction, rows: ArmRows) -> Array:
    in_sample, coefficients = path.in_sample(rows), estimate.coefficients(rows)
    held, sums = path.held_out(rows, in_sample)[0], np.zeros((4, len(path.penalties)))
    for block in row_blocks(len(held), held.shape[1], 50_000):  # Blocks stay in the cache.
        weights, squares = coefficients[block] ** 2, held[block] ** 2
        sums[:3] += weights @ in_sample[0][block] ** 2, weights @ squares, squares.sum(axis=0)
        sums[3] += weights.sum()
    return sums


def _exactly_balanced(arm: Arm) -> ArmEstimate | None:
    """Return the estimate if the gap is too small to bias it, in any direction of the slope."""
    calibration, summary = arm.solution.sensitivity, arm.summary
    gap, negligible = float(arm.gap @ arm.gap), constants.NEGLIGIBLE_BIAS**2
    if not (isinstance(calibration, Calibration) and gap < negligible * summary.squares):
        return None
    (fitted, mass), estimate = arm.regression("slopes", quick=True), Correction(summary.mean)
    penalty = max(calibration.ridge / mass, constants.MIN_PENALTY * fitted.unit)
    path = _Path(
        fitted,
        np.array([penalty]),
        partial(on_all_columns, calibration.columns, arm.layout.shape[1]),
        None if summary.clustered else estimate,
        mean_residual(arm, fitted, penalty),
    )
    residuals = _best_penalty(arm, path, estimate)
    if not gap * (residuals.slope @ residuals.slope) <= negligible * residuals.variance:
        return None
    if residuals.variance > (floor := constants.MAX_INFLATION * residuals.in_sample):
        residuals = min(residuals, _tightest(arm, estimate), key=lambda r: r.variance)
        # Under a wrong outcome model the sandwich is still right, and others can look better.
        if 0 < residuals.variance < floor:
            residuals = replace(residuals, factor=np.sqrt(floor / residuals.variance))
    return _estimate(arm, estimate, residuals)


def _tightest(arm: Arm, estimate: Correction) -> _Residuals:
    """Search two ridge paths: under the balancing weights, and under the sampling weights."""
    summary, factors = arm.summary, np.ones(arm.layout.shape[1])
    squares = arm.total(partial(_squares, estimate)) if estimate.model else summary.squares
    ample = not summary.clustered and is_ample(1 / squares, len(factors))
    penalties = constants.PENALTIES[:: 3 if summary.rows > constants.MANY_ROWS else 1]
    weightings: list[RowWeights] = ["weights", "shares"]
    if arm.solution.selected is not None:
        arm = arm.discounted(factors := fit_ridge(arm).factors)
    elif ample:
        weightings = ["weights"]
    elif arm.pilot is None and is_wide(arm.layout):
        # With hundreds of columns and hardly more rows, the other would be slow, and overfit.
        weightings = ["shares"]

    def best(by: RowWeights) -> _Residuals:
        fitted = arm.regression(by, quick=ample)[0]
        tried = (penalties[:1] if ample else penalties) * (fitted.unit or 1.0)
        return _best_penalty(
            arm, _Path(fitted, tried, partial(np.multiply, factors), estimate), estimate
        )

    return min(arm.together([partial(best, by) for by in weightings]), key=lambda r: r.variance)


def _squares(estimate: Correction, rows: ArmRows) -> float:
    return float(estimate.coefficients(rows) @ estimate.coefficients(rows))


def _estimate(arm: Arm, estimate: Correction, residuals: _Residuals) -> ArmEstimate:
    return ArmEstimate(
        estimate.mean,
        partial(_held_out_influence, arm.summary, estimate, residuals),
        linear_prediction(residuals.slope),
        slope_changes=partial(residuals.path.slope_changes, residuals.place),
    )


def _held_out_influence(
    summary: ArmSummary, estimate: Correction, residuals: _Residuals, rows: ArmRows
) -> RowInfluence:
    held, factor = residuals.path.held_out(rows)[0][:, residuals.place], residuals.factor
    return row_influence(
        summary,
        estimate.coefficients(rows),
        held if factor == 1 else factor * held,
        residuals.squares,
        factor**2 * residuals.mean_square,
    )


def row_influence(
    summary: ArmSummary,
    coefficients: Array,
    residuals: Array,
    squares: float,
    mean_square: float,
) -> RowInfluence:
    """Return a e for some rows, with the residuals of dominant rows shrunk.

    ``squares`` is Σ a² over the whole arm, and ``mean_square`` that of its residuals.
    """
    terms, spread = coefficients * residuals, coefficients * np.sqrt(mean_square)
    level = max(constants.DOMINANT_SHARE, 2 / summary.rows)
    heavy = np.flatnonzero(np.abs(coefficients) > np.sqrt(level * squares))
    shares = coefficients[heavy] ** 2 / squares
    own = 1 / (1 + constants.SHRINKAGE * (shares - level))
    mixed = np.sqrt(own * residuals[heavy] ** 2 + (1 - own) * mean_square)
    terms[heavy] = coefficients[heavy] * np.copysign(mixed, residuals[heavy])
    spread[heavy] *= np.sqrt(own)
    terms *= jackknife_factor(summary.units)
    return RowInfluence(terms, spread, float(shares @ (1 - own)))


def _augmented_risk(arm: Arm, correction: Correction) -> ArmEstimate:
    """Hold rows or clusters out of the logistic model, by one Newton step."""
    model, known = correction.model, None
    if isinstance(model, Logistic):
        known = arm.cluster_sums(model.fitted, np.array([model.penalty]), model.working)
    terms = partial(_risk_terms, correction, known, jackknife_factor(arm.summary.units))
    variance, squares = arm.total(partial(_risk_squares, correction, terms))
    influence = partial(_risk_influence, correction, terms, np.sqrt(variance / squares))
    return ArmEstimate(correction.mean, influence, correction.centred_risks)


def _risk_terms(
    correction: Correction, known: ClusterSums | None, factor: float, rows: ArmRows
) -> Array:
    if not isinstance(model := correction.model, Logistic):
        return factor * centred_influence(correction.mean, 1.0, rows).values
    penalties, risks = np.array([model.penalty]), model.line.risks(rows.points)
    held = rows.memo.once(
        model,
        lambda: held_out(
            model.fitted.on(rows), penalties, *model.working(rows), rows.clusters, known
        ),
    )[0]
    return factor * correction.coefficients(rows) * risks * (1 - risks) * held[:, 0]


def _risk_squares(
    correction: Correction, terms: Callable[[ArmRows], Array], rows: ArmRows
) -> Array:
    return np.array([np.sum(terms(rows) ** 2), _squares(correction, rows)])


def _risk_influence(
    correction: Correction, terms: Callable[[ArmRows], Array], sd: float, rows: ArmRows
) -> RowInfluence:
    return RowInfluence(terms(rows), sd * np.abs(correction.coefficients(rows)))
