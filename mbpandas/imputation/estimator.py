"""Rubin's rules for multiple imputation, with Barnard and Rubin's degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mbpandas.inference.intervals.estimates import Estimates
from mbpandas.inference.intervals.risks import Risks
from mbpandas.inference.variance.degrees_of_freedom import DegreesOfFreedom
from mbpandas.utils.sample import Array


@dataclass(frozen=True, eq=False)
class BarnardRubin(DegreesOfFreedom):
    """Barnard and Rubin's df. `parts` holds the within- and between-imputation covariances."""

    complete: tuple[DegreesOfFreedom | None, ...] = ()  # each imputation's complete-data df

    def mapped(self, matrix: Array) -> BarnardRubin:
        each = tuple(own and own.mapped(matrix) for own in self.complete)
        return replace(self, parts=matrix @ self.parts @ matrix.T, complete=each)

    def missing_share(self, rows: Array) -> Array:
        """Return λ, the share of each combination's variance that is due to the imputation."""
        within, between = self._variances(rows).T
        return between / np.maximum(within + between, 1e-300)

    def of(self, rows: Array) -> Array:
        share = self.missing_share(rows)
        inverse_df = np.mean(
            [0 * share if own is None else 1 / own.of(rows) for own in self.complete], axis=0
        )
        return barnard_rubin(share, inverse_df, len(self.complete))

    def missing_information(self) -> Array:
        rows = np.eye(self.parts.shape[1])
        share = self.missing_share(rows)
        return share + (1 - share) * 2 / (self.of(rows) + 3)


def barnard_rubin(share: Array, inverse_df: Any, imputations: int) -> Array:
    """Return the df, given λ and 1 over the df that complete data would have."""
    observed = (
        inverse_df * (1 + 3 * inverse_df) / (1 + inverse_df) / np.maximum(1 - share, 1e-300)
    )
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (imputations - 1) + observed)


def _combined(values: list[Array], covs: list[Array]) -> tuple[Array, Array]:
    between = np.atleast_2d(np.cov(np.subtract(values, values[0]).T)) * (1 + 1 / len(values))
    return np.mean(values, axis=0), np.array([np.mean(covs, axis=0), between])


def pooled_estimates(each: list[Estimates]) -> tuple[Estimates, Array]:
    """Return the pooled estimates, and their fractions of missing information."""
    values, parts = _combined([own.values for own in each], [own.cov for own in each])
    dof = BarnardRubin(parts, np.empty(0), complete=tuple(own.dof for own in each))
    risks = [own.risks for own in each if own.risks is not None]
    together = _pooled_risks(risks) if len(risks) == len(each) else None
    return Estimates(
        each[0].names, values, parts.sum(axis=0), dof, together, each[0].bounds
    ), dof.missing_information()


def _pooled_risks(each: list[Risks]) -> Risks:
    means, parts = _combined([own.means for own in each], [own.cov for own in each])
    errors, within = np.sqrt(parts.sum(axis=0).diagonal()), parts[0].diagonal()
    sizes = np.mean([own.sizes for own in each], axis=0) * within / errors**2
    return replace(
        each[0],
        means=means,
        sizes=sizes,
        correlation=parts.sum(axis=0) / errors / errors[:, None],
    )
