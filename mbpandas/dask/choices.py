"""Which regression gives each arm's residuals: the default rules, on sums."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import ArmRows, Coordinates
from mbpandas.dask.corrections import Corrected, corrections
from mbpandas.dask.passes import Sums
from mbpandas.dask.ridge import Model, with_clusters
from mbpandas.dask.weights import WeightedFrame
from mbpandas.inference.augmentation.logistic import expit
from mbpandas.inference.augmentation.ridge import TINY_SPARE, is_ample
from mbpandas.inference.variance import residuals
from mbpandas.inference.variance.residuals import row_terms
from mbpandas.inference.variance.sandwich import LEAST_SPARE, POWERS
from mbpandas.sample import Array
from mbpandas.weighting.problem import Calibration


@dataclass(frozen=True, eq=False)
class Choice:
    """All that a worker needs for the terms of one arm's rows."""

    estimate: Corrected
    model: Model
    bias: float = 0.0
    # Of the default's linear models: Σ a², the residuals' mean square, and their factor.
    sizes: tuple[float, float, float] | None = None
    power: float | None = None  # of a plain sandwich

    def terms(self, rows: ArmRows, count: int) -> tuple[Array, Array, float]:
        """Return what `row_terms` does, for an arm of ``count`` rows."""
        a, model = self.estimate.coefficients(rows), self.model
        if self.power is not None:
            _, residuals, leverage = replace(model, offset=0.0).residuals(rows)
            own = (
                rows.y - model.risks(rows) if model.logistic else residuals[:, 0] - model.offset
            )
            least = LEAST_SPARE if self.estimate.model is None else TINY_SPARE
            return a * own / np.maximum(1 - leverage[:, 0], least) ** self.power, a, 0.0
        held = model.held_out(rows)[1][:, 0]
        if self.sizes is None:
            return a * held, np.abs(a), 0.0
        total, square, factor = self.sizes
        return row_terms(a, factor * held, total, factor**2 * square, count)

    def predictions(self, rows: ArmRows) -> Array:
        """Return what some rows of the target would have in this arm, less the mean."""
        if line := self.estimate.log_odds:
            return expit(line[0] + rows.points.scores(line[1])) - self.estimate.mean
        return rows.points.scores(self.model.slope())


def choose(
    weighted: WeightedFrame, cov_type: str, augment: bool, risk: bool
) -> dict[int, Choice]:
    """Return the choice for each reweighted arm."""
    arms, coordinates = weighted.reweighted, weighted.coordinates
    plain = {arm: Corrected(weighted.mean(arm)) for arm in arms}
    estimates = corrections(weighted, arms, risk) if augment else plain
    if cov_type != "auto" or (augment and risk):
        models = [estimates[arm].model or _calibrated(weighted, arm, 0.0) for arm in arms]
        models = (
            models
            if cov_type != "auto"
            else with_clusters(models, coordinates, weighted.passes)
        )
        return {m.arm: Choice(estimates[m.arm], m, power=POWERS.get(cov_type)) for m in models}

    near = [
        _calibrated(weighted, arm, residuals.LEAST_PENALTY)
        for arm in arms
        if weighted.solution[arm].sensitivity
        and residuals.may_be_exact(weighted.gap(arm), weighted.size(arm).squares)
    ]
    chosen, least = dict[int, Choice](), dict.fromkeys(arms, 0.0)
    known = {arm: list[tuple[float, Choice]]() for arm in arms}
    for model, sums in _bounds(weighted, near, plain):
        arm, before, held = model.arm, float(sums["plain"][0]), float(sums["held"][0])
        if residuals.is_exact(weighted.gap(arm), model.slope(), held):
            estimates = estimates | {arm: Corrected(estimates[arm].mean)}
            choice = _choice(weighted, estimates[arm], model, sums, 0)
            known[arm], least[arm] = [(held, choice)], residuals.HARMLESS * before
            if held <= least[arm]:
                chosen[arm] = choice

    rest = [arm for arm in arms if arm not in chosen]
    for model, sums in _bounds(
        weighted, [m for arm in rest for m in _candidates(weighted, arm)], estimates
    ):
        place = int(sums["held"].argmin())
        known[model.arm].append(
            (sums["held"][place], _choice(weighted, estimates[model.arm], model, sums, place))
        )
    biased = [] if augment else [arm for arm in rest if not least[arm]]
    mended = corrections(weighted, biased, risk)
    for arm in rest:
        bound, choice = min(known[arm], key=lambda pair: pair[0])
        if 0 < bound < least[arm] and choice.sizes:
            choice = replace(choice, sizes=(*choice.sizes[:2], np.sqrt(least[arm] / bound)))
        chosen[arm] = replace(
            choice, bias=weighted.mean(arm) - mended[arm].mean if arm in mended else 0.0
        )
    return chosen


def _calibrated(weighted: WeightedFrame, arm: int, floor: float) -> Model:
    """Return the regression that balancing implies. Uniform weights imply no slope."""
    model, found = weighted.model(arm, "slopes"), weighted.solution[arm].sensitivity
    ridge = found.ridge / model.scatter.mass if isinstance(found, Calibration) else np.inf
    model = replace(model, penalties=np.array([max(ridge, floor * model.fitted.unit)]))
    apart = weighted.sums[arm]["weights"].means - model.scatter.means
    return replace(model, offset=float(apart[-1] - apart[:-1] @ model.slope()))


def _candidates(weighted: WeightedFrame, arm: int) -> list[Model]:
    size, clustered = weighted.size(arm), bool(weighted.coordinates.builder.counts.clusters)
    ample = not clustered and is_ample(size.effective, len(weighted.gap(arm)))
    models = [weighted.model(arm, name) for name in ("weights", "base")[: 2 - ample]]
    penalties = residuals.tried_penalties(size.rows, ample)
    return [
        replace(model, penalties=penalties * (model.fitted.unit or 1.0)) for model in models
    ]


def _choice(
    weighted: WeightedFrame, estimate: Corrected, model: Model, sums: Sums, place: int
) -> Choice:
    square = sums["squares"][place] / weighted.size(model.arm).rows
    return Choice(estimate, model.only(place), sizes=(sums["total"], square, 1.0))


def _bounds(
    weighted: WeightedFrame, models: list[Model], estimates: dict[int, Corrected]
) -> list[tuple[Model, Sums]]:
    """Return each model with its Σ a² e², before and after holding out."""
    models = with_clusters(models, weighted.coordinates, weighted.passes)
    sums = (
        weighted.passes(partial(_sum, weighted.coordinates, models, estimates))
        if models
        else {}
    )
    return [(model, sums[j]) for j, model in enumerate(models)]


def _sum(
    coordinates: Coordinates,
    models: list[Model],
    estimates: dict[int, Corrected],
    part: pd.DataFrame,
) -> Sums:
    arms, sums = coordinates(part), {}
    for j, model in enumerate(models):
        if rows := arms.get(model.arm):
            squares = estimates[model.arm].coefficients(rows) ** 2
            plain, held = (residuals**2 for residuals in model.held_out(rows))
            sums[j] = {
                "plain": squares @ plain,
                "held": squares @ held,
                "squares": held.sum(axis=0),
                "total": squares.sum(),
            }
    return sums
