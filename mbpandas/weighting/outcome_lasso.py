"""An arm's cross-validated lasso or elastic net of the outcome, from scikit-learn's paths."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array, pick
from mbpandas.weighting.cross_validation import GRID, PATIENCE, folds_of, least_error
from mbpandas.weighting.problem import LassoModel, Problem

# These are scikit-learn's tolerances for a fold and for the final fit, and its limit on sweeps.
FOLD_TOLERANCE = 1e-4
TOLERANCE = 1e-11
MAX_SWEEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Lasso:
    """A fitted elastic net."""

    slope: Array  # (K,) on z
    penalty: float  # of ‖slope‖₁, beside half the mean squared residual
    ridge: float  # of ‖slope‖² / 2
    held_out: Array  # each row's residual from the fit without its fold


def require_scikit_learn() -> None:
    """Say how to get scikit-learn, if it is missing."""
    try:
        import_module("sklearn.linear_model")
    except ImportError:
        raise BalancingError(
            "The methods 'rcal', 'arb' and 'hdcbps' take their outcome model from "
            "scikit-learn, which is not installed. Install mbpandas with its 'lasso' extra, "
            "or run pip install scikit-learn."
        ) from None


def fit_lasso(problem: Problem, arm: int, y: Array, model: LassoModel) -> Lasso:
    """Regress an arm's outcomes ``y`` on z. The problem remembers the arm's last fit."""
    if ("lasso", arm) in problem.memo:
        last_model, last_y, last_lasso = problem.memo["lasso", arm]
        if last_model is model and np.array_equal(last_y, y):
            return last_lasso
    lasso = _fit(problem, arm, y, model)
    problem.memo["lasso", arm] = model, y, lasso
    return lasso


def _fit(problem: Problem, arm: int, y: Array, model: LassoModel) -> Lasso:
    points = problem.points(arm)
    shares = model.shares
    z = points.dense()
    centred = y - shares @ y
    sd = float(np.sqrt(shares @ centred**2)) if np.ptp(y) else 0.0
    largest_penalty = np.abs((shares * centred) @ z).max() / (sd or 1) / model.mixing
    if not sd or largest_penalty < 1e-12:
        return Lasso(np.zeros(z.shape[1]), 0.0, 0.0, centred)
    # As in glmnet, the penalty is for an outcome of variance 1.
    scaled_y = centred / sd
    penalties = largest_penalty * GRID
    folds = folds_of(points, shares, y, cluster=pick(problem.cluster, problem.arms[arm]))
    fits = [_Training(z, scaled_y, shares * (folds != fold)) for fold in range(folds.max() + 1)]

    def errors() -> Iterator[tuple[float, Array]]:
        slopes = [np.zeros((z.shape[1], 1))] * len(fits)
        for batch in np.array_split(penalties, len(penalties) // (PATIENCE + 1)):
            residuals = np.empty((len(y), len(batch)))
            for fold, fit in enumerate(fits):
                start = slopes[fold][:, -1]
                slopes[fold] = fit.path(batch, model.mixing, start, FOLD_TOLERANCE)
                held_out = folds == fold
                fitted = (z[held_out] - fit.centre) @ slopes[fold]
                residuals[held_out] = (scaled_y[held_out, None] - fit.mean) - fitted
            yield from zip(shares @ residuals**2, residuals.T, strict=True)

    best, residuals = least_error(errors())
    alpha = penalties[best]
    whole = _Training(z, scaled_y, shares)
    path = whole.path(penalties[: best + 1], model.mixing, 0 * z[0], FOLD_TOLERANCE)
    slope = whole.path(penalties[[best]], model.mixing, path[:, -1], TOLERANCE)[:, 0]
    return Lasso(
        slope=sd * slope,
        penalty=sd * alpha * model.mixing,
        ridge=alpha * (1 - model.mixing),
        held_out=sd * residuals,
    )


class _Training:
    """Weighted rows, centred and scaled so that an unweighted fit without intercept serves."""

    def __init__(self, z: Array, y: Array, weights: Array) -> None:
        rows = np.flatnonzero(weights)
        shares = weights[rows] / weights.sum()
        self.centre = shares @ z[rows]
        self.mean = shares @ y[rows]
        roots = np.sqrt(shares * len(rows))
        self.x = np.asfortranarray((z[rows] - self.centre) * roots[:, None])
        self.y = (y[rows] - self.mean) * roots
        self.gram = self.x.T @ self.x if len(rows) > z.shape[1] else False
        self.moments = None if self.gram is False else self.y @ self.x

    def path(self, penalties: Array, mixing: float, start: Array, tolerance: float) -> Array:
        """Return the slopes (K, penalties)."""
        require_scikit_learn()
        from sklearn.linear_model import enet_path

        if self.y @ self.y < 1e-20:  # The outcome is constant once the fold is held out.
            return np.zeros((len(start), len(penalties)))
        return enet_path(
            self.x,
            self.y,
            l1_ratio=mixing,
            alphas=penalties,
            precompute=self.gram,
            Xy=self.moments,
            coef_init=start.copy(),
            check_input=False,
            tol=tolerance,
            max_iter=MAX_SWEEPS,
        )[1]
