"""Cautions on a bootstrap's replicates."""

from __future__ import annotations

import math

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.cautions.outcome import LARGE_BIAS
from mbpandas.fitting.cautions.record import Caution, caution, warn_of
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import DEFAULT_DELTA

# With fewer effective events than this in an arm, the replicates understate its variance.
MIN_EVENTS = 5


def failed_replicates(bootstrap: Bootstrap) -> Caution | None:
    """Point out replicates that had no solution."""
    if not bootstrap.failed:
        return None
    return caution(
        "failed_replicates",
        f"{bootstrap.failed:,} of {bootstrap.reps:,} bootstrap replicates had no solution and "
        "were left out, which tends to understate the uncertainty.",
        _failure_remedy(bootstrap),
    )


def _failure_remedy(bootstrap: Bootstrap) -> str:
    settings = bootstrap.fit.options.settings
    if settings.overlap:
        return f"Try fewer terms, or {settings.switch_to_mb}."
    looser_limits = []
    if settings.max_weight:
        looser_limits.append("a larger max_weight=")
    if settings.min_ess:
        looser_limits.append("a smaller min_ess=")
    if looser_limits:
        return (
            "An arm can have fewer rows in a replicate, so fit with "
            f"{' and '.join(looser_limits)}."
        )
    default_weights = (
        settings.method == "mb"
        and settings.deltas == (DEFAULT_DELTA,)
        and not settings.max_gmim
    )
    # The default weights always have a solution, so it is the analysis that failed.
    if bootstrap.analysis and default_weights:
        remedy = f"Merge rare levels, or leave terms out of {bootstrap.analysis.models}."
        if bootstrap.kind == "pairs":
            remedy += " With kind='fractional', no row is left out."
        return remedy
    limits = [name for name in ("delta", "max_gmim") if name in bootstrap.fit.options.given]
    return (
        f"Fit with {settings.switch_to_mb_with(without=limits)}, which always has a solution."
    )


def report_failures(bootstrap: Bootstrap) -> None:
    """Warn of replicates that had no solution, or refuse if too few are left."""
    failures = failed_replicates(bootstrap)
    if failures and len(bootstrap.values) < 2:
        raise BalancingError(failures.text)
    warn_of([failures])


def shifted_replicates(bootstrap: Bootstrap) -> Caution | None:
    """Point out replicates whose mean is off the estimate by more than chance allows."""
    shifts = bootstrap.shift
    if not bootstrap.analysis:
        shifts = shifts[: len(bootstrap.fit.parameters.headline)]
    sizes = np.nan_to_num(np.abs(shifts))
    # The mean of B replicates has a Monte Carlo error of 1 / √B standard errors.
    chance_limit = 3 / math.sqrt(len(bootstrap.values))
    if sizes.max() <= max(LARGE_BIAS, chance_limit):
        return None
    worst = sizes.argmax()
    remedy = "Use conf_int(method='normal'), or the analytic interval"
    if _augment_applies(bootstrap):
        remedy += " with augment=True"
    return caution(
        "shifted_replicates",
        f"The replicates of {bootstrap.estimates.names[worst]} are shifted from the "
        f"estimate by {shifts[worst]:.2f} standard errors, as happens under poor "
        "overlap. Intervals from their quantiles then miss the true value too often.",
        f"{remedy}.",
    )


def _augment_applies(bootstrap: Bootstrap) -> bool:
    """Tell whether ``augment=True`` is accepted, and would change what was resampled."""
    fit, settings = bootstrap.fit, bootstrap.fit.options.settings
    if fit.options.augment or settings.overlap or not METHODS[settings.method].adjusts:
        return False
    # A model on a plain fit's weights is not augmented with that fit.
    return bootstrap.analysis is None or not fit.is_plain


def few_events(bootstrap: Bootstrap) -> Caution | None:
    """Point out a risk that rests on so few events that resampling cannot show its error."""
    fit, analysis = bootstrap.fit, bootstrap.analysis
    if analysis and analysis.effective is not None:
        is_used = analysis.matrix.any(axis=0)
        risks, effective = analysis.unmapped.values[is_used], analysis.effective[is_used]
    elif not analysis and fit.response.risk and not fit.determined_by:
        effective = np.array([size.effective for size in fit.sizes])
        risks = fit.estimates.values[-len(effective) :]
    else:
        return None
    counts = effective * np.minimum(risks, 1 - risks).clip(0)
    arm = counts.argmin()
    if not counts[arm] < MIN_EVENTS:
        return None
    refit = " of a fit with cov_type='auto'" if fit.options.plain_sandwich else ""
    return caution(
        "few_events",
        f"An arm has only {counts[arm]:.1f} effective rows with the rarer of the two outcomes. "
        "The replicates can only repeat those, so every kind of bootstrap interval misses the "
        "true value too often.",
        f"Use the default interval{refit}, without the bootstrap. It allows for few events.",
    )
