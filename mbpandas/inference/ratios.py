"""Risk and odds ratios of the arms' means, by the delta method on the log scale."""

from __future__ import annotations

import numpy as np

from mbpandas.sample import Array


def _log(means: Array) -> tuple[Array, Array]:
    return np.log(means), 1 / means


def _logit(means: Array) -> tuple[Array, Array]:
    return np.log(means / (1 - means)), 1 / (means * (1 - means))


# Each link with its derivative, and the upper end of the means that it accepts.
RATIOS = {"risk_ratio": (_log, np.inf), "odds_ratio": (_logit, 1.0)}


def log_ratios(kind: str, means: Array, cov: Array, contrasts: Array) -> tuple[Array, Array]:
    """Return the log ratio for each row of ``contrasts``, and its standard error."""
    values, derivatives = RATIOS[kind][0](means)
    jacobian = contrasts * derivatives
    return contrasts @ values, np.sqrt(np.diag(jacobian @ cov @ jacobian.T))
