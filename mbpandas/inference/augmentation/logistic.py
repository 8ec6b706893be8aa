"""Logistic ridge regression: the outcome model for 0/1 outcomes, whose risks stay in range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mbpandas.inference.arm import Arm, ArmRows
from mbpandas.inference.augmentation.ridge import Fitted
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

# In rows: a penalty of 1 is a normal prior of SD 1 on each standardised slope.
PENALTIES = (1000.0, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3)
# With this many events for each column, the penalty does not matter.
PLENTY = 200
MAX_STEPS = 100


def expit(log_odds: Array) -> Array:
    return 1 / (1 + np.exp(-np.clip(log_odds, -35, 35)))


@dataclass(frozen=True, eq=False)
class LogOdds:
    """A linear predictor."""

    intercept: float
    slope: Array

    def of(self, points: Points) -> Array:
        return self.intercept + points.scores(self.slope)

    def risks(self, points: Points) -> Array:
        return expit(self.of(points))


@dataclass(frozen=True, eq=False)
class Logistic:
    """A fitted model, with the weighted regression that its last Newton step was."""

    line: LogOdds
    fitted: Fitted
    mass: float  # of that regression's weights, the shares times risk × (1 - risk)
    penalty: float  # on that regression's scale

    def solved(self, vector: Array) -> Array:
        """Return the slope's inverse Hessian times a vector."""
        return self.fitted.solved(self.penalty, vector) / self.mass

    def working(self, rows: ArmRows) -> tuple[Array, Array]:
        """Return the working residuals and the leverages, both (rows, 1)."""
        risks = self.line.risks(rows.points)
        leverage = self.fitted.on(rows).leverage(self.penalty)
        return ((rows.y - risks) / (risks * (1 - risks)))[:, None], leverage[:, None]


def fit_logistic(arm: Arm, tuned: bool = True) -> Logistic:
    """Fit with the penalty of least approximate leave-one-out deviance, or else a light one."""
    rows, mean = arm.unweighted
    many_events = rows * min(mean, 1 - mean) > PLENTY * arm.layout.shape[1]
    candidates = PENALTIES[-1:] if many_events or not tuned else PENALTIES
    penalties = [penalty / rows for penalty in candidates]
    pilot = arm.pilot
    if pilot is None:
        fits = _path(arm, penalties, mean)
    else:
        starts = pilot.remembered("logistic", partial(_path, pilot, penalties, mean))
        pairs = zip(penalties, starts, strict=True)
        steps = [partial(_newton, arm, penalty, start.line) for penalty, start in pairs]
        fits = arm.together(steps)
    if len(fits) == 1:
        return fits[0]
    return fits[int(arm.total(partial(_held_out_deviances, fits)).argmin())]


def _path(arm: Arm, penalties: list[float], mean: float) -> list[Logistic]:
    """Fit at each penalty in turn, starting from the last fit."""
    line = LogOdds(float(np.log(mean / (1 - mean))), np.zeros(arm.layout.shape[1]))
    fits = []
    for penalty in penalties:
        fits.append(_newton(arm, penalty, line))
        line = fits[-1].line
    return fits


def _newton(arm: Arm, penalty: float, line: LogOdds) -> Logistic:
    """Fit at one penalty, halving any step that raises the penalised deviance."""
    lowest = np.inf
    best = line
    for _ in range(MAX_STEPS):
        (fitted, mass), sums = arm.together(
            [
                partial(arm.regression_under, partial(_curvature, line)),
                partial(arm.total, partial(_deviance_and_score, line)),
            ]
        )
        deviance, intercept_score, *slope_score = sums
        objective = deviance + penalty * (line.slope @ line.slope) / 2
        if objective > lowest * (1 + 1e-12):
            line = LogOdds((line.intercept + best.intercept) / 2, (line.slope + best.slope) / 2)
            continue
        lowest = objective
        best = line
        model = Logistic(line, fitted, mass, penalty / mass)
        means = (fitted.centred.center - arm.layout.center) * arm.layout.scale
        gradient = np.array(slope_score) - intercept_score * means - penalty * line.slope
        step = model.solved(gradient)
        if gradient @ step + intercept_score**2 / mass < 1e-15:
            break
        line = LogOdds(
            line.intercept + intercept_score / mass - means @ step, line.slope + step
        )
    return model


def _curvature(line: LogOdds, rows: ArmRows) -> Array:
    risks = line.risks(rows.points)
    return rows.shares * risks * (1 - risks)


def _deviance(log_odds: Array, rows: ArmRows) -> float:
    """Return minus the weighted log likelihood."""
    return float(rows.shares @ (np.logaddexp(0, log_odds) - rows.y * log_odds))


def _deviance_and_score(line: LogOdds, rows: ArmRows) -> Array:
    log_odds = line.of(rows.points)
    residuals = rows.shares * (rows.y - expit(log_odds))
    return np.append([_deviance(log_odds, rows), residuals.sum()], rows.points.total(residuals))


def _held_out_deviances(fits: list[Logistic], rows: ArmRows) -> Array:
    deviances = []
    for model in fits:
        working, leverage = model.working(rows)
        fit_change = (working * leverage / np.maximum(1 - leverage, 1e-9))[:, 0]
        deviances.append(_deviance(model.line.of(rows.points) - fit_change, rows))
    return np.array(deviances)


def risk_sums(log_odds: Array, weights: Array) -> Array:
    """Return the weighted sum of some risks, and its derivative in the intercept."""
    risks = expit(log_odds)
    return np.array([weights @ risks, weights @ (risks * (1 - risks))])


def matching_intercept(
    sums: Callable[[float], Array], mean: float, start: float = 0.0
) -> float:
    """Return the intercept at which the weighted risk is ``mean``, given its `risk_sums`."""
    low, high = -np.inf, np.inf
    intercept = start
    for _ in range(10 * MAX_STEPS):
        risk, derivative = sums(intercept)
        step = (mean - risk) / max(derivative, 1e-300)
        if step < 0:
            high = intercept
        else:
            low = intercept
        if abs(step) < 1e-7:
            return intercept + step
        if high - low < 1e-12:
            break
        intercept += float(np.clip(step, -4, 4))
        if not low < intercept < high:  # Newton's step overshot, so bisect instead.
            intercept = (low + high) / 2
    return intercept
