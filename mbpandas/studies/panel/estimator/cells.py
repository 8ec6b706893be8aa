"""The effect of each cohort in each period, with each unit's influence on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mbpandas.inference.augmentation.ridge import regress_arm
from mbpandas.inference.bootstrap.replicates import refitted_means
from mbpandas.inference.response import Response
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.covariance import second_moments
from mbpandas.inference.variance.degrees_of_freedom import RootParts
from mbpandas.inference.variance.means import estimate_means
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, Sample, pick
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.strata import Stratum, Weighting


@dataclass(frozen=True, eq=False)
class ComparisonCells:
    """A block of cells that share one comparison, which is a stratum of the weighting."""

    cohort: int
    cells: slice
    units: Array  # the comparison units, and then the treated ones
    changes: Array  # (cells, units) in the outcome since the base period


@dataclass(frozen=True, eq=False)
class CellEstimates:
    """The cells' effects, with all that the variance of an average of them needs."""

    effects: Array  # (cells,)
    influence: Array  # (cells, units)
    # Only the default interval has the fields below.
    bias: Array | None = None
    dof: RootParts | None = None
    borrowed: Array | None = None  # (cells, k) a root of the covariance lent to lone cohorts


@dataclass(frozen=True, eq=False)
class GroupTimeEffects:
    """All cells of a panel. A cell is one cohort in one period."""

    weighting: Weighting
    blocks: list[ComparisonCells]
    units: Sample  # a row for each unit, with its sampling weight and any coarser cluster
    augment: bool
    cov_type: str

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
    def estimates(self) -> CellEstimates:
        effects = np.zeros(self.cell_count)
        bias = np.zeros(self.cell_count)
        influence = np.zeros((self.cell_count, len(self.units.sample_weight)))
        inverse_df = np.zeros((self.cell_count, 2))  # of the comparison units, and the treated
        for block, stratum in self.blocks_with_strata:
            sample = self._block_sample(block, stratum.weighting.plain)
            for cell, change in enumerate(block.changes, block.cells.start):
                response = Response(change, self.augment)
                means = estimate_means(stratum.weighting, sample, response, self.cov_type)
                effects[cell] = means.values[1] - means.values[0]
                influence[cell, block.units] = means.influence[1] - means.influence[0]
                if means.bias is not None and means.dof is not None:
                    bias[cell] = means.bias[1] - means.bias[0]
                    inverse_df[cell] = means.dof.inverse_df.diagonal()[:2]
        if self.cov_type in POWERS:
            return CellEstimates(effects, influence)
        borrowed_roots, lender_counts = self._borrowed_covariances()
        dof = self._degrees_of_freedom(
            influence, inverse_df, bias, borrowed_roots, lender_counts
        )
        borrowed = np.hstack(borrowed_roots) if borrowed_roots else None
        return CellEstimates(effects, influence, bias, dof, borrowed)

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

    def _borrowed_covariances(self) -> tuple[list[Array], list[int]]:
        """Take the variance of a lone unit or cluster to be that of its comparison units.

        Return the root of each lone cohort's covariance, and how many clusters lent to it.
        """
        roots = []
        lender_counts = []
        codes = self.cluster_codes
        for blocks in self._blocks_by_cohort():
            lone_blocks = [j for j in blocks if self.is_lone[j]]
            if not lone_blocks:
                continue
            influences = []
            for j in lone_blocks:
                block = self.blocks[j]
                problem = self.weighting.strata[j].weighting.plain
                controls = block.units[problem.arms[0]]
                shares = problem.shares(0)
                cluster_shares = np.bincount(codes[controls], shares)
                cluster_count = int(np.count_nonzero(cluster_shares))
                # With this scale, the variance is the average of the clusters' squared means.
                scale = shares / cluster_shares[codes[controls]] / np.sqrt(cluster_count)
                for change in block.changes:
                    influence = np.zeros(len(codes))
                    influence[controls] = scale * _residuals(problem, change[problem.arms[0]])
                    influences.append(influence)
            roots.append(
                self._covariance_root(np.array(influences), self._cells_of(lone_blocks))
            )
            lender_counts.append(cluster_count)
        return roots, lender_counts

    def _degrees_of_freedom(
        self,
        influence: Array,
        cell_inverse_df: Array,
        bias: Array,
        borrowed_roots: list[Array],
        lender_counts: list[int],
    ) -> RootParts:
        """Split each cohort's variance into that of its comparison units and that of its own.

        The borrowed variances and the bias are further parts.
        """
        unit_count = influence.shape[1]
        control_roots = []
        treated_roots = []
        control_shares = []
        cohort_inverse_df = []
        for blocks in self._blocks_by_cohort():
            cells = self._cells_of(blocks)
            is_treated = np.zeros(unit_count, bool)
            squared_weights = np.zeros(unit_count)
            for j in blocks:
                weights = self.weighting.strata[j].weighting.weights
                is_treated[self.treated_units[j]] = True
                squared_weights[self.blocks[j].units] += weights**2
            control_roots.append(self._covariance_root(influence[cells] * ~is_treated, cells))
            treated_roots.append(self._covariance_root(influence[cells] * is_treated, cells))
            by_cluster = np.bincount(self.cluster_codes, squared_weights * ~is_treated)
            control_shares.append(by_cluster / np.linalg.norm(by_cluster))
            cohort_inverse_df.append(cell_inverse_df[cells].mean(axis=0))

        of_controls, of_treated = np.array(cohort_inverse_df).T
        of_borrowed = [1 / max(count - 1, 1) for count in lender_counts]
        inverse_df = np.diag([*of_controls, *of_treated, *of_borrowed, 0])
        # Cohorts that share comparison units have correlated estimates of their variance.
        scaled_shares = np.array(control_shares) * np.sqrt(of_controls)[:, None]
        cohort_count = len(of_controls)
        inverse_df[:cohort_count, :cohort_count] = scaled_shares @ scaled_shares.T

        roots = [*control_roots, *treated_roots, *borrowed_roots, bias[:, None]]
        width = max(root.shape[1] for root in roots)
        padded = [np.pad(root, ((0, 0), (0, width - root.shape[1]))) for root in roots]
        return RootParts(np.array(padded), inverse_df)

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


def _residuals(problem: Problem, change: Array) -> Array:
    """Return the comparison units' ridge residuals, corrected for their leverage."""
    ridge = regress_arm(problem, 0, change)
    penalties = constants.PENALTIES * (ridge.unit or 1.0)
    residuals, leverage = ridge.along(penalties, slice(None))
    variance_factors = np.maximum(1 - leverage, constants.RIDGE_FLOOR)
    leave_one_out_errors = ridge.shares @ (residuals / variance_factors) ** 2
    best = leave_one_out_errors.argmin()
    return residuals[:, best] / np.sqrt(variance_factors[:, best])
