"""Which regression gives each arm's residuals: the rules of `inference/noise.py`, on sums."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from mbpandas.inference import noise
from mbpandas.inference.influence import LEAST_SPARE, POWERS
from mbpandas.inference.logistic import expit
from mbpandas.inference.ridge import TINY_SPARE, is_ample
from mbpandas.partitioned.corrections import Corrected, corrections
from mbpandas.partitioned.passes import Sums
from mbpandas.partitioned.ridge_sums import Model, with_clusters
from mbpandas.partitioned.space import ArmRows, Space
from mbpandas.partitioned.weighed import Weighed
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
        return noise.row_terms(a, factor * held, total, factor**2 * square, count)

    def predictions(self, rows: ArmRows) -> Array:
        """Return what some rows of the target would have in this arm, less the mean."""
        if line := self.estimate.log_odds:
            return expit(line[0] + rows.points.scores(line[1])) - self.estimate.mean
        return rows.points.scores(self.model.slope())


def choose(weighed: Weighed, cov_type: str, augment: bool, risk: bool) -> dict[int, Choice]:
    """Return the choice for each reweighted arm."""
    arms, space = weighed.reweighted, weighed.space
    plain = {arm: Corrected(weighed.mean(arm)) for arm in arms}
    estimates = corrections(weighed, arms, risk) if augment else plain
    if cov_type != "auto" or (augment and risk):
        models = [estimates[arm].model or _calibrated(weighed, arm, 0.0) for arm in arms]
        models = models if cov_type != "auto" else with_clusters(models, space, weighed.passes)
        return {m.arm: Choice(estimates[m.arm], m, power=POWERS.get(cov_type)) for m in models}

    near = [
        _calibrated(weighed, arm, noise.LEAST_PENALTY)
        for arm in arms
        if weighed.solution[arm].sensitivity
        and noise.may_be_exact(weighed.gap(arm), weighed.size(arm).squares)
    ]
    chosen, least = dict[int, Choice](), dict.fromkeys(arms, 0.0)
    known = {arm: list[tuple[float, Choice]]() for arm in arms}
    for model, sums in _bounds(weighed, near, plain):
        arm, before, held = model.arm, float(sums["plain"][0]), float(sums["held"][0])
        if noise.is_exact(weighed.gap(arm), model.slope(), held):
            estimates = estimates | {arm: Corrected(estimates[arm].mean)}
            choice = _choice(weighed, estimates[arm], model, sums, 0)
            known[arm], least[arm] = [(held, choice)], noise.HARMLESS * before
            if held <= least[arm]:
                chosen[arm] = choice

    rest = [arm for arm in arms if arm not in chosen]
    for model, sums in _bounds(
        weighed, [m for arm in rest for m in _candidates(weighed, arm)], estimates
    ):
        place = int(sums["held"].argmin())
        known[model.arm].append(
            (sums["held"][place], _choice(weighed, estimates[model.arm], model, sums, place))
        )
    biased = [] if augment else [arm for arm in rest if not least[arm]]
    mended = corrections(weighed, biased, risk)
    for arm in rest:
        bound, choice = min(known[arm], key=lambda pair: pair[0])
        if 0 < bound < least[arm] and choice.sizes:
            choice = replace(choice, sizes=(*choice.sizes[:2], np.sqrt(least[arm] / bound)))
        chosen[arm] = replace(
            choice, bias=weighed.mean(arm) - mended[arm].mean if arm in mended else 0.0
        )
    return chosen


def _calibrated(weighed: Weighed, arm: int, floor: float) -> Model:
    """Return the regression that balancing implies. Uniform weights imply no slope."""
    model, found = weighed.model(arm, "slopes"), weighed.solution[arm].sensitivity
    ridge = found.ridge / model.scatter.mass if isinstance(found, Calibration) else np.inf
    model = replace(model, penalties=np.array([max(ridge, floor * model.fitted.unit)]))
    apart = weighed.sums[arm]["weights"].means - model.scatter.means
    return replace(model, offset=float(apart[-1] - apart[:-1] @ model.slope()))


def _candidates(weighed: Weighed, arm: int) -> list[Model]:
    size, clustered = weighed.size(arm), bool(weighed.space.recipe.census.clusters)
    ample = not clustered and is_ample(size.effective, len(weighed.gap(arm)))
    models = [weighed.model(arm, name) for name in ("weights", "base")[: 2 - ample]]
    penalties = noise.tried_penalties(size.rows, ample)
    return [
        replace(model, penalties=penalties * (model.fitted.unit or 1.0)) for model in models
    ]


def _choice(
    weighed: Weighed, estimate: Corrected, model: Model, sums: Sums, place: int
) -> Choice:
    square = sums["squares"][place] / weighed.size(model.arm).rows
    return Choice(estimate, model.only(place), sizes=(sums["total"], square, 1.0))


def _bounds(
    weighed: Weighed, models: list[Model], estimates: dict[int, Corrected]
) -> list[tuple[Model, Sums]]:
    """Return each model with its Σ a² e², before and after holding out."""
    models = with_clusters(models, weighed.space, weighed.passes)
    sums = weighed.passes(partial(_sum, weighed.space, models, estimates)) if models else {}
    return [(model, sums[j]) for j, model in enumerate(models)]


def _sum(
    space: Space, models: list[Model], estimates: dict[int, Corrected], part: pd.DataFrame
) -> Sums:
    arms, sums = space(part), {}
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
