"""What went wrong with a fit and what to try. Warnings and summaries share these words."""

from __future__ import annotations

import numpy as np

from mbpandas.design.design import Design, arm_titles
from mbpandas.errors import BalanceWarning, DataWarning, listing, quoted
from mbpandas.fitting.fit import Fit
from mbpandas.sample import is_binary
from mbpandas.sparse_factors import numeric_part
from mbpandas.weighting.imbalance import MAX_GAP, Imbalance
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.strata import Weighting

FEW_ROWS = 10
FEW_HOLDERS = 3


def concerns(fit: Fit, weights_only: bool = False) -> list[tuple[type[Warning], str]]:
    """Return the warnings that a fit deserves, or those that bear on any use of its weights."""
    design, weighting, augment = fit.design, fit.weighting, fit.options.augment or weights_only
    found: list[tuple[type[Warning], str | None]] = [
        (DataWarning, None if weights_only else unusable_outcome(fit)),
        (DataWarning, _stuck(design, weighting)),
        (BalanceWarning, _capped(design)),
        (BalanceWarning, _unsolved(weighting)),
        (BalanceWarning, _unbalanced(design, weighting, augment)),
        (BalanceWarning, (_carried_levels(fit) if fit.in_memory else None) or _few_rows(fit)),
    ]
    return [(category, message) for category, message in found if message]


def unusable_outcome(fit: Fit) -> str | None:
    """Point out an outcome that has one value, or that the covariates determine."""
    name = quoted(fit.design.roles.get("outcome", ""))
    if fit.constant is not None:
        return (
            f"The outcome {name} is {fit.constant:g} in every row, so there is no effect to "
            "estimate."
        )
    if not fit.determined_by:
        return None
    return (
        f"The outcome {name} is an exact function of {listing(fit.determined_by, 8)}, so "
        "balancing forces the effect to zero, and it gets no interval or p-value. Leave out "
        "covariates that were measured after the treatment, or made from the outcome."
    )


def _stuck(design: Design, weighting: Weighting) -> str | None:
    cases = []
    for part in weighting.parts:
        imbalance = part.weighting.imbalance
        for arm in np.flatnonzero(imbalance.extrapolates):
            alone = imbalance.stuck[arm].any()
            columns = np.flatnonzero((imbalance.stuck if alone else imbalance.tied)[arm])
            what = "a combination of " * (not alone) + listing(design.names[j] for j in columns)
            cases.append(f"{what} in {part.weighting.plain.arm_names[arm]}")
    if not cases:
        return None
    return (
        f"Impossible to balance: {listing(cases, 4, False)}. The arm has one value there, as "
        "when it lacks a level, and the target's mean is another. Merge rare levels, or drop "
        "the target's rows that have no counterpart."
    )


def _capped(design: Design) -> str | None:
    if not (design.found and design.found.capped):
        return None
    return (
        f"The search stopped at its cap, with {len(design.found.terms)} terms found, so others "
        "may still confound. Add found_terms to the formula, and search again."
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
        if largest[j] >= min(0.005, largest.max())
    ]
    others = listing((place.removeprefix(" where ") for place, _ in failed[1:]), quote=False)
    return (
        f"Balance was not reached{place}: {_failure(design, imbalance)}. "
        f"{f'It fails where {others} too. ' if others else ''}The worst columns, in standard "
        f"deviations from the target: {', '.join(worst)}. Try "
        f"{_remedies(design, weighting, augment)}."
    )


def _failure(design: Design, imbalance: Imbalance) -> str:
    if imbalance.judged > imbalance.limit:
        metric = "" if imbalance.judged == imbalance.gmim.sum() else " in the diagonal metric"
        return (
            f"GMIM{metric} is {imbalance.judged:.3g}, above the limit of {imbalance.limit:.3g}"
        )
    what, gap = quoted(design.names[imbalance.spans.argmax()]), imbalance.spans.max()
    if gap <= MAX_GAP:
        stuck = imbalance.stuck[arm := imbalance.tied_gaps.argmax()]
        tied = np.flatnonzero(stuck if stuck.sum() > 1 else imbalance.tied[arm])
        what, gap = (
            f"a combination of {listing(design.names[j] for j in tied)}",
            imbalance.widest,
        )
    return f"the gap in {what} is {gap:.2f} standard deviations, above the limit of {MAX_GAP}"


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
    # No model says what an arm's outcome would be at a level that the arm lacks.
    extrapolates = any(part.weighting.imbalance.extrapolates.any() for part in weighting.parts)
    if not (augment or extrapolates) and design.sample.outcome is not None:
        remedies.append("augment=True, which models what is left")
    if design.plain_pair and weighting.plain.focal is None and design.sample.tilt is None:
        # The arm that lies farther from the whole sample is better left as the target.
        estimand = "ATT" if weighting.imbalance.gmim.argmax() == 1 else "ATC"
        remedies.append(f"estimand={estimand!r}, if that effect will do")
    fewer = "fewer terms" if len(design.names) > 1 else ""
    remedies += filter(None, [fewer, "dropping rows that have no counterpart"])
    return "; ".join(remedies[:-1]) + "; or " * (len(remedies) > 1) + remedies[-1]


def _carried_levels(fit: Fit) -> str | None:
    """Point out a heavy row that is heavy because hardly any other of its arm has its level."""
    design, cases = fit.design, []
    for title, rows in zip(arm_titles(design), design.sample.arms, strict=True):
        weights, basis = fit.weighting.weights[rows], design.sample.basis[rows]
        top = weights.argmax()
        if weights[top] ** 2 < 0.2 * (weights @ weights) or weights[top] * len(weights) < 5:
            continue
        (numbers, places), row = numeric_part(basis), basis[top]
        holders = np.where(row == 1, np.ones(len(weights)) @ basis, len(weights)).astype(int)
        holders[places] = (numbers == row[places]).sum(axis=0)
        for j in np.flatnonzero(holders <= FEW_HOLDERS):
            share = weights[basis[:, j] == row[j]].sum()
            if holders[j] < len(weights) / 10 and is_binary(basis[:, j]):
                count = "one row" if holders[j] == 1 else f"{holders[j]} rows"
                verb, level = "carries" if holders[j] == 1 else "carry", quoted(design.names[j])
                cases.append(
                    f"in {title}, {count} with {share:.0%} of the weight {verb} {level}"
                )
    if not cases:
        return None
    return (
        f"Too few rows hold a level: {listing(cases, 3, False)}. The estimate hangs on so few "
        "outcomes. Merge the level with another, or drop its rows from every arm."
    )


def _few_rows(fit: Fit) -> str | None:
    design, weighting, cases = fit.design, fit.weighting, []
    for title, arm in zip(arm_titles(design), fit.sizes, strict=True):
        size, count = arm.effective, arm.rows
        lone = arm.largest**2 * size > 0.8 and size < count / 10
        if lone or size < min(FEW_ROWS, count / 2):
            cases.append(f"{size:.1f} of {count:,} for {title}")
    if not cases:
        return None
    tunable = "delta" in METHODS[weighting.settings.method].options
    return (
        f"Very few effective rows are left: {listing(cases, quote=False)}. The estimate rests "
        "on a handful of rows, and its interval is rough. "
        + ("path() shows what a larger delta= would trade." if tunable else "Try fewer terms.")
    )
