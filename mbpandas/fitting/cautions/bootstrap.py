"""Cautions on a bootstrap's replicates."""

from __future__ import annotations

import math

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.outcome import LARGE_BIAS
from mbpandas.fitting.cautions.record import Caution, caution, warn_of
from mbpandas.weighting.problem import DEFAULT_DELTA


def failed_replicates(bootstrap: Bootstrap) -> Caution | None:
    """Point out replicates that had no solution."""
    if not bootstrap.failed:
        return None
    settings = bootstrap.fit.options.settings
    remedy = f"{settings.switch_to_mb} with the default delta always has one."
    if settings.overlap:
        remedy = f"Try fewer terms, or {settings.switch_to_mb}."
    elif settings.max_weight or settings.min_ess:
        limits = ["a larger max_weight="] * bool(settings.max_weight)
        limits += ["a smaller min_ess="] * bool(settings.min_ess)
        remedy = (
            f"An arm can have fewer rows in a replicate, so fit with {' and '.join(limits)}."
        )
    elif (
        bootstrap.analysis
        and settings.method == "mb"
        and settings.deltas == (DEFAULT_DELTA,)
        and not settings.max_gmim
    ):
        remedy = f"Merge rare levels, or leave terms out of {bootstrap.analysis.models}."
        remedy += " With kind='fractional', no row is left out." * (bootstrap.kind == "pairs")
    return caution(
        "failed_replicates",
        f"{bootstrap.failed:,} of {bootstrap.reps:,} bootstrap replicates had no solution and "
        "were left out, which tends to understate the uncertainty.",
        remedy,
    )


def report_failures(bootstrap: Bootstrap) -> None:
    """Warn of replicates that had no solution, or refuse if too few are left."""
    if (found := failed_replicates(bootstrap)) and len(bootstrap.values) < 2:
        raise BalancingError(found.text)
    warn_of([found])


def shifted_replicates(bootstrap: Bootstrap) -> Caution | None:
    """Point out replicates whose mean is off the estimate by more than chance allows."""
    shifts = bootstrap.shift[
        : None if bootstrap.analysis else len(bootstrap.fit.parameters.headline)
    ]
    sizes = np.nan_to_num(np.abs(shifts))
    if sizes.max() <= max(LARGE_BIAS, 3 / math.sqrt(len(bootstrap.values))):
        return None
    return caution(
        "shifted_replicates",
        f"The replicates of {bootstrap.estimates.names[sizes.argmax()]} are shifted from the "
        f"estimate by {shifts[sizes.argmax()]:.2f} standard errors, as happens under poor "
        "overlap. Intervals from their quantiles then cover badly.",
        "Use method='normal', or the analytic interval"
        + ("." if bootstrap.fit.options.settings.overlap else " with augment=True."),
    )
