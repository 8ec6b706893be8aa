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
    inflation: float = 1.0  # multiplies 1 / df

    @classmethod
    def fixed(cls, cov: Array, df: float) -> DegreesOfFreedom:
        """Give every combination the same degrees of freedom."""
        return cls(cov[None], np.array([[1 / df]]))

    def mapped(self, matrix: Array) -> DegreesOfFreedom:
        """Return the degrees of freedom of ``matrix`` times the estimates."""
        return replace(self, parts=matrix @ self.parts @ matrix.T)

    def of(self, rows: Array) -> Array:
        """Return the degrees of freedom of each combination in ``rows`` (R, P)."""
        variances = self._variances(rows)
        with np.errstate(divide="ignore", invalid="ignore", under="ignore"):
            shares = variances / variances.sum(axis=1, keepdims=True)
            pairs = zip(rows, shares, strict=True)
            inverse = np.array([share @ self._inverse_df(row) @ share for row, share in pairs])
            df = 1 / (self.inflation * inverse)
        return np.clip(np.where(np.isnan(df), np.inf, df), 1, self.most)

    def within(self, units: int) -> DegreesOfFreedom:
        """Allow no more df than so many independent rows or clusters have about their mean."""
        return replace(self, most=min(self.most, max(units - 1, 1)))

    def _inverse_df(self, row: Array) -> Array:
        return self.inverse_df

    def _variances(self, rows: Array) -> Array:
        return np.maximum((rows @ self.parts * rows).sum(axis=2).T, 0)


@dataclass(frozen=True, eq=False)
class RootParts(DegreesOfFreedom):
    """Each part is RR', and `parts` (k, P, r) holds only the R."""

    def mapped(self, matrix: Array) -> RootParts:
        return replace(self, parts=matrix @ self.parts)

    def with_part(self, root: Array, inverse_df: float) -> RootParts:
        """Add a part that is estimated independently of the others."""
        narrow_root = np.asarray(np.linalg.qr(root.T, mode="r")).T
        width = max(self.parts.shape[2], narrow_root.shape[1])
        parts = np.zeros((len(self.parts) + 1, len(root), width))
        parts[:-1, :, : self.parts.shape[2]] = self.parts
        parts[-1, :, : narrow_root.shape[1]] = narrow_root
        inverse = np.pad(self.inverse_df, (0, 1))
        inverse[-1, -1] = inverse_df
        return replace(self, parts=parts, inverse_df=inverse)

    def _variances(self, rows: Array) -> Array:
        return ((rows @ self.parts) ** 2).sum(axis=2).T


def df_of_means(
    variances: dict[int, float], target_cov: Array, bias: Array, inverse: Array
) -> DegreesOfFreedom:
    """Join the reweighted arms' variances, the target's and the bias, in that order.

    ``inverse`` is the `inverse_df` of all but the bias, which is taken as known.
    """
    parts = []
    for arm, variance in variances.items():
        part = np.zeros((len(bias), len(bias)))
        part[arm, arm] = 1.0
        parts.append(part * variance)
    parts += [target_cov, np.outer(bias, bias)]
    return DegreesOfFreedom(np.array(parts), np.pad(inverse, (0, 1)))


def unit_shares(spread: Array, terms: Array, codes: Array | None) -> Array:
    """Return the share of a part's variance that each row or cluster is expected to have.

    ``spread`` is the SD expected of each row's term, and ``terms`` (P, n) are those seen.
    They tell whether a cluster's variance grows with its size or with the square of it.
    """
    if codes is None:
        return expected_shares(spread, None, 0.0, 0.0)
    cluster_squares = sum(float(np.sum(np.bincount(codes, row) ** 2)) for row in terms)
    return expected_shares(spread, codes, cluster_squares, float(np.vdot(terms, terms)))


def expected_shares(
    spread: Array, codes: Array | None, cluster_squares: float, row_squares: float
) -> Array:
    """Do as `unit_shares`, given the terms' sums of squares as `cluster_shares` takes them."""
    shares = spread * spread
    total = shares.sum()
    if not total > 0:
        return shares if codes is None else np.bincount(codes, shares)
    shares /= total
    if codes is None:
        return shares
    sizes = np.array([np.bincount(codes, shares), np.bincount(codes, np.abs(spread))])
    return cluster_shares(sizes, cluster_squares, row_squares)


def cluster_shares(sizes: Array, cluster_squares: float, row_squares: float) -> Array:
    """Return each cluster's share of a variance, from its sums of spread² and of |spread|.

    The terms' sum of squares is ``cluster_squares`` over the clusters, and ``row_squares``
    over the rows.
    """
    squares, sums = sizes
    # This share of the variance comes from correlation within the clusters.
    correlated = max(1 - row_squares / cluster_squares, 0) if cluster_squares else 0.0
    correlated_part = correlated * sums**2 / (sums @ sums or 1)
    independent_part = (1 - correlated) * squares / (squares.sum() or 1)
    return correlated_part + independent_part


def inverse_df(shares: list[Array], means: list[int], borrowed: list[float]) -> Array:
    """Return `inverse_df` for parts on the same units, each with so many fitted ``means``."""
    counts = np.array([np.count_nonzero(part) for part in shares])
    overlaps = np.array([[part @ other for other in shares] for part in shares])
    return inverse_df_from_sums(overlaps, counts, means, borrowed)


def inverse_df_from_sums(
    overlaps: Array, counts: Array, means: list[int], borrowed: list[float]
) -> Array:
    """Return `inverse_df` from the shares' inner products and each part's number of units."""
    factors = np.sqrt(counts / np.maximum(counts - means, 1)) * (1 - np.array(borrowed))
    borrowed_part = np.diag(np.square(borrowed) / constants.BORROWED_DF)
    return overlaps * factors * factors[:, None] + borrowed_part
