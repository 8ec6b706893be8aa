"""Averages of cells, each weighted by its cohort's size. Those sizes are estimated too."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.variance import constants
from mbpandas.inference.variance.covariance import Statistic
from mbpandas.studies.panel.estimator.cells import GroupTimeEffects
from mbpandas.studies.panel.estimator.small_cohorts import PooledVariance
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
        cells = self.cells
        estimates = cells.estimates
        shares = self._shares(cells.sizes)
        averages = shares @ estimates.effects
        influence = shares @ estimates.influence
        random_sizes = cells.cov_type != "conditional"
        if random_sizes:
            self._add_influence_of_sizes(influence, shares, averages)
        statistic = Statistic(averages, influence, influence[:, :0])
        if estimates.dof is None:
            return statistic
        dof = estimates.dof.mapped(shares)
        pooled_terms = None
        if estimates.pooled:
            pooled_terms = self.pooled_terms(1 - cells.own_weights)
            if random_sizes:
                between = self._between_small_cohorts(estimates.pooled, shares, averages)
                pooled_terms = np.hstack([pooled_terms, between])
                dof = dof.with_part(between, 1 / max(estimates.pooled.effect_df, 1))
        return replace(statistic, bias=shares @ estimates.bias, dof=dof, outside=pooled_terms)

    def pooled_terms(self, block_weights: Array) -> Array:
        """Return a root of the averages' pooled covariance, if each block counts so much."""
        cells = self.cells
        shares = self._shares(cells.sizes)
        roots = cells.pooled_roots(cells.estimates.pooled, cells.per_cell(block_weights))
        return np.hstack([shares[:, :0], *(shares @ root for root in roots)])

    def _add_influence_of_sizes(self, influence: Array, shares: Array, averages: Array) -> None:
        """Allow for the cohorts' sizes, which weight the averages, being estimated too."""
        cells = self.cells
        slopes = shares / cells.sizes * (cells.estimates.effects - averages[:, None])
        for block, units, own_weight in zip(
            cells.blocks, cells.treated_units, cells.own_weights, strict=True
        ):
            block_slopes = np.sqrt(own_weight) * slopes[:, block.cells].sum(axis=1)
            influence[:, units] += np.outer(block_slopes, cells.units.sample_weight[units])

    def _between_small_cohorts(
        self, pooled: PooledVariance, shares: Array, averages: Array
    ) -> Array:
        """Return the terms (averages, cohorts) for the small cohorts' sizes being estimated.

        A small cohort differs from the average mostly by noise, which is counted already. So
        only the differences beyond it are kept.
        """
        cells = self.cells
        pooled_weights = cells.per_cell(1 - cells.own_weights)
        deviations = shares * (cells.estimates.effects - averages[:, None])
        root_rows = {
            cell: row
            for group, root in pooled.roots
            for cell, row in zip(group, root, strict=True)
        }
        by_cohort = []
        for cohort in pooled.cohorts:
            cohort_shares = shares[:, cohort.cells]
            root = np.array([root_rows[cell] for cell in cohort.cells])
            squared_shares = (cohort.shares**2).sum(axis=1) * pooled_weights[cohort.cells]
            by_cohort.append(
                [
                    cohort_shares.sum(axis=1),
                    deviations[:, cohort.cells].sum(axis=1),
                    ((cohort_shares @ root) ** 2).sum(axis=1),
                    np.full(len(shares), squared_shares.mean()),
                ]
            )
        share, deviation, noise, concentration = np.transpose(by_cohort, (1, 2, 0))
        # These are HC2's weights, for the cohort's clusters taken together.
        weights = concentration / np.maximum(
            1 - share * concentration, constants.SANDWICH_FLOOR
        )
        expected = noise * (1 - 2 * share) + share**2 * noise.sum(axis=1, keepdims=True)
        observed = (weights * deviation**2).sum(axis=1)
        excess = np.maximum(observed - (weights * expected).sum(axis=1), 0)
        kept = np.divide(excess, observed, out=np.zeros(len(shares)), where=observed > 0)
        return deviation * np.sqrt(weights * np.minimum(kept, 1)[:, None])
