"""Find where a response jumps along a variable, as at an age of eligibility.

Steps at fixed quantiles would miss the change point, and the search would make up for it with
terms that extrapolate badly.
"""

from __future__ import annotations

import numpy as np

from mbpandas.search.basis_functions import LEAST_ROWS
from mbpandas.search.stepwise import first_best
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import Points

MOST_JUMPS = 3
# A jump needs this t² to become a candidate. Each response gives at most MOST_JUMPS.
JUMP_T2 = 14.0


def jumps(x: Array, responses: list[Array]) -> list[float]:
    """Return the values of ``x`` after which a response jumps, net of a cubic trend."""
    order, size = np.argsort(x), len(x)
    ranked = x[order]
    cuts = np.flatnonzero(ranked[1:] > ranked[:-1])
    cuts = cuts[(cuts >= LEAST_ROWS - 1) & (cuts < size - LEAST_ROWS)]
    if len(cuts) < 4:
        return []
    z = (ranked - ranked[size // 2]) / (ranked[-1] - ranked[0])
    powers = Points.of(np.column_stack([np.ones(size), z, z * z, z * z * z]))
    eigenvalues, eigenvectors = powers.spectrum(np.ones(size))
    smooth, found = powers.project(eigenvectors / np.sqrt(eigenvalues)), []
    step_lengths = cuts + 1 - np.sum(np.cumsum(smooth, axis=0)[cuts] ** 2, axis=1)
    for response in responses:
        axes, lengths, residuals = smooth, step_lengths, response[order]
        for _ in range(MOST_JUMPS):
            residuals = residuals - axes @ (residuals @ axes)
            gains = np.cumsum(residuals)[cuts] ** 2 / np.where(lengths > 1e-3, lengths, np.inf)
            best = first_best(gains, 1e-9)
            if not gains[best] > JUMP_T2 * (residuals @ residuals) / size + 1e-12 * (
                response @ response
            ):
                break
            found.append(float(ranked[cuts[best]]))
            step = (np.arange(size) <= cuts[best]) - axes @ axes[: cuts[best] + 1].sum(axis=0)
            step /= np.linalg.norm(step)
            axes, lengths = np.column_stack([axes, step]), lengths - np.cumsum(step)[cuts] ** 2
    return found
