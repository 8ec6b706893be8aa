"""Satterthwaite's degrees of freedom, for any linear combination of some estimates.

A variance is a sum of parts: each arm's noise, and the target's. The weights say how each
part should be spread over the independent units. A part that depends on few units has few
degrees of freedom, and the errors of two parts that share their units are correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.inference.variance import constants
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom:
    """The parts of a covariance matrix, and how precisely each is estimated."""

    parts: Array  # (k, P, P)
    inverse_df: Array  # (k, k) with 1 / df on the diagonal
    most: float = np.inf

    @classmethod
    def fixed(cls, cov: Array, df: float) -> DegreesOfFreedom:
        """Give every combination the same degrees of freedom."""
        return cls(cov[None], np.array([[1 / df]]))

    def mapped(self, matrix: Array) -> DegreesOfFreedom:
        """Return the degrees of freedom of ``matrix`` times the estimates."""
        return replace(self, parts=matrix @ self.parts @ matrix.T)

    def of(self, rows: Array) -> Array:
        """Return the degrees of freedom of each combination in ``rows`` (R, P)."""
        sizes = self._variances(rows)
        with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
            shares = sizes / sizes.sum(axis=1, keepdims=True)
            found = 1 / (shares @ self.inverse_df * shares).sum(axis=1)
        return np.clip(np.where(np.isnan(found), np.inf, found), 1, self.most)

    def _variances(self, rows: Array) -> Array:
        return np.maximum((rows @ self.parts * rows).sum(axis=2).T, 0)


@dataclass(frozen=True, eq=False)
class RankOneParts(DegreesOfFreedom):
    """Each part is vv', and `parts` (k, P) holds only the v, since a model can have many."""

    def mapped(self, matrix: Array) -> RankOneParts:
        return replace(self, parts=self.parts @ matrix.T)

    def _variances(self, rows: Array) -> Array:
        return (rows @ self.parts.T) ** 2


@dataclass(frozen=True, eq=False)
class RootParts(DegreesOfFreedom):
    """Each part is RR', and `parts` (k, P, r) holds only the R."""

    def mapped(self, matrix: Array) -> RootParts:
        return replace(self, parts=matrix @ self.parts)

    def _variances(self, rows: Array) -> Array:
        return ((rows @ self.parts) ** 2).sum(axis=2).T


def df_of_means(
    noise: dict[int, float], target_cov: Array, bias: Array, rough: Array
) -> DegreesOfFreedom:
    """Join the reweighted arms' variances, the target's and the bias, in that order.

    ``rough`` covers all but the bias, which is taken as known.
    """
    parts = [np.diag(np.arange(len(bias)) == arm) * variance for arm, variance in noise.items()]
    return DegreesOfFreedom(
        np.array([*parts, target_cov, np.outer(bias, bias)]), np.pad(rough, (0, 1))
    )


def unit_shares(spread: Array, terms: Array, codes: Array | None) -> Array:
    """Return the share of a part's variance that each row or cluster is expected to have.

    ``spread`` is the SD expected of each row's term, and ``terms`` (P, n) are those seen.
    They tell whether a cluster's variance grows with its size or with the square of it.
    """
    shares = spread * spread
    if not (total := shares.sum()) > 0:
        return shares if codes is None else np.bincount(codes, shares)
    shares /= total
    if codes is None:
        return shares
    together = sum(float(np.sum(np.bincount(codes, row) ** 2)) for row in terms)
    apart = float(np.vdot(terms, terms))
    return cluster_shares(
        np.array([np.bincount(codes, v) for v in (shares, np.abs(spread))]), together, apart
    )


def cluster_shares(sizes: Array, together: float, apart: float) -> Array:
    """Return each cluster's share of a variance, from its sums of spread² and of |spread|.

    The terms' sum of squares is ``together`` over the clusters, and ``apart`` over the rows.
    """
    squares, sums = sizes
    alike = max(1 - apart / together, 0) if together else 0.0
    return alike * sums**2 / (sums @ sums or 1) + (1 - alike) * squares / (squares.sum() or 1)


def inverse_df(shares: list[Array], means: list[int], borrowed: list[float]) -> Array:
    """Return `inverse_df` for parts on the same units, each with so many fitted ``means``."""
    counts = np.array([np.count_nonzero(part) for part in shares])
    overlaps = np.array([[one @ other for other in shares] for one in shares])
    return inverse_df_from_sums(overlaps, counts, means, borrowed)


def inverse_df_from_sums(
    overlaps: Array, counts: Array, means: list[int], borrowed: list[float]
) -> Array:
    """Return `inverse_df` from the shares' inner products and each part's number of units."""
    kept = np.sqrt(counts / np.maximum(counts - means, 1)) * (1 - np.array(borrowed))
    return overlaps * kept * kept[:, None] + np.diag(
        np.square(borrowed) / constants.BORROWED_DF
    )
