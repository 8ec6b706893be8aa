"""The effect of each cohort in each period, with each unit's influence on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mbpandas.inference.augmentation.ridge import regress_arm
from mbpandas.inference.bootstrap.replicates import refitted_means
from mbpandas.inference.response import Response
from mbpandas.inference.variance import constants
from mbpandas.inference.variance.covariance import Statistic, second_moments
from mbpandas.inference.variance.degrees_of_freedom import RootParts
from mbpandas.inference.variance.means import estimate_means
from mbpandas.inference.variance.sandwich import POWERS
from mbpandas.utils.memo import cached_property
from mbpandas.utils.sample import Array, Sample, pick
from mbpandas.weighting.problem import Problem
from mbpandas.weighting.strata import Stratum, Weighting


@dataclass(frozen=True, eq=False)
class ComparisonCells:
    """The cells that share one comparison, which is a stratum of the weighting."""

    cohort: int
    cells: slice
    units: Array  # the comparison units, and then the treated ones
    changes: Array  # (cells, units) in the outcome since the base period


@dataclass(frozen=True, eq=False)
class Influences:
    """What the variance of any average of the cells needs."""

    values: Array  # (cells,)
    terms: Array  # (cells, units)
    bias: Array | None  # these three belong to the default interval
    dof: RootParts | None
    borrowed: Array | None  # (cells, k) stands in for the noise of lone cohorts


@dataclass(frozen=True, eq=False)
class GroupTimeEffects:
    """All cells of a panel."""

    weighting: Weighting
    blocks: list[ComparisonCells]
    units: Sample  # a row for each unit, with its sampling weight and any coarser cluster
    augment: bool
    cov_type: str

    @property
    def parts(self) -> list[tuple[ComparisonCells, Stratum]]:
        return list(zip(self.blocks, self.weighting.strata, strict=True))

    def per_cell(self, values: ArrayLike) -> Array:
        """Give the cells the values of their blocks."""
        return np.repeat(values, [len(block.changes) for block in self.blocks])

    @cached_property
    def treated(self) -> list[Array]:
        """Each block's treated units."""
        return [block.units[part.weighting.plain.arms[1]] for block, part in self.parts]

    @cached_property
    def sizes(self) -> Array:
        """Each cell's treated units, under their sampling weights."""
        return self.per_cell([self.units.sample_weight[units].sum() for units in self.treated])

    @cached_property
    def lone(self) -> Array:
        """Marks the blocks whose treated are one unit, or one cluster."""
        codes = self.units.units[0]
        return np.array([np.ptp(codes[units]) == 0 for units in self.treated])

    @cached_property
    def influences(self) -> Influences:
        count = self.blocks[-1].cells.stop
        values, bias = np.zeros((2, count))
        terms, rough = np.zeros((count, len(self.units.sample_weight))), np.zeros((count, 2))
        for block, part in self.parts:
            plain, codes = part.weighting.plain, pick(self.units.cluster, block.units)
            codes = None if codes is None else np.unique(codes, return_inverse=True)[1]
            sample = Sample(
                plain.features, plain.arms, plain.arm_names, plain.sample_weight, cluster=codes
            )
            for cell, change in enumerate(block.changes, block.cells.start):
                response = Response(change, self.augment)
                found = estimate_means(part.weighting, sample, response, self.cov_type)
                values[cell] = found.values[1] - found.values[0]
                terms[cell, block.units] = found.influence[1] - found.influence[0]
                if found.bias is not None and found.dof is not None:
                    bias[cell] = found.bias[1] - found.bias[0]
                    rough[cell] = found.dof.inverse_df.diagonal()[:2]
        if self.cov_type in POWERS:
            return Influences(values, terms, None, None, None)
        borrowed, counts = self._borrowed()
        dof = self._dof(terms, rough, bias, borrowed, counts)
        return Influences(values, terms, bias, dof, np.hstack(borrowed) if borrowed else None)

    def _by_cohort(self) -> list[list[int]]:
        cohorts = np.array([block.cohort for block in self.blocks])
        return [np.flatnonzero(cohorts == own).tolist() for own in np.unique(cohorts)]

    def _root(self, terms: Array, cells: Array) -> Array:
        """Return R, with RR' the covariance of some cells' terms, and zeros for other cells."""
        eigenvalues, axes = np.linalg.eigh(second_moments(terms, self.units.cluster))
        root = np.zeros((self.blocks[-1].cells.stop, len(cells)))
        root[cells] = axes * np.sqrt(np.maximum(eigenvalues, 0))
        return root

    def _cells_of(self, blocks: list[int]) -> Array:
        return np.flatnonzero(self.per_cell(np.isin(np.arange(len(self.blocks)), blocks)))

    def _borrowed(self) -> tuple[list[Array], list[int]]:
        """Take the noise of a lone unit or cluster to be that of its comparison units.

        Return the root of each such cohort's covariance, and how many units it rests on.
        """
        roots, counts, codes = [], [], self.units.units[0]
        for blocks in self._by_cohort():
            if not (lone := [j for j in blocks if self.lone[j]]):
                continue
            rows = []
            for block, part in (self.parts[j] for j in lone):
                plain = part.weighting.plain
                controls = block.units[plain.arms[0]]
                totals = np.bincount(codes[controls], shares := plain.shares(0))
                scale = shares / totals[codes[controls]] / np.sqrt(np.count_nonzero(totals))
                for change in block.changes:
                    rows.append(np.zeros(len(codes)))
                    rows[-1][controls] = scale * _residuals(plain, change[plain.arms[0]])
            roots.append(self._root(np.array(rows), self._cells_of(lone)))
            counts.append(int(np.count_nonzero(totals)))
        return roots, counts

    def _dof(
        self, terms: Array, rough: Array, bias: Array, borrowed: list[Array], counts: list[int]
    ) -> RootParts:
        """Give each cohort two parts: its comparison units' variance, and its own units'."""
        controls, treated, shares, inverse = [], [], [], []
        for blocks in self._by_cohort():
            cells, own = self._cells_of(blocks), np.zeros(terms.shape[1], bool)
            squares = np.zeros(terms.shape[1])
            for j in blocks:
                block, part = self.parts[j]
                own[self.treated[j]] = True
                squares[block.units] += part.weighting.weights**2
            controls.append(self._root(terms[cells] * ~own, cells))
            treated.append(self._root(terms[cells] * own, cells))
            sums = np.bincount(self.units.units[0], squares * ~own)
            shares.append(sums / np.linalg.norm(sums))
            inverse.append(rough[cells].mean(axis=0))
        first, second = np.array(inverse).T
        parts = [*controls, *treated, *borrowed, bias[:, None]]
        matrix = np.diag([*first, *second, *(1 / max(n - 1, 1) for n in counts), 0])
        # Cohorts that lean on the same comparison units err together.
        scaled = np.array(shares) * np.sqrt(first)[:, None]
        matrix[: len(first), : len(first)] = scaled @ scaled.T
        width = max(part.shape[1] for part in parts)
        roots = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts]
        return RootParts(np.array(roots), matrix)

    def refitted(self, counts: Array) -> tuple[Array, Array]:
        """Return the cells' effects and sizes, for a bootstrap's counts of the stacked rows."""
        values, sizes = [], []
        for (block, part), units, lone in zip(self.parts, self.treated, self.lone, strict=True):
            drawn = counts[part.rows]
            responses = [Response(change, self.augment) for change in block.changes]
            means = refitted_means(part.weighting, responses, drawn, drawn)
            values.append(means[:, 1] - means[:, 0])
            base = self.units.sample_weight[units]
            sizes.append(base.sum() if lone else base @ drawn[-len(units) :])
        return np.concatenate(values), self.per_cell(sizes)


def _residuals(plain: Problem, change: Array) -> Array:
    """Return the comparison units' residuals, each with the variance of a new unit's."""
    fitted = regress_arm(plain, 0, change)
    penalties = constants.PENALTIES * (fitted.unit or 1.0)
    residuals, leverage = fitted.along(penalties, slice(None))
    spare = np.maximum(1 - leverage, constants.RIDGE_FLOOR)
    best = (fitted.shares @ (residuals / spare) ** 2).argmin()
    return residuals[:, best] / np.sqrt(spare[:, best])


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
