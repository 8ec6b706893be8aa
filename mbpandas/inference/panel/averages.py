"""Averages of cells, each weighted by its cohort's size. Those sizes are estimated too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.inference.panel.cells import GroupTimeEffects
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class CellAverages:
    """Each value is Σ m n ATT / Σ m n, over cells of size n."""

    cells: GroupTimeEffects
    masks: Array  # (values, cells) m

    def _shares(self, sizes: Array) -> Array:
        return self.masks * sizes / (self.masks @ sizes)[:, None]

    def refitted(self, counts: Array) -> Array:
        effects, sizes = self.cells.refitted(counts)
        return self._shares(sizes) @ effects

    def statistic(self) -> Statistic:
        cells, found = self.cells, self.cells.influences
        shares = self._shares(cells.sizes)
        values, influence = shares @ found.values, shares @ found.terms
        by_size = shares / cells.sizes * (found.values - values[:, None])
        # A lone cohort's distance from the average is mostly noise, which is borrowed already.
        fixed = (cells.lone & (found.borrowed is not None)) | (cells.cov_type == "conditional")
        for j in np.flatnonzero(~fixed):
            units, slopes = cells.treated[j], by_size[:, cells.blocks[j].cells].sum(axis=1)
            influence[:, units] += np.outer(slopes, cells.units.sample_weight[units])
        return Statistic(
            values,
            influence,
            influence[:, :0],
            None if found.bias is None else shares @ found.bias,
            found.dof and found.dof.mapped(shares),
            outside=None if found.borrowed is None else shares @ found.borrowed,
        )
