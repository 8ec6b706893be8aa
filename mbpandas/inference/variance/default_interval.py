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
from typing import Any, cast

import numpy as np

from mbpandas.inference.arm import Arm, ArmRows, RowWeights
from mbpandas.inference.augmentation.correction import (
    Correction,
    correct,
    fit_ridge,
    remaining_bias,
)
from mbpandas.inference.augmentation.logistic import Logistic
from mbpandas.inference.augmentation.ridge import Fitted, Regression, is_ample
from mbpandas.inference.held_out import (
    ClusterSums,
    Moves,
    SlopeChanges,
    held_out,
    jackknife_factor,
)
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.heavy_rows import TermSums, held_out_influence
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
        if augment:
            return augmented_sandwich(correct(arm, risk), power)
        return weighted_sandwich(arm, power)
    if augment and risk:
        return _augmented_risk(arm, correct(arm, risk))
    estimate = _exactly_balanced(arm)
    if estimate:
        if augment:
            return replace(estimate, mean=estimate.mean - remaining_bias(arm, risk))
        return estimate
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
        fitted = self.fitted.on(rows)
        if len(self.penalties) > 1:
            residuals, leverage = np.empty((2, len(rows.y), len(self.penalties)))
            for block in fitted.blocks(self.penalties):
                residuals[block], leverage[block] = fitted.along(self.penalties, block)
            return residuals, leverage
        penalty = self.penalties[0]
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
            fitted = self.fitted.on(rows)
            residuals, leverage = in_sample or self.in_sample(rows)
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
    fourth_powers: float  # Σ a⁴
    factor: float = 1.0  # multiplies e

    @property
    def slope(self) -> Array:
        return self.path.to_basis(self.path.fitted.slope(self.path.penalties[self.place]))


def _best_penalty(arm: Arm, path: _Path, estimate: Correction) -> _Residuals:
    cluster_sums = arm.cluster_sums(path.fitted, path.penalties, path.in_sample)
    path = replace(path, cluster_sums=cluster_sums)
    sums = arm.total(partial(_residual_sums, path, estimate))
    in_sample, variances, residual_squares, squares, fourth_powers = sums
    best = int(variances.argmin())
    return _Residuals(
        path,
        place=best,
        in_sample=in_sample[best],
        variance=variances[best],
        mean_square=residual_squares[best] / arm.summary.rows,
        squares=squares[0],
        fourth_powers=fourth_powers[0],
    )


def _residual_sums(path: _Path, estimate: Correction, rows: ArmRows) -> Array:
    """Return Σ a² e² before and after holding out, Σ e², Σ a² and Σ a⁴, at each penalty."""
    in_sample = path.in_sample(rows)
    coefficients = estimate.coefficients(rows)
    held = path.held_out(rows, in_sample)[0]
    sums = np.zeros((5, len(path.penalties)))
    for block in row_blocks(len(held), held.shape[1], 50_000):  # Blocks stay in the cache.
        weights = coefficients[block] ** 2
        squares = held[block] ** 2
        sums[0] += weights @ in_sample[0][block] ** 2
        sums[1] += weights @ squares
        sums[2] += squares.sum(axis=0)
        sums[3] += weights.sum()
        sums[4] += weights @ weights
    return sums


def _exactly_balanced(arm: Arm) -> ArmEstimate | None:
    """Return the estimate if the gap is too small to bias it, in any direction of the slope."""
    calibration = arm.solution.sensitivity
    summary = arm.summary
    squared_gap = float(arm.gap @ arm.gap)
    negligible = constants.NEGLIGIBLE_BIAS**2
    if not (
        isinstance(calibration, Calibration) and squared_gap < negligible * summary.squares
    ):
        return None
    fitted, mass = arm.regression("slopes", quick=True)
    estimate = Correction(summary.mean)
    penalty = max(calibration.ridge / mass, constants.MIN_PENALTY * fitted.unit)
    path = _Path(
        fitted,
        np.array([penalty]),
        partial(on_all_columns, calibration.columns, arm.layout.shape[1]),
        None if summary.clustered else estimate,
        mean_residual(arm, fitted, penalty),
    )
    residuals = _best_penalty(arm, path, estimate)
    largest_squared_bias = squared_gap * (residuals.slope @ residuals.slope)
    if not largest_squared_bias <= negligible * residuals.variance:
        return None
    floor = constants.MAX_INFLATION * residuals.in_sample
    if residuals.variance > floor:
        residuals = min(residuals, _tightest(arm, estimate), key=lambda r: r.variance)
        # Under a wrong outcome model the sandwich is still right, and others can look better.
        if 0 < residuals.variance < floor:
            residuals = replace(residuals, factor=np.sqrt(floor / residuals.variance))
    return _estimate(arm, estimate, residuals)


def _tightest(arm: Arm, estimate: Correction) -> _Residuals:
    """Search two ridge paths: under the balancing weights, and under the sampling weights."""
    summary = arm.summary
    factors = np.ones(arm.layout.shape[1])
    squares = arm.total(partial(_squares, estimate)) if estimate.model else summary.squares
    ample = not summary.clustered and is_ample(1 / squares, len(factors))
    step = 3 if summary.rows > constants.MANY_ROWS else 1
    penalties = constants.PENALTIES[::step]
    weightings: list[RowWeights] = ["weights", "shares"]
    if arm.solution.selected is not None:
        factors = fit_ridge(arm).factors
        arm = arm.discounted(factors)
    elif ample:
        weightings = ["weights"]
    elif arm.pilot is None and is_wide(arm.layout):
        # With hundreds of columns and hardly more rows, the other would be slow, and overfit.
        weightings = ["shares"]

    # The same weights must have the same error, whichever metric led to them.
    unmixing = arm.unmixing() if arm.solution.selected is None else None

    def best(by: RowWeights) -> _Residuals:
        fitted = arm.regression(by, quick=ample)[0]
        unit = fitted.unit
        if unmixing is not None:
            fitted = cast(Regression, fitted).penalised_on(unmixing)
            unit = fitted.eigenvalues.sum() / max(unmixing.shape[1], 1)
        tried = (penalties[:1] if ample else penalties) * (unit or 1.0)
        path = _Path(fitted, tried, partial(np.multiply, factors), estimate)
        return _best_penalty(arm, path, estimate)

    candidates = arm.together([partial(best, by) for by in weightings])
    return min(candidates, key=lambda residuals: residuals.variance)


def _squares(estimate: Correction, rows: ArmRows) -> float:
    return float(estimate.coefficients(rows) @ estimate.coefficients(rows))


def _estimate(arm: Arm, estimate: Correction, residuals: _Residuals) -> ArmEstimate:
    mean_square = residuals.factor**2 * residuals.mean_square
    sums = TermSums(residuals.squares, residuals.fourth_powers, mean_square)
    return ArmEstimate(
        estimate.mean,
        held_out_influence(arm, partial(_terms, estimate, residuals), sums),
        linear_prediction(residuals.slope),
        slope_changes=partial(residuals.path.slope_changes, residuals.place),
    )


def _terms(estimate: Correction, residuals: _Residuals, rows: ArmRows) -> tuple[Array, Array]:
    held = residuals.path.held_out(rows)[0][:, residuals.place]
    factor = residuals.factor
    return estimate.coefficients(rows), held if factor == 1 else factor * held


def _augmented_risk(arm: Arm, correction: Correction) -> ArmEstimate:
    """Hold rows or clusters out of the logistic model, by one Newton step."""
    model = correction.model
    cluster_sums = None
    if isinstance(model, Logistic):
        cluster_sums = arm.cluster_sums(model.fitted, np.array([model.penalty]), model.working)
    terms = partial(_risk_terms, correction, cluster_sums, jackknife_factor(arm.summary.units))
    variance, squares = arm.total(partial(_risk_squares, correction, terms))
    influence = partial(_risk_influence, correction, terms, np.sqrt(variance / squares))
    return ArmEstimate(correction.mean, influence, correction.centred_risks)


def _risk_terms(
    correction: Correction, cluster_sums: ClusterSums | None, factor: float, rows: ArmRows
) -> Array:
    model = correction.model
    if not isinstance(model, Logistic):
        return factor * centred_influence(correction.mean, 1.0, rows).values
    penalties = np.array([model.penalty])
    risks = model.line.risks(rows.points)

    def compute() -> tuple[Array, Moves]:
        fitted = model.fitted.on(rows)
        residuals, leverage = model.working(rows)
        return held_out(fitted, penalties, residuals, leverage, rows.clusters, cluster_sums)

    held = rows.memo.once(model, compute)[0]
    return factor * correction.coefficients(rows) * risks * (1 - risks) * held[:, 0]


def _risk_squares(
    correction: Correction, terms: Callable[[ArmRows], Array], rows: ArmRows
) -> Array:
    return np.array([np.sum(terms(rows) ** 2), _squares(correction, rows)])


def _risk_influence(
    correction: Correction, terms: Callable[[ArmRows], Array], sd: float, rows: ArmRows
) -> RowInfluence:
    return RowInfluence(terms(rows), sd * np.abs(correction.coefficients(rows)))
