"""The checked arrays that the design stage hands to all later stages.

Rows are sorted by arm and matrices are column-major, so an arm is a slice that BLAS
reads in place. No later stage needs a second copy of the basis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array
Matrix: TypeAlias = Any  # an Array, or a `SparseBasis` with the same interface


def take_rows(matrix: Matrix, rows: Rows) -> Matrix:
    """Pick rows of a column-major matrix, and keep it column-major."""
    if isinstance(rows, slice) or not isinstance(matrix, np.ndarray):
        return matrix[rows]
    if len(rows) < 500 or matrix.strides[0] != matrix.itemsize:
        return np.asfortranarray(matrix[rows])
    # An arm's view is contiguous only within each column.
    picked = np.empty((len(rows), matrix.shape[1]), matrix.dtype, order="F")
    for column, out in zip(matrix.T, picked.T, strict=True):
        column.take(rows, out=out, mode="wrap")
    return picked


def is_binary(column: Array) -> bool:
    """Tell whether a column has at most two values."""
    for part in column[:50], column:  # The first rows rule out most columns quickly.
        if not ((part == part.min()) | (part == part.max())).all():
            return False
    return True


def arm_slices(sizes: Any) -> tuple[slice, ...]:
    """Return the slice of each arm, given the arms' row counts."""
    edges = [0, *accumulate(map(int, sizes))]
    return tuple(slice(start, stop) for start, stop in pairwise(edges))


def pick(values: Array | None, rows: Rows) -> Array | None:
    """Pick rows of an array that may be absent."""
    return None if values is None else values[rows]


def _renumbered(codes: Array | None) -> Array | None:
    return None if codes is None else np.unique(codes, return_inverse=True)[1]


def numbered_like(sample_codes: Array, target_codes: Array) -> Array:
    """Renumber a target's codes to match the sample's, once those are numbered from 0.

    Codes that the sample lacks get the numbers after the sample's.
    """
    if not len(target_codes):
        return np.empty(0, np.intp)
    size = len(sample_codes)
    values, codes = np.unique(np.append(sample_codes, target_codes), return_inverse=True)
    in_sample = np.zeros(len(values), bool)
    in_sample[codes[:size]] = True
    sample_numbers = in_sample.cumsum() - 1
    other_numbers = in_sample.sum() + (~in_sample).cumsum() - 1
    return np.where(in_sample, sample_numbers, other_numbers)[codes[size:]]


def target_clusters(labels: Array | None) -> Array | None:
    """Number a target's clusters from 0. With only one, return None: rows are the units."""
    codes = _renumbered(labels)
    return codes if codes is not None and codes.any() else None


@dataclass(frozen=True, eq=False)
class ExternalTarget:
    """A target population given separately from the sample.

    Published means are stored as a population of one row, which has no sampling error.
    """

    basis: Matrix  # (m, K)
    sample_weight: Array  # (m,) sampling weights
    stratum: Array | None = None
    means_only: bool = False
    cluster: Array | None = None  # (m,) cluster codes, separate from the sample's
    exact: bool = False  # it has no sampling error
    # If its rows come from the sample's frame, these are their codes in each of `Sample.units`.
    shared: tuple[Array, ...] = ()

    def take(self, rows: Rows) -> ExternalTarget:
        """Return one stratum's rows as a population without strata."""
        return ExternalTarget(
            take_rows(self.basis, rows),
            self.sample_weight[rows],
            cluster=target_clusters(pick(self.cluster, rows)),
            exact=self.exact,
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """Sampling units drawn within strata. Units that have no row in use still count."""

    unit: Array  # (n,) each row's sampling unit, as a position in `stratum`
    stratum: Array  # (units,) each unit's stratum
    fractions: Array  # (strata,) the share of the units that was sampled
    lonely: str = "error"  # the rule for a stratum of one unit

    @property
    def df(self) -> int:
        return len(self.stratum) - len(self.fractions)


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of one analysis."""

    basis: Matrix  # (n, K)
    arms: tuple[slice, ...]
    arm_names: tuple[str, ...]  # for messages
    sample_weight: Array  # (n,) positive sampling weights with mean 1
    outcome: Array | None = None
    cluster: Array | None = None  # (n,) codes from 0 to G - 1
    stratum: Array | None = None  # (n,) codes into stratum_names
    stratum_names: tuple[str, ...] = ()
    subgroup: Array | None = None  # (n,) True for the rows of the target subgroup
    external: ExternalTarget | None = None
    crossed: Array | None = None  # (n,) for two-way clusters, the one with more clusters
    survey: Survey | None = None
    tilt: Array | None = None  # (n,) times `sample_weight`, gives the ATO's population
    emphasis: Array | None = None  # (K,) multiplies the columns in the diagonal metric
    base_weight: Array | None = None  # (n,) positive `base_weight=`
    in_target: Array | None = None  # (n,) each row's weight in a target from the same frame
    # If True, the sample has one arm, but its estimates are still of potential outcomes.
    counterfactual: bool = False

    @property
    def units(self) -> tuple[Array, ...]:
        """Each row's independent unit: its PSU, its one or two clusters, or itself."""
        if self.survey is not None:
            return (self.survey.unit,)
        clusters = tuple(codes for codes in (self.cluster, self.crossed) if codes is not None)
        return clusters or (np.arange(len(self.sample_weight)),)

    def clustered_by(self, codes: Array) -> Sample:
        """Return the sample under one clustering, given on its rows and then on shared ones."""
        external = self.external
        size = len(self.sample_weight)
        if external is not None and external.shared:
            external = replace(external, shared=(codes[size:],))
        return replace(self, cluster=codes[:size], crossed=None, external=external)

    def all_units(self) -> tuple[Array, ...]:
        """Return `units`, followed by those of a target from the same frame."""
        if self.external is None or not self.external.shared:
            return self.units
        return tuple(map(np.concatenate, zip(self.units, self.external.shared, strict=True)))

    def cluster_in_target(self) -> Array | None:
        """Return the clusters of the target's rows. Those of the sample keep their codes."""
        if self.external is None:
            return self.cluster
        if self.external.shared and self.cluster is not None:
            return numbered_like(self.units[0], self.external.shared[0])
        return self.external.cluster

    def with_basis(self, change: Callable[[Matrix], Matrix]) -> Sample:
        """Return the sample with ``change`` applied to its basis and an external target's."""
        external = self.external and replace(self.external, basis=change(self.external.basis))
        return replace(self, basis=change(self.basis), external=external)

    def stratum_rows(self, code: int) -> tuple[Array, Rows]:
        """Return a stratum's positions in the sample and in the external target."""
        rows = np.flatnonzero(self.stratum == code)
        if self.external is None:
            return rows, slice(None)
        return rows, np.flatnonzero(self.external.stratum == code)

    def within(self, code: int) -> Sample:
        """Return one stratum as a sample of its own."""
        rows, external_rows = self.stratum_rows(code)
        ends = np.searchsorted(rows, [arm.stop for arm in self.arms])
        where = self.stratum_names[code]
        external = self.external
        if external is not None:
            shared = []
            for sample_units, target_units in zip(self.units, external.shared, strict=False):
                codes = target_units[external_rows]
                if not self.survey:  # A survey's units keep their numbers in every stratum.
                    codes = numbered_like(sample_units[rows], codes)
                shared.append(codes)
            external = replace(external.take(external_rows), shared=tuple(shared))
        return replace(
            self,
            basis=take_rows(self.basis, rows),
            arms=arm_slices(np.diff(ends, prepend=0)),
            arm_names=tuple(f"{name} where {where}" for name in self.arm_names),
            sample_weight=self.sample_weight[rows] / self.sample_weight[rows].mean(),
            outcome=pick(self.outcome, rows),
            cluster=_renumbered(pick(self.cluster, rows)),
            crossed=_renumbered(pick(self.crossed, rows)),
            survey=self.survey and replace(self.survey, unit=self.survey.unit[rows]),
            stratum=None,
            stratum_names=(),
            subgroup=pick(self.subgroup, rows),
            base_weight=pick(self.base_weight, rows),
            in_target=pick(self.in_target, rows),
            external=external,
        )
