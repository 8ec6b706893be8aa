"""Balance statistics of weighted groups, under the conventions of R's cobalt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mbpandas.sample import Array, is_binary
from mbpandas.weighting.metric import column_moments, unbiased


@dataclass(frozen=True, eq=False)
class Moments:
    """Means and variances, both (groups, K)."""

    means: Array
    variances: Array


def binary_columns(values: Array) -> Array:
    """Mark the columns that have at most two values."""
    return np.array([is_binary(column) for column in values.T])


def moments(values: Array, groups: tuple[slice, ...], weights: Array, binary: Array) -> Moments:
    """Return weighted moments. A two-valued column has variance p(1 - p), uncorrected."""
    means, variances = np.empty((2, len(groups), values.shape[1]))
    for group, rows in enumerate(groups):
        shares = weights[rows] / weights[rows].sum()
        means[group], squares = column_moments(values[rows], shares)
        variances[group] = squares * np.where(binary, 1.0, unbiased(shares))
    return Moments(means, variances)


def standardised(differences: Array, spread: Array) -> Array:
    """Divide by a standard deviation. Where that is zero, so must the difference be."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            (spread == 0) & (np.abs(differences) < 1e-12), 0.0, differences / spread
        )


def between(means: Array) -> Array:
    """Return the second group's mean less the first's, or of more groups the range."""
    return means[1] - means[0] if len(means) == 2 else np.ptp(means, axis=0)


def variance_ratios(variances: Array, binary: Array) -> Array:
    """Return the second group's over the first's, or of more the largest over the least."""
    low, high = variances if len(variances) == 2 else (variances.min(0), variances.max(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(binary, np.nan, high / low)


def ks_statistics(
    values: Array, groups: tuple[slice, ...], weightings: list[Array], binary: Array
) -> Array:
    """Return the largest gap between the groups' distribution functions, (weightings, K)."""
    # Each group's distribution function is taken relative to the first group's.
    steps = np.zeros((len(weightings), len(groups) - 1, len(values)))
    for step, weights in zip(steps, weightings, strict=True):
        step[:, groups[0]] = -weights[groups[0]] / weights[groups[0]].sum()
        for row, rows in zip(step, groups[1:], strict=True):
            row[rows] = weights[rows] / weights[rows].sum()
    statistics = np.empty((len(weightings), values.shape[1]))
    for j, column in enumerate(values.T):
        if binary[j]:
            gaps = (steps @ (column == column[0]))[..., None]
        else:
            order = np.argsort(column)
            ranked = column[order]
            gaps = steps.take(order, axis=2)
            np.cumsum(gaps, axis=2, out=gaps)
            if (ties := ranked[1:] == ranked[:-1]).any():
                gaps = gaps[..., np.append(~ties, True)]
        if len(groups) == 2:
            statistics[:, j] = np.maximum(gaps.max(axis=(1, 2)), -gaps.min(axis=(1, 2)))
        else:
            statistics[:, j] = (gaps.max(axis=1, initial=0) - gaps.min(axis=1, initial=0)).max(
                axis=1
            )
    return np.abs(statistics)
