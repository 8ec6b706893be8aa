"""What went wrong with a fit and what to try. Warnings and summaries share these words."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from mbpandas.design.build import Design
from mbpandas.design.groups import clusters_per_stratum
from mbpandas.errors import BalanceWarning, BalancingError, DataWarning, listing, quoted, warn
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.resampled import Resampled
from mbpandas.report.names import arm_titles
from mbpandas.weighting.imbalance import effective_size
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.whole_sample import Weighting

FEW_ROWS = 10
FEW_CLUSTERS = 30
FEW_IN_AN_ARM = 10  # clusters
# A bias, or a shift of the replicates, of this many standard errors starts to cost coverage.
LARGE_BIAS = 0.25


def concerns(fit: Fit) -> list[tuple[type[Warning], str]]:
    """Return the warnings that a fit deserves."""
    design, weighting, augment = fit.design, fit.weighting, fit.options.augment
    found: list[tuple[type[Warning], str | None]] = [
        (DataWarning, constant_outcome(fit)),
        (DataWarning, _stuck(design, weighting)),
        (BalanceWarning, _unsolved(weighting)),
        (BalanceWarning, _unbalanced(design, weighting, augment)),
        (BalanceWarning, _few_rows(design, weighting)),
    ]
    return [(category, message) for category, message in found if message]


def constant_outcome(fit: Fit) -> str | None:
    """Point out an outcome that has one value."""
    if fit.constant is None:
        return None
    return (
        f"The outcome {quoted(fit.design.roles['outcome'])} is {fit.constant:g} in every row, "
        "so there is no effect to estimate."
    )


def _stuck(design: Design, weighting: Weighting) -> str | None:
    cases = [
        f"{listing(design.names[j] for j in np.flatnonzero(stuck))} in {name}"
        for part in weighting.parts
        for name, stuck in zip(
            part.weighting.plain.arm_names, part.weighting.imbalance.stuck, strict=True
        )
        if stuck.any()
    ]
    if not cases:
        return None
    return (
        f"Impossible to balance: {listing(cases, 4, False)}. The arm has one value there, as "
        "when it lacks a level, and the target's mean is another. Merge rare levels, or drop "
        "the target's rows that have no counterpart."
    )


def _unsolved(weighting: Weighting) -> str | None:
    arms = [
        name
        for part in weighting.parts
        for name, solution in zip(
            part.weighting.plain.arm_names, part.weighting.solution, strict=True
        )
        if not solution.converged
    ]
    if not arms:
        return None
    options = METHODS[weighting.settings.method].options
    remedy = "a larger delta=" if "delta" in options else "method='mb'"
    return (
        f"The solver did not converge for {listing(arms, quote=False)}, so the weights are not "
        f"the method's solution. Try {remedy}."
    )


def _unbalanced(design: Design, weighting: Weighting, augment: bool) -> str | None:
    names = design.sample.stratum_names
    places = [("", weighting.imbalance)]
    places += [
        (f" where {n}", s.weighting.imbalance)
        for n, s in zip(names, weighting.strata, strict=True)
    ]
    failed = [(place, imbalance) for place, imbalance in places if not imbalance.balanced]
    if not failed:
        return None
    place, imbalance = failed[0]
    gaps, titles = np.abs(imbalance.gaps), arm_titles(design)
    largest = gaps.max(axis=0)
    worst = [
        f"{quoted(design.names[j])} {largest[j]:.2f} ({titles[gaps[:, j].argmax()]})"
        for j in np.argsort(-largest, kind="stable")[:3]
        if largest[j] >= 0.005
    ]
    metric = "" if imbalance.judged == imbalance.gmim.sum() else " in the diagonal metric"
    others = listing((place.removeprefix(" where ") for place, _ in failed[1:]), quote=False)
    return (
        f"Balance was not reached{place}: GMIM{metric} is {imbalance.judged:.3g}, above the "
        f"limit of {imbalance.limit:.3g}. "
        f"{f'It fails where {others} too. ' if others else ''}The worst columns, in standard "
        f"deviations from the target: {', '.join(worst)}. Try "
        f"{_remedies(design, weighting, augment)}."
    )


def _remedies(design: Design, weighting: Weighting, augment: bool) -> str:
    settings, remedies = weighting.settings, []
    options = METHODS[settings.method].options
    if "delta" not in options:
        remedies.append("method='mb'")
    elif settings.max_gmim:
        remedies.append("a smaller max_gmim=")
    elif min(settings.deltas) > DEFAULT_DELTA:
        remedies.append("a smaller delta=")
    elif METHODS[settings.method].expand:
        remedies.append("method='mb', which balances these columns directly")
    if weighting.root is not None:
        remedies.append("metric='diagonal'")
    if not augment and design.sample.outcome is not None:
        remedies.append("augment=True, which models what is left")
    if design.plain_pair and weighting.plain.focal is None:
        # The arm that lies farther from the whole sample is better left as the target.
        estimand = "ATT" if weighting.imbalance.gmim.argmax() == 1 else "ATC"
        remedies.append(f"estimand={estimand!r}, if that effect will do")
    fewer = "fewer terms" if len(design.names) > 1 else ""
    remedies += filter(None, [fewer, "dropping rows that have no counterpart"])
    return "; ".join(remedies[:-1]) + "; or " * (len(remedies) > 1) + remedies[-1]


def _few_rows(design: Design, weighting: Weighting) -> str | None:
    cases = []
    for title, rows in zip(arm_titles(design), design.sample.arms, strict=True):
        size, count = effective_size(weighting.weights[rows]), rows.stop - rows.start
        if size < min(FEW_ROWS, count / 2):
            cases.append(f"{size:.1f} of {count:,} for {title}")
    if not cases:
        return None
    tunable = "delta" in METHODS[weighting.settings.method].options
    return (
        f"Very few effective rows are left: {listing(cases, quote=False)}. The estimate rests "
        "on a handful of rows, and its interval is rough. "
        + ("path() shows what a larger delta= would trade." if tunable else "Try fewer terms.")
    )


def few_clusters(design: Design) -> list[str]:
    """Return a note if there are too few clusters for normal intervals."""
    sample, cluster = design.sample, design.sample.cluster
    if cluster is None:
        return []
    if (count := cluster.max() + 1) == 1:
        return [
            "These rows are a single cluster, so they have no standard errors of their own."
        ]
    if count < FEW_CLUSTERS:
        return [f"With only {count} clusters, the intervals are likely too narrow."]
    stratum = np.zeros(len(cluster), int) if sample.stratum is None else sample.stratum
    counts = np.array([clusters_per_stratum(stratum, cluster, rows) for rows in sample.arms])
    # A stratum within one cluster loses nothing: its error shows between the strata.
    if (least := counts[counts > 1].min(initial=FEW_IN_AN_ARM)) < FEW_IN_AN_ARM:
        place = "an arm" if sample.stratum is None else "an arm of a stratum"
        return [f"With only {least} clusters in {place}, the intervals are likely too narrow."]
    return []


def failed_replicates(resampled: Resampled) -> str | None:
    """Explain replicates that had no solution."""
    if not (failed := resampled.failed):
        return None
    reps = resampled.reps
    return (
        f"{failed:,} of {reps:,} bootstrap replicates had no solution and were left out, which "
        "tends to understate the uncertainty. method='mb' with the default delta always has "
        "one."
    )


def report_failures(resampled: Resampled) -> None:
    """Warn of replicates that had no solution, or refuse if too few are left."""
    if note := failed_replicates(resampled):
        if len(resampled.values) < 2:
            raise BalancingError(note)
        warn(note, BalanceWarning)


def shifted_replicates(resampled: Resampled) -> str | None:
    """Explain replicates whose mean is off the estimate by more than chance allows."""
    shifts = pd.Series(resampled.shift, resampled.estimates.names)
    sizes = shifts.iloc[list(resampled.fit.parameters.headline)].abs().fillna(0)
    if sizes.max() <= max(LARGE_BIAS, 3 / math.sqrt(len(resampled.values))):
        return None
    return (
        f"The replicates of {sizes.idxmax()} are shifted from the estimate by "
        f"{shifts[sizes.idxmax()]:.2f} standard errors, as happens under poor overlap. "
        "Intervals from their quantiles then cover badly. Use method='normal', or the analytic "
        "interval with augment=True."
    )
