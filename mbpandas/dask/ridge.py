"""Ridge regressions that are solved from sums, and then applied to a partition's rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mbpandas.dask.passes import Scatter
from mbpandas.inference.arm import ArmRows
from mbpandas.inference.augmentation.ridge import Regression
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points, positive_spectrum


@dataclass(frozen=True, eq=False)
class SummedRegression(Regression):
    """A regression that has no rows until `on` gives it a partition's."""

    scatter: Scatter  # of [z, y]
    row_weights: Callable[[ArmRows], Array]

    @property
    def variance(self) -> float:
        return float(self.scatter.cov[-1, -1])

    def on(self, rows: ArmRows) -> SummedRegression:
        return replace(
            self,
            centred=replace(self.centred, values=rows.points.values),
            shares=self.row_weights(rows) / self.scatter.mass,
            response=rows.y - self.scatter.means[-1],
        )

    def approximate_leverage(self, penalty: float, coefficients: Array) -> Array:
        """Return exact leverages, since one partition cannot tell which rows are light."""
        return self.leverage(penalty)


def summed_regression(
    scatter: Scatter, layout: Points, row_weights: Callable[[ArmRows], Array]
) -> SummedRegression:
    """Solve from the scatter of [z, y]. ``layout`` gives z's centre and scale."""
    eigenvalues, axes = positive_spectrum(scatter.cov[:-1, :-1])
    no_rows = np.empty(0)
    center = layout.center + scatter.means[:-1] / np.where(layout.scale, layout.scale, 1)
    centred = Points(np.empty((0, len(center))), center, layout.scale)
    moments = scatter.cov[-1, :-1] @ axes
    return SummedRegression(
        centred, no_rows, no_rows, eigenvalues, axes, moments, scatter, row_weights
    )


def scatter_of(rows: ArmRows, weights: Array) -> Scatter:
    """Return the scatter of [z, y]."""
    points = rows.points
    mass = float(weights.sum())
    width = points.shape[1] + 1
    if not mass:
        return Scatter(0.0, np.zeros(width), np.zeros((width, width)))
    centred = points.centred(weights / mass)
    mean = weights @ rows.y / mass
    products = np.empty((width, width))
    deviations = rows.y - mean
    products[:-1, :-1] = centred.gram(weights)
    products[-1] = products[:, -1] = np.append(
        centred.total(weights * deviations), weights @ deviations**2
    )
    return Scatter(
        mass, np.append((centred.center - points.center) * points.scale, mean), products
    )
