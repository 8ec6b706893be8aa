"""One reweighted arm's share of the default standard error.

Given the covariates, an arm's estimate Σ a y has variance Σ a² σ². The residuals e of any
regression, taken with each row or cluster held out, have E e² ≥ σ². The sandwich's own
regression is used where holding out changes it little. Elsewhere it overfits, and the
ridge regression with the least Σ a² e² gives a tighter bound.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from mbpandas.inference.augmentation.correction import (
    Correction,
    augmented_mean,
    correct,
    discounted,
    fit_ridge,
    linear_bias,
    remaining_bias,
)
from mbpandas.inference.augmentation.ridge import (
    TINY_SPARE,
    Clusters,
    Fitted,
    held_out,
    is_ample,
    regress,
    regress_arm,
)
from mbpandas.inference.variance import sandwich
from mbpandas.inference.variance.sandwich import (
    Influence,
    calibrating_regression,
    inflated,
    scored,
    weighted_mean,
)
from mbpandas.sample import Array
from mbpandas.weighting.points import row_blocks
from mbpandas.weighting.problem import ArmWeights, Calibration, Problem, Propensity
from mbpandas.weighting.solver.row_space import is_wide

# The sandwich stands while holding out raises its variance by no more than this factor.
HARMLESS = 1.15
# A bias below this many standard errors adds nothing that could be seen.
NEGLIGIBLE = 0.05
PENALTIES = np.logspace(-4, 2, 13)
# Lets a row that alone holds a level have a held-out residual at exact balance.
LEAST_PENALTY = 1e-9
# One residual says little of its row's variance. For a row that has over this share of
# Σ a², the arm's mean square is mixed in, as if it were worth some degrees of freedom.
DOMINANT, BORROWED = 0.1, 4.0


@dataclass(frozen=True, eq=False)
class ClusterPair:
    """The clusters of a problem's rows, and of the target's if those are the same rows."""

    rows: Clusters | None = None
    target: Clusters | None = None

    def of(self, rows: slice) -> Clusters | None:
        return self.rows and Clusters(self.rows.codes[rows])


@dataclass(frozen=True, eq=False)
class ArmVariance:
    """An arm's influence, with what its degrees of freedom and its bias need."""

    influence: Influence
    spread: Array  # (arm's rows,) the SD that each row's term is expected to have
    borrowed: float = 0.0  # the share of the variance that rests on the arm's mean square
    bias: float = 0.0
    shifts: dict[int, float] = field(default_factory=dict)  # to add to rows of the target


@dataclass(frozen=True, eq=False)
class HeldOut:
    """An outcome regression, seen with each unit held out."""

    residuals: Array
    slope: Array | None = None
    moves: Iterable[tuple[int, Array]] = ()  # clusters with the slope owed to each, read once


def arm_variance(
    problem: Problem,
    arm: int,
    solution: ArmWeights,
    outcome: Array,
    units: ClusterPair,
    *,
    augmented: bool,
    risk: bool,
    adjusts: bool,
) -> ArmVariance:
    """Return an arm's noise. A method that ``adjusts`` is charged for the bias it leaves."""
    rows, weights = problem.arms[arm], solution.weights
    y, groups = outcome[rows], units.of(rows)
    mean, coefficients, least = float(weights @ y), weights, 0.0
    if groups is not None and np.ptp(groups.codes) == 0:
        # Nothing is left when a stratum's one cluster is held out. Its error shows in the pool.
        found = weighted_mean(problem, arm, solution, outcome, 0.0)
        if augmented:
            found = augmented_mean(rows, correct(problem, arm, solution, outcome, risk), 0.0)
        return ArmVariance(found, np.zeros(len(y)))
    if augmented and risk:
        return _risk_noise(rows, correct(problem, arm, solution, outcome, risk), groups)
    if not (adjusts or augmented):
        spare = 1 - (weights if groups is None else groups.totals(weights))
        model = HeldOut((y - mean) / np.maximum(spare, TINY_SPARE))
        return variance_of(problem, rows, mean, weights, model, units)
    gap = problem.gap(arm, solution)
    match solution.sensitivity:
        case Propensity() as score if not augmented:
            if scored_sandwich := _scored_noise(
                problem, arm, solution, score, outcome, units, risk
            ):
                return scored_sandwich
        case Calibration() as calibration if may_be_exact(gap, float(weights @ weights)):
            model, plain, held = _calibrated(
                problem, arm, solution, calibration, outcome, groups
            )
            if is_exact(gap, np.asarray(model.slope), held):
                if augmented:
                    mean -= remaining_bias(problem, arm, solution, outcome, risk)
                if held > HARMLESS * plain:
                    least = HARMLESS * plain
                    model = _tightest(
                        problem, arm, solution, y, weights, groups, [model], least
                    )
                return variance_of(problem, rows, mean, weights, model, units)
    bias = 0.0
    if augmented:
        correction = correct(problem, arm, solution, outcome, risk)
        mean, coefficients = correction.mean, correction.coefficients
    elif risk:
        bias = remaining_bias(problem, arm, solution, outcome, risk)
    else:
        bias = linear_bias(problem, arm, gap, outcome, solution.selected)
    model = _tightest(problem, arm, solution, y, coefficients, groups, [], least)
    return replace(variance_of(problem, rows, mean, coefficients, model, units), bias=bias)


def _calibrated(
    problem: Problem,
    arm: int,
    solution: ArmWeights,
    calibration: Calibration,
    outcome: Array,
    groups: Clusters | None,
) -> tuple[HeldOut, float, float]:
    """Return the sandwich's regression, and Σ p² e² before and after holding out."""
    weights, gap = (
        solution.weights,
        solution.gap if calibration.slopes is solution.weights else None,
    )
    fitted, penalty = calibrating_regression(problem, arm, calibration, outcome, gap)
    penalty = max(penalty, LEAST_PENALTY * fitted.unit)
    residuals = fitted.residuals(penalty)
    leverage = (
        fitted.leverage(penalty) if groups else fitted.approximate_leverage(penalty, weights)
    )
    if calibration.slopes is not weights:
        residuals -= (weights @ residuals) * (1 - leverage)
    held, moves = held_out(
        fitted, np.array([penalty]), residuals[:, None], leverage[:, None], groups
    )

    def widened(slope: Array) -> Array:
        return sandwich.widened(slope, calibration.columns, len(problem.scale))

    slope_change = (
        (code, widened(fitted.slope_change(move, 0))) for code, move in moves.items()
    )
    model = HeldOut(held[:, 0], widened(fitted.slope(penalty)), slope_change)
    return model, _bound(weights, residuals), _bound(weights, model.residuals)


def _bound(coefficients: Array, residuals: Array) -> float:
    blocks = row_blocks(len(residuals), 1, 100_000)
    return sum(float(t @ t) for t in (coefficients[rows] * residuals[rows] for rows in blocks))


def may_be_exact(gap: Array, squares: float) -> bool:
    """Tell whether the gap is small beside the noise of weights with this sum of squares."""
    return bool(gap @ gap < NEGLIGIBLE**2 * squares)


def is_exact(gap: Array, slope: Array, variance: float) -> bool:
    """Tell whether the gap is too small to bias the mean, whatever the slope's direction."""
    return bool((gap @ gap) * (slope @ slope) <= NEGLIGIBLE**2 * variance)


def _tightest(
    problem: Problem,
    arm: int,
    solution: ArmWeights,
    y: Array,
    coefficients: Array,
    groups: Clusters | None,
    known: list[HeldOut],
    least: float,
) -> HeldOut:
    """Search two ridge paths: under the balancing weights, and under the sampling weights."""
    points, factors = problem.points(arm), np.ones(len(problem.scale))
    ample = groups is None and is_ample(1 / float(coefficients @ coefficients), len(factors))
    penalties = tried_penalties(len(y), ample)
    if solution.selected is None and ample:
        fits = [regress(points, solution.weights, y, solution.gap)]
    elif solution.selected is None:
        # With hundreds of columns and hardly more rows, the first would be slow, and overfit.
        fits = [] if is_wide(points) else [regress(points, solution.weights, y)]
        fits.append(regress_arm(problem, arm, y))
    else:
        factors = fit_ridge(problem, arm, y, solution.selected).factors
        points = discounted(points, factors)
        fits = [regress(points, each, y) for each in (solution.weights, problem.shares(arm))]
    models = [
        *known,
        *(_best_penalty(fitted, penalties, factors, coefficients, groups) for fitted in fits),
    ]
    best = min(models, key=lambda model: _bound(coefficients, model.residuals))
    # Under a wrong outcome model the sandwich is still right, and others can look better.
    if 0 < (bound := _bound(coefficients, best.residuals)) < least:
        return replace(best, residuals=best.residuals * np.sqrt(least / bound))
    return best


def tried_penalties(rows: int, ample: bool) -> Array:
    """Return the penalties to search, in units of the columns' variance."""
    return PENALTIES[:1] if ample else PENALTIES[:: 3 if rows > 100_000 else 1]


def _best_penalty(
    fitted: Fitted,
    penalties: Array,
    factors: Array,
    coefficients: Array,
    groups: Clusters | None,
) -> HeldOut:
    size, penalties = len(coefficients), penalties * (fitted.unit or 1.0)
    if len(penalties) == 1:
        residuals = fitted.residuals(penalties[0])[:, None]
        leverage = fitted.approximate_leverage(penalties[0], coefficients)[:, None]
    else:
        residuals, leverage = np.empty((2, size, len(penalties)))
        for block in fitted.blocks(penalties):
            residuals[block], leverage[block] = fitted.along(penalties, block)
    held, moves = held_out(fitted, penalties, residuals, leverage, groups)
    best = (
        0
        if len(penalties) == 1
        else int(np.einsum("i,ij,ij->j", coefficients**2, held, held).argmin())
    )
    slope_change = (
        (code, factors * fitted.slope_change(move, best)) for code, move in moves.items()
    )
    return HeldOut(
        np.ascontiguousarray(held[:, best]),
        factors * fitted.slope(penalties[best]),
        slope_change,
    )


def variance_of(
    problem: Problem,
    rows: slice,
    mean: float,
    coefficients: Array,
    model: HeldOut,
    units: ClusterPair,
) -> ArmVariance:
    """Return the noise of an estimate, given its derivatives in the outcomes."""
    residuals, total = model.residuals, float(coefficients @ coefficients)
    square = float(residuals @ residuals) / len(residuals)
    direct, spread, borrowed = row_terms(coefficients, residuals, total, square, len(residuals))
    direct *= _jackknife_factor(len(direct), units.of(rows))
    found = Influence(mean, rows, direct, model.slope)
    return ArmVariance(found, spread, borrowed, shifts=_target_shifts(problem, model, units))


def row_terms(
    coefficients: Array, residuals: Array, total: float, square: float, count: int
) -> tuple[Array, Array, float]:
    """Return some rows' terms, the SDs expected of them, and the share that they borrow.

    Their arm has ``count`` rows, with Σ a² = ``total`` and a mean ``square`` of residuals.
    """
    direct, spread = coefficients * residuals, coefficients * np.sqrt(square)
    level = max(DOMINANT, 2 / count)
    heavy = np.flatnonzero(np.abs(coefficients) > np.sqrt(level * total))
    shares = coefficients[heavy] ** 2 / total
    own = 1 / (1 + BORROWED * (shares - level))
    mixed = np.sqrt(own * residuals[heavy] ** 2 + (1 - own) * square)
    direct[heavy] = coefficients[heavy] * np.copysign(mixed, residuals[heavy])
    spread[heavy] *= np.sqrt(own)
    return direct, spread, float(shares @ (1 - own))


def _jackknife_factor(rows: int, groups: Clusters | None) -> float:
    count = rows if groups is None else np.count_nonzero(np.bincount(groups.codes))
    return float(np.sqrt(1 - 1 / count))


def _target_shifts(problem: Problem, model: HeldOut, units: ClusterPair) -> dict[int, float]:
    """A cluster that is held out leaves the target too, so its rows there get the same slope.

    Without this, a cluster's own dummy would count its effect twice.
    """
    if units.target is None:
        return {}
    shifts, points, total = {}, problem.target_points(), problem.target_base.sum()
    for code, move in model.moves:
        if (rows := units.target.members(code)).size:
            pull = points.take(rows).total(problem.target_base[rows] / total)
            shifts[int(rows[0])] = -float(pull @ move)
    return shifts


def _risk_noise(rows: slice, correction: Correction, groups: Clusters | None) -> ArmVariance:
    found = augmented_mean(rows, correction, 1.0)
    direct, sizes = found.direct, np.abs(correction.coefficients)
    if groups is not None and correction.logistic is not None:
        direct = correction.coefficients * correction.logistic.held_out(
            correction.residuals, groups
        )
    direct = direct * _jackknife_factor(len(direct), groups)
    spread = sizes * np.sqrt((direct @ direct) / (sizes @ sizes))
    return ArmVariance(replace(found, direct=direct), spread)


def _scored_noise(
    problem: Problem,
    arm: int,
    solution: ArmWeights,
    score: Propensity,
    outcome: Array,
    units: ClusterPair,
    risk: bool,
) -> ArmVariance | None:
    """Return a propensity score's sandwich, if its leverage is harmless."""
    rows, weights = problem.arms[arm], solution.weights
    mean = float(weights @ outcome[rows])
    terms, *leverages = scored(score, rows, weights, outcome[rows] - mean, units.rows)
    direct, widest = (inflated(terms, leverage, 1.0) for leverage in leverages)
    if widest @ widest > HARMLESS**2 * (terms @ terms):
        return None
    if (variance := direct @ direct) > HARMLESS * (terms @ terms):
        return None
    # The sandwich allows for chance imbalance, so only a bias beyond it is added.
    bias = remaining_bias(problem, arm, solution, outcome, risk)
    excess = float(np.copysign(np.sqrt(max(bias**2 - variance, 0)), bias))
    spread = weights * np.sqrt(variance / (weights @ weights))
    return ArmVariance(Influence(mean, slice(None), direct), spread, bias=excess)
