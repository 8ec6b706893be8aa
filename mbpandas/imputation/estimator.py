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
        complete = tuple(dof and dof.mapped(matrix) for dof in self.complete)
        return replace(self, parts=matrix @ self.parts @ matrix.T, complete=complete)

    def missing_share(self, rows: Array) -> Array:
        """Return λ, the share of each combination's variance that is due to the imputation."""
        within, between = self._variances(rows).T
        return between / np.maximum(within + between, 1e-300)

    def of(self, rows: Array) -> Array:
        share = self.missing_share(rows)
        inverse_dfs = [0 * share if dof is None else 1 / dof.of(rows) for dof in self.complete]
        return barnard_rubin(share, np.mean(inverse_dfs, axis=0), len(self.complete))

    def missing_information(self) -> Array:
        rows = np.eye(self.parts.shape[1])
        share = self.missing_share(rows)
        return share + (1 - share) * 2 / (self.of(rows) + 3)


def barnard_rubin(share: Array, inverse_df: Any, imputations: int) -> Array:
    """Return the df, given λ and 1 over the df that complete data would have."""
    inverse_observed_df = (
        inverse_df * (1 + 3 * inverse_df) / (1 + inverse_df) / np.maximum(1 - share, 1e-300)
    )
    with np.errstate(divide="ignore"):
        return 1 / (share**2 / (imputations - 1) + inverse_observed_df)


def _rubins_rules(values: list[Array], covs: list[Array]) -> tuple[Array, Array]:
    """Return the mean of the values, and the within and between parts of its covariance."""
    within = np.mean(covs, axis=0)
    between = np.atleast_2d(np.cov(np.subtract(values, values[0]).T)) * (1 + 1 / len(values))
    return np.mean(values, axis=0), np.array([within, between])


def pooled_estimates(imputations: list[Estimates]) -> tuple[Estimates, Array]:
    """Return the pooled estimates, and their fractions of missing information."""
    values, parts = _rubins_rules(
        [estimates.values for estimates in imputations],
        [estimates.cov for estimates in imputations],
    )
    complete = tuple(estimates.dof for estimates in imputations)
    dof = BarnardRubin(parts, np.empty(0), complete=complete)
    risks = [estimates.risks for estimates in imputations if estimates.risks is not None]
    pooled_risks = _pooled_risks(risks) if len(risks) == len(imputations) else None
    first = imputations[0]
    pooled = Estimates(first.names, values, parts.sum(axis=0), dof, pooled_risks, first.bounds)
    return replace(pooled, pooled_arms=first.pooled_arms), dof.missing_information()


def _pooled_risks(imputations: list[Risks]) -> Risks:
    means, parts = _rubins_rules(
        [risks.means for risks in imputations], [risks.cov for risks in imputations]
    )
    cov = parts.sum(axis=0)
    errors = np.sqrt(cov.diagonal())
    # The effective sizes shrink by the share of the variance that the imputation adds.
    within = parts[0].diagonal()
    sizes = np.mean([risks.sizes for risks in imputations], axis=0) * within / errors**2
    correlation = cov / errors / errors[:, None]
    return replace(imputations[0], means=means, sizes=sizes, correlation=correlation)
