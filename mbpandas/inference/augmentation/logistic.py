"""Logistic ridge regression: the outcome model for 0/1 outcomes, whose risks stay in range."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbpandas.inference.augmentation.ridge import Clusters, Fitted, held_out, regress
from mbpandas.sample import Array
from mbpandas.weighting.points import Points

# In rows: a penalty of 1 is a normal prior of SD 1 on each standardised slope.
PENALTIES = (1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3)
# With this many events a column, the penalty is of no account.
PLENTY = 200
MAX_STEPS = 50


@dataclass(frozen=True, eq=False)
class Logistic:
    """A fitted model, with the Hessian of its last step."""

    intercept: float
    slope: Array
    risks: Array  # (n,)
    step: Fitted  # the regression that a Newton step is
    mass: float  # of its weights, the shares times risk (1 - risk)
    penalty: float

    def solved(self, vector: Array) -> Array:
        """Return the slope's inverse Hessian times a vector."""
        return self.step.solved(self.penalty / self.mass, vector) / self.mass

    @cached_property
    def leverage(self) -> Array:
        return self.step.leverage(self.penalty / self.mass)

    def held_out(self, residuals: Array, groups: Clusters) -> Array:
        """Return residuals from one Newton step toward the fit without each row's cluster."""
        bends, penalties = self.risks * (1 - self.risks), np.array([self.penalty / self.mass])
        working = (residuals / bends)[:, None]
        return (
            bends
            * held_out(self.step, penalties, working, self.leverage[:, None], groups)[0][:, 0]
        )


def expit(log_odds: Array) -> Array:
    return 1 / (1 + np.exp(-np.clip(log_odds, -35, 35)))


def fit_logistic(points: Points, shares: Array, outcome: Array, tuned: bool = True) -> Logistic:
    """Fit with the penalty of least approximate leave-one-out deviance, or else a light one."""
    mean, rows = shares @ outcome, 1 / (shares @ shares)
    intercept, slope = float(np.log(mean / (1 - mean))), np.zeros(points.shape[1])
    if not tuned or rows * min(mean, 1 - mean) > PLENTY * len(slope):
        return at_penalty(points, shares, outcome, PENALTIES[-1] / rows, intercept, slope)
    fits: list[tuple[float, Logistic]] = []
    for penalty in PENALTIES:
        fitted = at_penalty(points, shares, outcome, penalty / rows, intercept, slope)
        intercept, slope, risks = fitted.intercept, fitted.slope, fitted.risks
        leverage, working = fitted.leverage, (outcome - risks) / (risks * (1 - risks))
        held = (
            intercept
            + points.scores(slope)
            - working * leverage / np.maximum(1 - leverage, 1e-9)
        )
        fits.append((deviance(held, shares, outcome), fitted))
    return min(fits, key=lambda pair: pair[0])[1]


def deviance(log_odds: Array, shares: Array, outcome: Array) -> float:
    """Return minus the weighted log likelihood."""
    return float(shares @ (np.logaddexp(0, log_odds) - outcome * log_odds))


def at_penalty(
    points: Points,
    shares: Array,
    outcome: Array,
    penalty: float,
    intercept: float,
    slope: Array,
) -> Logistic:
    """Fit at one penalty, by Newton steps from the given coefficients."""
    log_odds = intercept + points.scores(slope)
    value = deviance(log_odds, shares, outcome) + penalty * (slope @ slope) / 2
    for _ in range(MAX_STEPS):
        risks = expit(log_odds)
        curvature, surprise = shares * risks * (1 - risks), shares * (outcome - risks)
        mass = curvature.sum()
        fitted = regress(points, curvature / mass, outcome)
        pull = fitted.centred.total(surprise) - penalty * slope
        step, lift = fitted.solved(penalty / mass, pull) / mass, surprise.sum() / mass
        if pull @ step + lift * surprise.sum() < 1e-15:
            break
        moves = lift + fitted.centred.scores(step)
        for length in 0.5 ** np.arange(30):
            trial = slope + length * step
            lower = deviance(log_odds + length * moves, shares, outcome)
            lower += penalty * (trial @ trial) / 2
            if lower <= value + 1e-15:
                break
        log_odds, slope, value = log_odds + length * moves, trial, lower
    intercept = float(np.mean(log_odds - points.scores(slope)))
    return Logistic(intercept, slope, risks, fitted, mass, penalty)


def matching_offset(log_odds: Array, weights: Array, mean: float) -> float:
    """Return what to add to the log odds for their weighted risk to be ``mean``."""
    from scipy.optimize import brentq

    level = np.log(mean / (1 - mean))
    low, high = level - log_odds.max() - 1, level - log_odds.min() + 1
    return brentq(lambda offset: weights @ expit(log_odds + offset) - mean, low, high)
