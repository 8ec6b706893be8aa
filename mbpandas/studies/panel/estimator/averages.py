"""Averages of cells, each weighted by its cohort's size. Those sizes are estimated too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.variance.covariance import Statistic
from mbpandas.studies.panel.estimator.cells import GroupTimeEffects
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class CellAverages:
    """Averages of the cells' effects. A cell's weight is its multiplier times its size."""

    cells: GroupTimeEffects
    multipliers: Array  # (averages, cells) 0 for a cell that an average leaves out

    def _shares(self, sizes: Array) -> Array:
        return self.multipliers * sizes / (self.multipliers @ sizes)[:, None]

    def refitted(self, counts: Array) -> Array:
        effects, sizes = self.cells.refitted(counts)
        return self._shares(sizes) @ effects

    def statistic(self) -> Statistic:
        estimates = self.cells.estimates
        shares = self._shares(self.cells.sizes)
        averages = shares @ estimates.effects
        influence = shares @ estimates.influence
        if self.cells.cov_type != "conditional":
            self._add_influence_of_sizes(influence, shares, averages)
        return Statistic(
            averages,
            influence,
            influence[:, :0],
            None if estimates.bias is None else shares @ estimates.bias,
            None if estimates.dof is None else estimates.dof.mapped(shares),
            outside=None if estimates.borrowed is None else shares @ estimates.borrowed,
        )

    def _add_influence_of_sizes(self, influence: Array, shares: Array, averages: Array) -> None:
        """Allow for the cohorts' sizes, which weight the averages, being estimated too."""
        cells = self.cells
        estimates = cells.estimates
        slopes = shares / cells.sizes * (estimates.effects - averages[:, None])
        for block, units, is_lone in zip(
            cells.blocks, cells.treated_units, cells.is_lone, strict=True
        ):
            # A lone cohort differs from the average mostly by noise, which the borrowed
            # variance already counts.
            if is_lone and estimates.borrowed is not None:
                continue
            block_slopes = slopes[:, block.cells].sum(axis=1)
            influence[:, units] += np.outer(block_slopes, cells.units.sample_weight[units])
