"""Outcome regressions that are solved from sums, and then applied to a partition's rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.dask.coordinates import ArmRows, Coordinates
from mbpandas.dask.passes import Passes, Scatter, Sums
from mbpandas.inference.augmentation.logistic import expit
from mbpandas.inference.augmentation.ridge import (
    LIGHT_CLUSTER,
    TINY_SPARE,
    Clusters,
    Regression,
    slope_change_from_sums,
)
from mbpandas.sample import Array
from mbpandas.weighting.points import Points, positive_spectrum


@dataclass(frozen=True, eq=False)
class Model:
    """One arm's ridge regression at some penalties, without any rows."""

    arm: int
    weighted_by: str  # a field of `ArmRows`
    scatter: Scatter  # of [z, y]
    fitted: Regression
    penalties: Array
    offset: float = 0.0  # the mean residual that is taken off
    logistic: tuple[float, Array] | None = None  # if so, this is its last Newton step
    masses: Array | None = None  # the clusters' shares
    moves: dict[int, Array] = field(default_factory=dict)  # of those that are heavy

    def slope(self, place: int = 0) -> Array:
        return self.fitted.slope(self.penalties[place])

    def only(self, place: int) -> Model:
        """Keep one of the penalties."""
        moves = {code: move[:, [place]] for code, move in self.moves.items()}
        return replace(self, penalties=self.penalties[[place]], moves=moves)

    def risks(self, rows: ArmRows) -> Array:
        intercept, slope = self.logistic or (0.0, np.zeros(rows.points.shape[1]))
        return expit(intercept + rows.points.scores(slope))

    def on(self, rows: ArmRows) -> Regression:
        """Return the regression as some rows see it."""
        points, weights = rows.points, getattr(rows, self.weighted_by)
        center = points.center + self.scatter.means[:-1] / np.where(
            points.scale, points.scale, 1
        )
        response = rows.y - self.scatter.means[-1]
        if self.logistic is not None:
            risks = self.risks(rows)
            weights, response = (
                weights * risks * (1 - risks),
                (rows.y - risks) / (risks * (1 - risks)),
            )
        shares = weights / self.scatter.mass
        return replace(
            self.fitted,
            centred=replace(points, center=center),
            shares=shares,
            response=response,
        )

    def residuals(self, rows: ArmRows) -> tuple[Regression, Array, Array]:
        """Return that regression, with residuals and leverages as (rows, penalties)."""
        fitted = self.on(rows)
        residuals, leverage = np.empty((2, len(rows.y), len(self.penalties)))
        for block in fitted.blocks(self.penalties):
            residuals[block], leverage[block] = fitted.along(self.penalties, block)
        if self.offset:
            residuals -= self.offset * (1 - leverage)
        return fitted, residuals, leverage

    def held_out(self, rows: ArmRows) -> tuple[Array, Array]:
        """Return the residuals, and those with each row or its cluster held out."""
        fitted, residuals, leverage = self.residuals(rows)
        spare = 1 - leverage
        if self.masses is not None:
            spare -= (self.masses[rows.cluster] - fitted.shares)[:, None]
        held, groups = residuals / np.maximum(spare, TINY_SPARE), Clusters(rows.cluster)
        for code, move in self.moves.items():
            if (own := groups.members(code)).size:
                held[own] = residuals[own] + fitted.scores_of(fitted.centred.take(own)) @ move
        if self.logistic is None:
            return residuals, held
        bends = (self.risks(rows) * (1 - self.risks(rows)))[:, None]
        return bends * residuals, bends * held


def model_of(arm: int, weighted_by: str, scatter: Scatter, scale: Array) -> Model:
    """Solve from the scatter of [z, y]. ``scale`` is 0 for a column that plays no part."""
    eigenvalues, axes = positive_spectrum(scatter.cov[:-1, :-1])
    none = np.empty(0)
    nowhere = Points(np.empty((0, len(scale))), 0 * scale, scale)
    fitted = Regression(nowhere, none, none, eigenvalues, axes, scatter.cov[-1, :-1] @ axes)
    return Model(arm, weighted_by, scatter, fitted, none)


def scatter_of(rows: ArmRows, weights: Array) -> Scatter:
    """Return the scatter of [z, y]."""
    points, mass = rows.points, float(weights.sum())
    width = points.shape[1] + 1
    if not mass:
        return Scatter(0.0, np.zeros(width), np.zeros((width, width)))
    centred, mean = points.centred(weights / mass), weights @ rows.y / mass
    products, deviations = np.empty((width, width)), rows.y - mean
    products[:-1, :-1] = centred.gram(weights)
    products[-1] = products[:, -1] = np.append(
        centred.total(weights * deviations), weights @ deviations**2
    )
    return Scatter(
        mass, np.append((centred.center - points.center) * points.scale, mean), products
    )


def with_clusters(models: list[Model], coordinates: Coordinates, passes: Passes) -> list[Model]:
    """Find in two passes what holding out each cluster does to each model."""
    if not (models and coordinates.builder.counts.clusters):
        return models
    sums = passes(partial(_cluster_sizes, coordinates, models))
    heavy = [np.flatnonzero(sums[j][1] > LIGHT_CLUSTER).tolist() for j in range(len(models))]
    grams = passes(partial(_cluster_grams, coordinates, models, heavy)) if any(heavy) else {}
    found = []
    for j, model in enumerate(models):
        bends = model.fitted.bends(model.penalties)
        moves = {
            c: slope_change_from_sums(grams[j, c, "gram"], grams[j, c, "pulls"], bends)
            for c in heavy[j]
        }
        found.append(replace(model, masses=sums[j][0], moves=moves))
    return found


def _cluster_sizes(coordinates: Coordinates, models: list[Model], part: pd.DataFrame) -> Sums:
    arms, count, sums = coordinates(part), len(coordinates.builder.counts.clusters), {}
    for j, model in enumerate(models):
        if rows := arms.get(model.arm):
            fitted, _, leverage = model.only(0).residuals(rows)
            sums[j] = np.array(
                [np.bincount(rows.cluster, v, count) for v in (fitted.shares, leverage[:, 0])]
            )
    return sums


def _cluster_grams(
    coordinates: Coordinates, models: list[Model], heavy: list[list[int]], part: pd.DataFrame
) -> Sums:
    arms, sums = coordinates(part), dict[Any, Array]()
    for j, model in enumerate(models):
        if not (heavy[j] and (rows := arms.get(model.arm))):
            continue
        (fitted, residuals, _), groups = model.residuals(rows), Clusters(rows.cluster)
        for code in heavy[j]:
            if (own := groups.members(code)).size:
                scores = fitted.scores_of(fitted.centred.take(own))
                weighted = scores.T * fitted.shares[own]
                sums[j, code, "gram"], sums[j, code, "pulls"] = (
                    weighted @ scores,
                    weighted @ residuals[own],
                )
    return sums
