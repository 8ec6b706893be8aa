"""Cautions on the weights: balance and convergence."""

from __future__ import annotations

from itertools import chain

import numpy as np

from mbpandas.design.design import Design, arm_titles
from mbpandas.errors import dropping, listing, quoted
from mbpandas.fitting.cautions.few_rows import too_few_rows
from mbpandas.fitting.cautions.record import REPORT_AS_UNADJUSTED, Caution, caution, present
from mbpandas.fitting.fit import Fit
from mbpandas.utils.sample import Array
from mbpandas.weighting.imbalance import MAX_GAP, Imbalance
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.strata import Weighting


def weight_cautions(fit: Fit) -> list[Caution]:
    """Return the cautions that bear on any use of a fit's weights."""
    design, weighting = fit.design, fit.weighting
    return present(
        [
            _impossible_balance(design, weighting),
            _search_cap(design),
            _not_converged(fit),
            _unbalanced(fit),
            too_few_rows(fit),
        ]
    )


def _impossible_balance(design: Design, weighting: Weighting) -> Caution | None:
    """Point out columns that are off the target in an arm, and that no weights can move."""
    cases = []
    for part in weighting.parts:
        imbalance = part.weighting.imbalance
        for arm in np.flatnonzero(imbalance.extrapolates):
            if imbalance.stuck[arm].any():
                columns = _column_names(design, imbalance.stuck[arm])
            else:
                columns = f"a combination of {_column_names(design, imbalance.tied[arm])}"
            cases.append(f"{columns} in {part.weighting.plain.arm_names[arm]}")
    if not cases:
        return None
    size = ""
    if weighting.balanced:
        size = (
            f" The largest gap is {weighting.widest:.2g} standard deviations, within the limit "
            f"of {MAX_GAP}, so balance is approximate."
        )
    return caution(
        "impossible_balance",
        f"Impossible to balance: {listing(cases, 4, quote=False)}. All of the arm's rows have "
        "the same value there, as when it lacks a level, and the target's mean is different."
        f"{size}",
        "Merge rare levels, or drop the target's rows that have no counterpart.",
    )


def _column_names(design: Design, marked: Array) -> str:
    return listing(design.names[j] for j in np.flatnonzero(marked))


def _search_cap(design: Design) -> Caution | None:
    if not (design.found and design.found.capped):
        return None
    return caution(
        "search_cap",
        f"The search stopped at its cap, with {len(design.found.terms)} terms found, so it may "
        "have missed other confounding terms.",
        "Add found_terms to the formula, and search again.",
    )


def _not_converged(fit: Fit) -> Caution | None:
    arms = []
    for part in fit.weighting.parts:
        names = part.weighting.plain.arm_names
        for name, solution in zip(names, part.weighting.solution, strict=True):
            if not solution.converged:
                arms.append(name)
    if not arms:
        return None
    settings = fit.options.settings
    remedy = settings.switch_to_mb
    if "delta" in METHODS[settings.method].options:
        remedy = "a larger delta=" + dropping("in place of", fit.options.rivals_of("delta"))
    return caution(
        "not_converged",
        f"The solver did not converge for {listing(arms, quote=False)}, so the weights are not "
        "the method's solution.",
        f"Try {remedy}.",
    )


def _unbalanced(fit: Fit) -> Caution | None:
    """Point out that balance was not reached, in the whole sample or in a stratum."""
    design, weighting, augment = fit.design, fit.weighting, fit.options.augment
    imbalances = [("", weighting.imbalance)]
    for name, stratum in zip(design.sample.stratum_names, weighting.strata, strict=True):
        imbalances.append((name, stratum.weighting.imbalance))
    failed = [(name, imbalance) for name, imbalance in imbalances if not imbalance.balanced]
    if not failed:
        return None
    # The whole is not worth naming beside its only stratum, or where it has no arms of its own.
    if len(weighting.strata) == 1 or not fit.has_overall_arms:
        failed = [(name, imbalance) for name, imbalance in failed if name] or failed
    stratum_name, imbalance = failed[0]
    place = f" where {stratum_name}" if stratum_name else ""
    sentences = [f"Balance was not reached{place}: {_exceeded_limit(design, imbalance)}."]
    if other_strata := listing((name for name, _ in failed[1:]), quote=False):
        sentences.append(f"It fails where {other_strata} too.")
    sentences.append(
        "The worst columns, in standard deviations from the target: "
        f"{_worst_columns(design, imbalance)}."
    )
    if not METHODS[weighting.settings.method].adjusts:
        return caution("imbalance", " ".join(sentences), REPORT_AS_UNADJUSTED)
    return caution(
        "imbalance",
        " ".join(sentences),
        f"Try {_balance_remedies(design, weighting, augment)}.",
        advises_augment=_augment_would_help(design, weighting, augment),
    )


def _worst_columns(design: Design, imbalance: Imbalance) -> str:
    """List up to three columns with the largest gaps, each with the arm that has the gap."""
    titles = arm_titles(design)
    gaps = np.abs(imbalance.gaps)
    largest = gaps.max(axis=0)
    # A gap that would print as 0.00 is left out, unless it is the largest.
    smallest_shown = min(0.005, largest.max())
    return ", ".join(
        f"{quoted(design.names[j])} {largest[j]:.2f} ({titles[gaps[:, j].argmax()]})"
        for j in np.argsort(-largest, kind="stable")[:3]
        if largest[j] >= smallest_shown
    )


def _exceeded_limit(design: Design, imbalance: Imbalance) -> str:
    """Say which limit on the imbalance was exceeded."""
    if imbalance.judged > imbalance.limit:
        metric = "" if imbalance.judged == imbalance.gmim.sum() else " in the diagonal metric"
        return (
            f"GMIM{metric} is {imbalance.judged:.3g}, above the limit of {imbalance.limit:.3g}"
        )
    name = design.names[imbalance.spans.argmax()]
    gap = imbalance.spans.max()
    measure = design.wording.gaps.get(name)
    if gap > MAX_GAP and measure:
        return f"{measure} is {gap:.2f}, above the limit of {MAX_GAP}"
    columns = quoted(name)
    if gap <= MAX_GAP:  # No single column is over the limit, so a combination of them is.
        arm = imbalance.tied_gaps.argmax()
        stuck = imbalance.stuck[arm]
        combined = stuck if stuck.sum() > 1 else imbalance.tied[arm]
        columns = f"a combination of {_column_names(design, combined)}"
        gap = imbalance.widest
    return (
        f"the gap in {columns} is {gap:.2f} standard deviations, above the limit of {MAX_GAP}"
    )


def _balance_remedies(design: Design, weighting: Weighting, augment: bool) -> str:
    """List the changes that could help this fit to reach balance."""
    settings = weighting.settings
    remedies = []
    options = METHODS[settings.method].options
    if "delta" not in options:
        remedies.append(settings.switch_to_mb)
    elif settings.slack:
        remedies.append(
            f"delta={DEFAULT_DELTA:g} for the closest balance, since the search gave up some "
            "balance to keep more effective rows, and relies on its outcome model instead"
        )
    elif settings.min_ess and _delta_was_raised(weighting):
        remedies.append("a smaller min_ess=")
    elif settings.max_gmim:
        remedies.append("a smaller max_gmim=")
    elif min(settings.deltas) > DEFAULT_DELTA:
        remedies.append("a smaller delta=")
    elif METHODS[settings.method].expand:
        remedies.append(f"{settings.switch_to_mb}, which balances these columns directly")
    if settings.n_columns and settings.n_columns < len(design.names):
        remedies.append("a larger n_columns=")
    if settings.max_weight and weighting.weights.max() >= settings.max_weight * (1 - 1e-9):
        remedies.append("a larger max_weight=")
    if weighting.root is not None:
        remedies.append("metric='diagonal'")
    if _augment_would_help(design, weighting, augment):
        remedies.append("augment=True, which corrects for the remaining imbalance")
    if estimand := _easier_estimand(design, weighting):
        remedies.append(f"estimand={estimand!r}, if that effect answers your question")
    if len(design.names) > 1:
        remedies.append(f"fewer {design.wording.terms}")
    last_resort = "dropping rows that have no counterpart"
    return f"{'; '.join(remedies)}; or {last_resort}" if remedies else last_resort


def _easier_estimand(design: Design, weighting: Weighting) -> str | None:
    """Return the estimand whose target is the arm that could not be balanced, if that may help.

    The whole sample's mean lies between the arms'. So an arm that cannot reach that mean cannot
    reach the other arm's either.
    """
    if not design.plain_pair or weighting.plain.focal is not None or weighting.settings.overlap:
        return None
    gaps = np.abs([part.weighting.imbalance.gaps for part in weighting.parts]).max(axis=(0, 2))
    if gaps.min() > MAX_GAP / 10:
        return None
    return "ATT" if gaps.argmax() == 1 else "ATC"


def _augment_would_help(design: Design, weighting: Weighting, augment: bool) -> bool:
    # No model says what an arm's outcome would be at a level that the arm lacks.
    if augment or weighting.extrapolates or weighting.settings.overlap:
        return False
    return "outcome" in design.roles


def _delta_was_raised(weighting: Weighting) -> bool:
    """Tell whether some arm's δ is above the default."""
    solutions = chain.from_iterable(part.weighting.solution for part in weighting.parts)
    return any(solution.delta > DEFAULT_DELTA for solution in solutions)
