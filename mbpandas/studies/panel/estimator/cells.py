"""The effect of each cohort in each period, with each unit's influence on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mbpandas.inference.bootstrap.replicates import refitted_means
from mbpandas.inference.response import Response
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.inference.variance.degrees_of_freedom import RootParts
from mbpandas.inference.variance.means import estimate_means
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.studies.panel.estimator.small_cohorts import (
    PooledVariance,
    SmallCohort,
    cluster_residuals,
    own_weight,
    pooled_variance,
)
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, Sample, pick
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.strata import Stratum, Weighting


@dataclass(frozen=True, eq=False)
class ComparisonCells:
    """A block of cells that share one comparison, which is a stratum of the weighting."""

    cohort: int
    cells: slice
    units: Array  # the comparison units, and then the treated ones
    changes: Array  # (cells, units) in the outcome since the base period
    periods: Array  # (cells,) their places among the panel's periods
    is_treated: Array  # (cells,)
    is_placebo: Array  # (cells,)


@dataclass(frozen=True, eq=False)
class CellEstimates:
    """The cells' effects, with all that the variance of an average of them needs."""

    effects: Array  # (cells,)
    influence: Array  # (cells, units)
    # Only the default interval has the fields below.
    bias: Array | None = None
    dof: RootParts | None = None
    pooled: PooledVariance | None = None  # of the small cohorts, if there are any


@dataclass(frozen=True, eq=False)
class GroupTimeEffects:
    """All cells of a panel. A cell is one cohort in one period."""

    weighting: Weighting
    blocks: list[ComparisonCells]
    units: Sample  # a row for each unit, with its sampling weight and any coarser cluster
    augment: bool
    cov_type: str

    @cached_property
    def with_plain_sandwich(self) -> GroupTimeEffects:
        return replace(self, cov_type="HC0")

    @property
    def blocks_with_strata(self) -> list[tuple[ComparisonCells, Stratum]]:
        return list(zip(self.blocks, self.weighting.strata, strict=True))

    @property
    def cell_count(self) -> int:
        return self.blocks[-1].cells.stop

    @property
    def cluster_codes(self) -> Array:
        """Each unit's cluster. Without coarser clusters, each unit is its own."""
        return self.units.units[0]

    @cached_property
    def cluster_count(self) -> int:
        """The number of clusters that are in some comparison."""
        units = np.concatenate([block.units for block in self.blocks])
        return int(np.count_nonzero(np.bincount(self.cluster_codes[units])))

    def per_cell(self, block_values: ArrayLike) -> Array:
        """Repeat each block's value for all its cells."""
        return np.repeat(block_values, [len(block.changes) for block in self.blocks])

    @cached_property
    def treated_units(self) -> list[Array]:
        """Each block's treated units."""
        return [
            block.units[stratum.weighting.plain.arms[1]]
            for block, stratum in self.blocks_with_strata
        ]

    @cached_property
    def sizes(self) -> Array:
        """The total sampling weight of each cell's treated units."""
        sample_weight = self.units.sample_weight
        return self.per_cell([sample_weight[units].sum() for units in self.treated_units])

    @cached_property
    def is_lone(self) -> Array:
        """A mask of the blocks that have only one treated unit, or one treated cluster."""
        codes = self.cluster_codes
        return np.array([np.ptp(codes[units]) == 0 for units in self.treated_units])

    @cached_property
    def own_weights(self) -> Array:
        """For each block, how far its treated side has its own variance and not the pooled."""
        if self.cov_type in POWERS:
            return np.ones(len(self.blocks))
        weights = []
        for block, stratum in self.blocks_with_strata:
            controls, treated = self._cluster_sizes(block, stratum)
            weights.append(own_weight(treated / treated.sum(), controls / controls.sum()))
        return np.array(weights)

    def _cluster_sizes(self, block: ComparisonCells, stratum: Stratum) -> list[Array]:
        """Return each cluster's sampling weight among the comparison units, and the treated."""
        codes = self.cluster_codes
        by_arm = [block.units[rows] for rows in stratum.weighting.plain.arms]
        sample_weight = self.units.sample_weight
        return [
            np.bincount(codes[units], sample_weight[units], codes.max() + 1) for units in by_arm
        ]

    @cached_property
    def estimates(self) -> CellEstimates:
        effects = np.zeros(self.cell_count)
        bias = np.zeros(self.cell_count)
        influence = np.zeros((self.cell_count, len(self.units.sample_weight)))
        inverse_df = np.zeros((self.cell_count, 2))  # of the comparison units, and the treated
        for block, stratum in self.blocks_with_strata:
            sample = self._block_sample(block, stratum.weighting.plain)
            for cell, change in enumerate(block.changes, block.cells.start):
                response = Response(change, self.augment)
                # Small cohorts are pooled below, over periods and cohorts.
                means = estimate_means(
                    stratum.weighting, sample, response, self.cov_type, pooled_for=None
                )
                effects[cell] = means.values[1] - means.values[0]
                influence[cell, block.units] = means.influence[1] - means.influence[0]
                if means.bias is not None and means.dof is not None:
                    bias[cell] = means.bias[1] - means.bias[0]
                    inverse_df[cell] = means.dof.inverse_df.diagonal()[:2]
        if self.cov_type in POWERS:
            return CellEstimates(effects, influence)
        for block, units, weight in zip(
            self.blocks, self.treated_units, self.own_weights, strict=True
        ):
            if weight < 1:
                influence[block.cells, units] *= np.sqrt(weight)
        small_cohorts = [
            self._small_cohort(blocks)
            for blocks in self._blocks_by_cohort()
            if self.own_weights[blocks].min() < 1
        ]
        pooled = pooled_variance(small_cohorts) if small_cohorts else None
        dof = self._degrees_of_freedom(influence, inverse_df, bias, pooled)
        return CellEstimates(effects, influence, bias, dof, pooled)

    def _block_sample(self, block: ComparisonCells, problem: Problem) -> Sample:
        """Return a block's units as a sample, with their clusters numbered from 0."""
        codes = pick(self.units.cluster, block.units)
        if codes is not None:
            codes = np.unique(codes, return_inverse=True)[1]
        return Sample(
            problem.features,
            problem.arms,
            problem.arm_names,
            problem.sample_weight,
            cluster=codes,
        )

    def _blocks_by_cohort(self) -> list[list[int]]:
        cohorts = np.array([block.cohort for block in self.blocks])
        return [np.flatnonzero(cohorts == cohort).tolist() for cohort in np.unique(cohorts)]

    def _covariance_root(self, influence: Array, cells: Array) -> Array:
        """Return R such that RR' is the covariance of some cells, and 0 for the others."""
        eigenvalues, eigenvectors = np.linalg.eigh(
            second_moments(influence, self.units.cluster)
        )
        root = np.zeros((self.cell_count, len(cells)))
        root[cells] = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
        return root

    def _cells_of(self, blocks: list[int]) -> Array:
        is_chosen = np.isin(np.arange(len(self.blocks)), blocks)
        return np.flatnonzero(self.per_cell(is_chosen))

    def _small_cohort(self, positions: list[int]) -> SmallCohort:
        """Gather the blocks of one cohort, with its cells in the order of their periods."""
        codes = self.cluster_codes
        blocks = [self.blocks[j] for j in positions]
        controls, treated, sizes = [], [], []
        for j, block in zip(positions, blocks, strict=True):
            stratum = self.weighting.strata[j]
            adjusts = self.augment or METHODS[stratum.weighting.settings.method].adjusts
            residuals = cluster_residuals(
                stratum.weighting.plain,
                block.changes,
                codes[block.units],
                codes.max() + 1,
                adjusts,
            )
            controls.append(residuals[0])
            treated.append(residuals[1])
            sizes += [self._cluster_sizes(block, stratum)[1]] * len(block.changes)
        order = np.argsort(np.concatenate([block.periods for block in blocks]))
        present = np.flatnonzero(np.any(sizes, axis=0))
        return SmallCohort(
            self._cells_of(positions)[order],
            np.concatenate([block.is_treated for block in blocks])[order],
            np.concatenate([block.is_placebo for block in blocks])[order],
            present,
            np.array(sizes)[np.ix_(order, present)],
            np.vstack(treated)[np.ix_(order, present)],
            np.vstack(controls)[order],
        )

    def pooled_roots(self, pooled: PooledVariance | None, cell_weights: Array) -> list[Array]:
        """Return the roots of the pooled covariance on all cells, which count so much."""
        roots = []
        for cells, root in pooled.roots if pooled else ():
            roots.append(np.zeros((self.cell_count, root.shape[1])))
            roots[-1][cells] = np.sqrt(cell_weights[cells, None]) * root
        return roots

    def _degrees_of_freedom(
        self,
        influence: Array,
        cell_inverse_df: Array,
        bias: Array,
        pooled: PooledVariance | None,
    ) -> RootParts:
        """Split each cohort's variance into that of its comparison units and that of its own.

        The pooled variances and the bias are further parts.
        """
        unit_count = influence.shape[1]
        control_roots = []
        treated_roots = []
        control_shares = []
        of_controls = []
        of_treated = []
        for blocks in self._blocks_by_cohort():
            cells = self._cells_of(blocks)
            is_treated = np.zeros(unit_count, bool)
            squared_weights = np.zeros(unit_count)
            for j in blocks:
                weights = self.weighting.strata[j].weighting.weights
                is_treated[self.treated_units[j]] = True
                squared_weights[self.blocks[j].units] += weights**2
            control_roots.append(self._covariance_root(influence[cells] * ~is_treated, cells))
            if self.own_weights[blocks].any():
                treated_roots.append(
                    self._covariance_root(influence[cells] * is_treated, cells)
                )
                of_treated.append(cell_inverse_df[cells, 1].mean())
            by_cluster = np.bincount(self.cluster_codes, squared_weights * ~is_treated)
            control_shares.append(by_cluster / np.linalg.norm(by_cluster))
            of_controls.append(cell_inverse_df[cells, 0].mean())

        pooled_roots = self.pooled_roots(pooled, self.per_cell(1 - self.own_weights))
        inverse_df = np.diag([*of_controls, *of_treated, *[0] * len(pooled_roots), 0])
        # Cohorts that share comparison units have correlated estimates of their variance.
        scaled_shares = np.array(control_shares) * np.sqrt(of_controls)[:, None]
        cohort_count = len(of_controls)
        inverse_df[:cohort_count, :cohort_count] = scaled_shares @ scaled_shares.T
        if pooled:
            parts = slice(-1 - len(pooled_roots), -1)
            inverse_df[parts, parts] = pooled.inverse_df
            inverse_df[parts, :cohort_count] = pooled.shared_inverse_df
            inverse_df[:cohort_count, parts] = pooled.shared_inverse_df

        roots = [*control_roots, *treated_roots, *pooled_roots, bias[:, None]]
        width = max(root.shape[1] for root in roots)
        padded = [np.pad(root, ((0, 0), (0, width - root.shape[1]))) for root in roots]
        return RootParts(np.array(padded), inverse_df, most=max(self.cluster_count - 1, 1))

    def refitted(self, counts: Array) -> tuple[Array, Array]:
        """Return the cells' effects and sizes, for a bootstrap's counts of the stacked rows."""
        effects = []
        sizes = []
        for j, (block, stratum) in enumerate(self.blocks_with_strata):
            drawn = counts[stratum.rows]
            responses = [Response(change, self.augment) for change in block.changes]
            means = refitted_means(stratum.weighting, responses, drawn, drawn)
            effects.append(means[:, 1] - means[:, 0])
            sample_weight = self.units.sample_weight[self.treated_units[j]]
            if self.is_lone[j]:
                sizes.append(sample_weight.sum())
            else:
                sizes.append(sample_weight @ drawn[-len(sample_weight) :])
        return np.concatenate(effects), self.per_cell(sizes)
