"""When an interval is not to be trusted, and what would mend it."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from mbpandas.design.design import Design
from mbpandas.design.sampling.groups import clusters_per_stratum
from mbpandas.errors import BalanceWarning, BalancingError, counted, quoted, warn
from mbpandas.fitting.bootstrap import Bootstrap
from mbpandas.fitting.fit import Fit
from mbpandas.inference.diagnostics.skewness import is_lopsided
from mbpandas.number_format import least_unit, scaled
from mbpandas.weighting.methods.catalogue import METHODS

FEW_CLUSTERS = 30
FEW_IN_AN_ARM = 10  # clusters
# A bias, or a shift of the replicates, of this many standard errors starts to cost coverage.
LARGE_BIAS = 0.25
LARGE_CHANCE = 0.8


def caution(message: str) -> str:
    """Mark a note of a summary as one that bears on trust."""
    return f"Caution: {message}"


def bias_note(fit: Fit) -> str:
    """Say what is known of the bias from imbalance, and what is not."""
    unchecked = "Weights cannot mend a confounder that the data lack"
    parts, shown = fit.weighting.parts, list(fit.parameters.headline)
    if all(part.weighting.imbalance.exact for part in parts):
        columns = counted(len(fit.design.names), "basis column")
        return f"Balance is exact for the means of the {columns}. {unchecked}."
    bias, errors = fit.bias[shown], fit.estimates.errors[shown]
    sizes = np.abs(bias) / np.where(errors > 0, errors, np.inf)
    j = int(sizes.argmax())
    name = fit.parameters.names[j]
    if np.isnan(bias[j]):
        return (
            f"The bias of the {name} is not estimable, and its interval may not allow for it: "
            "an arm has no rows to show how the outcome changes across its gap."
        )
    amount = f"{scaled(bias[j], least_unit(errors))} ({sizes[j]:.2f} standard errors)"
    if fit.options.augment:
        return f"Augmentation took an estimated bias of {amount} off the {name}."
    note = f"Estimated bias of the {name} from remaining imbalance: {amount}."
    # A propensity score leaves chance imbalance, and its standard error allows for that.
    if sizes[j] <= (
        LARGE_CHANCE if METHODS[fit.options.settings.method].propensity else LARGE_BIAS
    ):
        return note
    return caution(
        f"{note} That is large beside the standard error: use augment=True to correct it."
    )


def skewed_outcome(fit: Fit) -> list[str]:
    """Return a note if the outcome's long tail makes the interval miss on one side."""
    y, contrasts = fit.outcome, fit.parameters.matrix[list(fit.parameters.headline)]
    if fit.response.risk or fit.constant is not None or fit.determined_by:
        return []
    if not is_lopsided(
        fit.weighting, y, contrasts, np.array([(s.squares, s.cubes) for s in fit.sizes])
    ):
        return []
    name = fit.design.roles["outcome"]
    term, usual = name if name.isidentifier() else f"Q({name!r})", np.median(y)
    if np.mean(y == usual) > 0.5:
        remedy = f"I({term} != {usual:g})"
    elif y.min() > 0 and y.mean() > usual:
        remedy = f"log({term})"
    else:
        remedy = f"{term}.rank(pct=True)"
    return [
        f"{quoted(name)} has too long a tail for the mean of so few rows, so the interval "
        f"misses too often, and on one side. outcome={remedy!r} gives a sound interval, for "
        "an effect on that scale."
    ]


def few_clusters(design: Design, normal: bool) -> list[str]:
    """Return a note if there are too few clusters, for any interval or for ``normal`` ones."""
    sample, cluster = design.sample, design.sample.cluster
    if cluster is None or sample.survey is not None:
        return []
    if (count := cluster.max() + 1) == 1:
        return [
            "These rows are a single cluster, so they have no standard errors of their own."
        ]
    if not normal:
        return []
    narrow = "these intervals are likely too narrow. Those of cov_type='auto' allow for it."
    if count < FEW_CLUSTERS:
        return [f"With only {count} clusters, {narrow}"]
    stratum = np.zeros(len(cluster), int) if sample.stratum is None else sample.stratum
    counts = np.array([clusters_per_stratum(stratum, cluster, rows) for rows in sample.arms])
    # A stratum within one cluster loses nothing: its error shows between the strata.
    if (least := counts[counts > 1].min(initial=FEW_IN_AN_ARM)) < FEW_IN_AN_ARM:
        place = "an arm" if sample.stratum is None else "an arm of a stratum"
        return [f"With only {least} clusters in {place}, {narrow}"]
    return []


def failed_replicates(bootstrap: Bootstrap) -> str | None:
    """Explain replicates that had no solution."""
    if not (failed := bootstrap.failed):
        return None
    reps = bootstrap.reps
    return (
        f"{failed:,} of {reps:,} bootstrap replicates had no solution and were left out, which "
        "tends to understate the uncertainty. method='mb' with the default delta always has "
        "one."
    )


def report_failures(bootstrap: Bootstrap) -> None:
    """Warn of replicates that had no solution, or refuse if too few are left."""
    if note := failed_replicates(bootstrap):
        if len(bootstrap.values) < 2:
            raise BalancingError(note)
        warn(note, BalanceWarning)


def shifted_replicates(bootstrap: Bootstrap) -> str | None:
    """Explain replicates whose mean is off the estimate by more than chance allows."""
    shifts = pd.Series(bootstrap.shift, bootstrap.estimates.names)
    sizes = (
        shifts.iloc[: None if bootstrap.analysis else len(bootstrap.fit.parameters.headline)]
        .abs()
        .fillna(0)
    )
    if sizes.max() <= max(LARGE_BIAS, 3 / math.sqrt(len(bootstrap.values))):
        return None
    return (
        f"The replicates of {sizes.idxmax()} are shifted from the estimate by "
        f"{shifts[sizes.idxmax()]:.2f} standard errors, as happens under poor overlap. "
        "Intervals from their quantiles then cover badly. Use method='normal', or the analytic "
        "interval with augment=True."
    )
