"""Augmentation from sums: the ridge and logistic models of `inference/correction.py`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import ArmRows, Coordinates
from mbpandas.dask.passes import Sums
from mbpandas.dask.ridge import Model, model_of, scatter_of
from mbpandas.dask.weights import WeightedFrame
from mbpandas.inference.augmentation import correction, logistic
from mbpandas.inference.augmentation.logistic import deviance, expit
from mbpandas.inference.augmentation.ridge import is_ample
from mbpandas.sample import Array


@dataclass(frozen=True, eq=False)
class Corrected:
    """An arm's mean, whose derivative in an outcome is ratio p + share (z - z̄)'pull."""

    mean: float
    model: Model | None = None
    ratio: float = 1.0
    pull: Array | None = None
    log_odds: tuple[float, Array] | None = None  # of the risks that the target's rows get

    def coefficients(self, rows: ArmRows) -> Array:
        if self.model is None or self.pull is None:
            return rows.weights
        return self.ratio * rows.weights + rows.base * self.model.on(rows).centred.scores(
            self.pull
        )


def corrections(weighted: WeightedFrame, arms: list[int], risk: bool) -> dict[int, Corrected]:
    """Augment some arms."""
    if not risk:
        return _linear(weighted, arms)
    varied = [arm for arm in arms if 1e-12 < weighted.mean(arm) < 1 - 1e-12]
    return {arm: Corrected(weighted.mean(arm)) for arm in arms} | (
        _risks(weighted, varied) if varied else {}
    )


def _linear(weighted: WeightedFrame, arms: list[int]) -> dict[int, Corrected]:
    models, errors, found = {}, {}, {}
    for arm in arms:
        model, effective = weighted.model(arm, "base"), weighted.moments.arms[arm].effective
        models[arm] = model = replace(model, penalties=correction.PENALTIES * model.fitted.unit)
        if is_ample(effective, len(weighted.gap(arm))):
            errors[arm] = model.fitted.expected_errors(
                model.penalties, model.scatter.cov[-1, -1], effective
            )
    if others := [models[arm] for arm in arms if arm not in errors]:
        errors |= weighted.passes(partial(_held_out_errors, weighted.coordinates, others))
    for arm in arms:
        model, gap = models[arm].only(int(errors[arm].argmin())), weighted.gap(arm)
        pull = -model.fitted.solved(model.penalties[0], gap) / model.scatter.mass
        found[arm] = Corrected(
            weighted.mean(arm) - float(gap @ model.slope()), model, 1.0, pull
        )
    return found


def _held_out_errors(coordinates: Coordinates, models: list[Model], part: pd.DataFrame) -> Sums:
    arms = coordinates(part)
    return {
        m.arm: correction.summed_errors(m.on(arms[m.arm]), m.penalties)
        for m in models
        if m.arm in arms
    }


def _risks(weighted: WeightedFrame, arms: list[int]) -> dict[int, Corrected]:
    """Move each model's intercept until it gives the arm's weighted mean, by Newton's steps."""
    models, found = _logistic_models(weighted, arms), dict[int, Corrected]()
    lines = {arm: model.logistic or (0.0, np.empty(0)) for arm, model in models.items()}
    brackets = {arm: [-np.inf, np.inf] for arm in arms}
    gaps = {arm: weighted.gap(arm) for arm in arms}
    while lines:
        sums = weighted.passes(
            partial(_predicted, weighted.coordinates, lines, weighted.targeted, gaps)
        )
        for arm, (offset, slope) in list(lines.items()):
            own, theirs = sums[arm, "own"], sums[arm, "target"] / sums[arm, "target"][0]
            step = (weighted.mean(arm) - own[1]) / max(own[2], 1e-300)
            brackets[arm][int(step < 0)] = offset
            low, high = brackets[arm]
            if abs(step) > 1e-9 and high - low > 1e-12:
                offset += np.clip(step, -4, 4)
                lines[arm] = offset if low < offset < high else (low + high) / 2, slope
                continue
            model, ratio = models[arm], theirs[2] / own[2]
            pull = model.fitted.solved(model.penalties[0], theirs[3:] - ratio * own[3:])
            found[arm] = Corrected(
                theirs[1], model, ratio, pull / model.scatter.mass, lines.pop(arm)
            )
    return found


def _predicted(
    coordinates: Coordinates,
    lines: dict[int, Any],
    targeted: list[int],
    gaps: dict[int, Array],
    part: pd.DataFrame,
) -> Sums:
    """Sum the weights, their risks, the risks' slopes, and those times z."""

    def summed(rows: ArmRows, weights: Array, offset: float, slope: Array) -> Array:
        risks = expit(offset + rows.points.scores(slope))
        bends = weights * risks * (1 - risks)
        return np.append(
            [weights.sum(), weights @ risks, bends.sum()], rows.points.total(bends)
        )

    arms, sums = coordinates(part), {}
    for arm, (offset, slope) in lines.items():
        if theirs := [
            summed(arms[a], arms[a].base, offset, slope) for a in targeted if a in arms
        ]:
            sums[arm, "target"] = np.sum(theirs, axis=0)
        if rows := arms.get(arm):
            sums[arm, "own"] = summed(rows, rows.weights, offset, slope)
        if rows and not targeted:  # The weighted rows, moved onto the given means, stand in.
            sums[arm, "target"] = moved = summed(
                rows, rows.weights, offset - gaps[arm] @ slope, slope
            )
            moved[3:] -= moved[2] * gaps[arm]
    return sums


def _logistic_models(weighted: WeightedFrame, arms: list[int]) -> dict[int, Model]:
    """Fit all arms at all their penalties together, and keep each arm's best."""
    sample, coordinates, trials = weighted.moments.design.sample, weighted.coordinates, {}
    for arm in arms:
        own, rows = weighted.moments.arms[arm], sample.arms[arm]
        points, mean = coordinates.points(sample.basis[rows]), own.scatter.means[-1]
        shares, y = (
            sample.base[rows] / sample.base[rows].sum(),
            np.asarray(sample.outcome)[rows],
        )
        plenty = own.effective * min(mean, 1 - mean) > logistic.PLENTY * points.shape[1]
        for penalty in logistic.PENALTIES[-1:] if plenty else logistic.PENALTIES:
            start = logistic.at_penalty(
                points,
                shares,
                y,
                penalty / own.effective,
                np.log(mean / (1 - mean)),
                np.zeros(points.shape[1]),
            )
            trials[arm, penalty * own.scatter.mass / own.effective] = (
                start.intercept,
                start.slope,
            )
    models = _settled(weighted, trials)
    losses = dict.fromkeys(models, 0.0)
    if len(models) > len(arms):
        losses = weighted.passes(partial(_held_out_deviances, coordinates, models))
    return {
        arm: models[min((key for key in models if key[0] == arm), key=losses.__getitem__)]
        for arm in arms
    }


def _settled(
    weighted: WeightedFrame, trials: dict[Any, tuple[float, Array]]
) -> dict[Any, Model]:
    models, accepted = {}, dict[Any, tuple[float, float, Array]]()
    for _ in range(logistic.MAX_STEPS):
        if not trials:
            break
        for key, sums in weighted.passes(
            partial(_likelihoods, weighted.coordinates, trials)
        ).items():
            (arm, penalty), (intercept, slope) = key, trials.pop(key)
            value, scatter = sums["value"] + penalty * (slope @ slope) / 2, sums["scatter"]
            if key in accepted and value > accepted[key][0] * (1 + 1e-12):
                trials[key] = (intercept + accepted[key][1]) / 2, (slope + accepted[key][2]) / 2
                continue
            model = model_of(arm, "base", scatter, np.ones(len(slope)))
            fitted, ridge = (
                replace(model.fitted, moments=0 * model.fitted.moments),
                penalty / scatter.mass,
            )
            models[key] = replace(
                model, fitted=fitted, penalties=np.array([ridge]), logistic=(intercept, slope)
            )
            surprise, means = sums["surprise"] / scatter.mass, scatter.means[:-1]
            pull = sums["pull"] / scatter.mass - surprise * means - ridge * slope
            step, accepted[key] = fitted.solved(ridge, pull), (value, intercept, slope)
            if pull @ step + surprise**2 > 1e-15:
                trials[key] = intercept + surprise - means @ step, slope + step
    return models


def _likelihoods(
    coordinates: Coordinates, trials: dict[Any, tuple[float, Array]], part: pd.DataFrame
) -> Sums:
    arms, sums = coordinates(part), {}
    for key, (intercept, slope) in trials.items():
        if rows := arms.get(key[0]):
            risks = expit(log_odds := intercept + rows.points.scores(slope))
            surprise = rows.base * (rows.y - risks)
            sums[key] = {
                "value": deviance(log_odds, rows.base, rows.y),
                "surprise": surprise.sum(),
                "pull": rows.points.total(surprise),
                "scatter": scatter_of(rows, rows.base * risks * (1 - risks)),
            }
    return sums


def _held_out_deviances(
    coordinates: Coordinates, models: dict[Any, Model], part: pd.DataFrame
) -> Sums:
    arms, sums = coordinates(part), {}
    for key, model in models.items():
        if (rows := arms.get(model.arm)) and model.logistic:
            _, working, leverage = model.residuals(rows)
            log_odds = model.logistic[0] + rows.points.scores(model.logistic[1])
            log_odds -= (working * leverage / np.maximum(1 - leverage, 1e-9))[:, 0]
            sums[key] = deviance(log_odds, rows.base, rows.y)
    return sums
