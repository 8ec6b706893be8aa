"""Weighted linear, logistic and Poisson models."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.errors import BalancingError, listing
from mbpandas.inference.augmentation.logistic import expit
from mbpandas.inference.variance.combinations import Scales
from mbpandas.inference.variance.delta_method import Linearization
from mbpandas.utils.sample import Array

FAMILIES = {"gaussian": "Linear", "binomial": "Logistic", "poisson": "Poisson"}
# If Newton's method needs more steps than this, the data are taken to be separated.
MAX_STEPS = 40


class SeparationError(BalancingError):
    """The coefficients have no finite estimate."""


def mean_and_slope(family: str, eta: Array) -> tuple[Array, Array]:
    """Return the mean at the linear predictor ``eta``, and its derivative in ``eta``."""
    if family == "gaussian":
        return eta, np.ones_like(eta)
    if family == "binomial":
        return expit(eta), expit(eta) * expit(-eta)
    mean = np.exp(np.clip(eta, -200, 200))
    return mean, mean


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients of a GLM with a canonical link, as a function of the weights."""

    family: str
    design: Array  # (n, q)
    outcome: Array
    offset: Array
    names: tuple[str, ...]
    start: Array  # the fit under the sample's own weights

    def _solve(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients, residuals and V with VV' the inverse Hessian.

        Newton steps from ``start`` refit the model quickly for bootstrap weights. They also
        detect separation, under which they do not converge.
        """
        beta = self.start
        used = weights > 0
        for _ in range(MAX_STEPS):
            eta = self.design @ beta + self.offset
            mean, slope = mean_and_slope(self.family, eta)
            root = _inverse_root(self.design, weights * slope)
            step = root @ (weights * (self.outcome - mean) @ self.design @ root)
            if self.family == "gaussian":
                # A second step removes the rounding error of the first.
                residuals = self.outcome - eta - self.design @ step
                step += root @ (weights * residuals @ self.design @ root)
                return beta + step, self.outcome - eta - self.design @ step, root
            # Under separation, fitted means round to the outcomes and the steps only seem to
            # converge. A huge variance of the linear predictor reveals that.
            eta_variances = ((self.design @ root)[used] ** 2).sum(axis=1)
            if eta_variances.max() * (weights @ slope) > 1e13:
                break
            eta_changes = np.abs(self.design @ step)[used]
            if eta_changes.max() < 1e-7:
                return beta + step, self.outcome - mean, root
            if not np.isfinite(eta_changes).all():
                break
            beta = beta + step / max(eta_changes.max() / 4, 1)
        raise self._separation_error(beta, used)

    def _separation_error(self, beta: Array, used: Array) -> SeparationError:
        """Name the terms whose standardised coefficients have grown the most."""
        sizes = np.abs(np.nan_to_num(beta)) * self.design[used].std(axis=0)
        diverging = [self.names[j] for j in np.flatnonzero(sizes >= sizes.max() / 3)]
        return SeparationError(
            f"Separation: {listing(diverging)} can predict the outcome perfectly among rows "
            "that carry weight, so the coefficients have no finite estimate. Merge levels, or "
            "leave such terms out."
        )

    def values(self, weights: Array, target_share: Array) -> Array:
        return self._solve(weights)[0]

    def residuals(self, weights: Array) -> Array:
        return self._solve(weights)[1]

    def linear(self, weights: Array, target_share: Array) -> Linearization:
        beta, residuals, root = self._solve(weights)
        by_outcome = root @ (self.design @ root).T
        # Under a canonical link, the mean's slope is also the outcome's variance.
        variances = mean_and_slope(self.family, self.design @ beta + self.offset)[1]
        scales = Scales(by_outcome * np.sqrt(variances))
        return Linearization(beta, by_outcome * residuals, scales=scales)


def _inverse_root(design: Array, weights: Array) -> Array:
    """Return V with VV' the inverse of the weighted Gram matrix."""
    triangle = np.asarray(np.linalg.qr(design * np.sqrt(weights)[:, None], mode="r"))
    if not (np.abs(triangle.diagonal()) > 1e-14 * np.linalg.norm(triangle, axis=0)).all():
        raise BalancingError(
            "A term of the model cannot be estimated, because among the rows that carry weight "
            "it is constant, or a combination of the other terms. Leave out rare levels."
        )
    return np.linalg.inv(triangle)


def fit_glm(
    family: str,
    design: Array,
    outcome: Array,
    offset: Array,
    names: tuple[str, ...],
    weights: Array,
) -> Coefficients:
    """Fit the model, starting from least squares on the scale of its link."""
    rows_used = np.count_nonzero(weights)
    if rows_used <= len(names):
        raise BalancingError(
            f"The model has {len(names)} columns, but only {rows_used} rows with weight. It "
            "needs more rows than columns."
        )
    model = Coefficients(family, design, outcome, offset, names, np.zeros(len(names)))
    if family == "gaussian":
        return model
    # The outcome is shrunk halfway to a central value, so that its link is finite.
    centre = weights @ outcome / weights.sum() if family == "poisson" else 0.5
    shrunk = (outcome + centre) / 2
    linked = np.log(shrunk / (1 - shrunk) if family == "binomial" else shrunk)
    start = replace(model, family="gaussian", outcome=linked).values(weights, weights)
    solution = replace(model, start=start).values(weights, weights)
    return replace(model, start=solution)
