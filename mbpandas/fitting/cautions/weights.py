"""Cautions on the weights: balance, convergence, and too few rows or clusters."""

from __future__ import annotations

from functools import partial

import numpy as np

from mbpandas.design.design import Design, arm_titles
from mbpandas.design.sampling.groups import clusters_per_stratum
from mbpandas.errors import listing, quoted
from mbpandas.fitting.cautions.record import Caution, caution, present
from mbpandas.fitting.fit import Fit
from mbpandas.utils.sample import Array, Matrix, is_binary
from mbpandas.utils.sparse_factors import numeric_part
from mbpandas.weighting.imbalance import MAX_GAP, Imbalance, effective_size
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.strata import Weighting

# Fewer effective rows than this in an arm, or fewer rows than this in a category, are too few.
FEW_ROWS, FEW_IN_A_CATEGORY = 10, 3
# Normal intervals need this many clusters in all, and this many in each arm.
FEW_CLUSTERS, FEW_IN_AN_ARM = 30, 10


def weight_cautions(fit: Fit) -> list[Caution]:
    """Return the cautions that bear on any use of a fit's weights."""
    design, weighting = fit.design, fit.weighting
    return present(
        [
            _impossible(design, weighting),
            _capped(design),
            _unsolved(weighting),
            _unbalanced(design, weighting, fit.options.augment),
            _rare_categories(fit) or _few_rows(fit),
        ]
    )


def _impossible(design: Design, weighting: Weighting) -> Caution | None:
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
    return caution(
        "impossible_balance",
        f"Impossible to balance: {listing(cases, 4, False)}. The arm has one value there, as "
        "when it lacks a level, and the target's mean is another.",
        "Merge rare levels, or drop the target's rows that have no counterpart.",
    )


def _capped(design: Design) -> Caution | None:
    if not (design.found and design.found.capped):
        return None
    return caution(
        "search_cap",
        f"The search stopped at its cap, with {len(design.found.terms)} terms found, so others "
        "may still confound.",
        "Add found_terms to the formula, and search again.",
    )


def _unsolved(weighting: Weighting) -> Caution | None:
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
    remedy = "a larger delta=" if "delta" in options else weighting.settings.switch_to_mb
    return caution(
        "not_converged",
        f"The solver did not converge for {listing(arms, quote=False)}, so the weights are not "
        "the method's solution.",
        f"Try {remedy}.",
    )


def _unbalanced(design: Design, weighting: Weighting, augment: bool) -> Caution | None:
    names = design.sample.stratum_names
    places = [("", weighting.imbalance)]
    places += [(n, s.weighting.imbalance) for n, s in zip(names, weighting.strata, strict=True)]
    failed = [(place, imbalance) for place, imbalance in places if not imbalance.balanced]
    if not failed:
        return None
    stratum, imbalance = failed[0]
    gaps, titles = np.abs(imbalance.gaps), arm_titles(design)
    largest = gaps.max(axis=0)
    worst = [
        f"{quoted(design.names[j])} {largest[j]:.2f} ({titles[gaps[:, j].argmax()]})"
        for j in np.argsort(-largest, kind="stable")[:3]
        if largest[j] >= min(0.005, largest.max())
    ]
    others = listing((name for name, _ in failed[1:]), quote=False)
    place = f" where {stratum}" if stratum else ""
    return caution(
        "imbalance",
        f"Balance was not reached{place}: {_failure(design, imbalance)}. "
        f"{f'It fails where {others} too. ' if others else ''}The worst columns, in standard "
        f"deviations from the target: {', '.join(worst)}.",
        f"Try {_remedies(design, weighting, augment)}.",
        advises_augment=_augment_would_help(design, weighting, augment),
    )


def _failure(design: Design, imbalance: Imbalance) -> str:
    if imbalance.judged > imbalance.limit:
        metric = "" if imbalance.judged == imbalance.gmim.sum() else " in the diagonal metric"
        return (
            f"GMIM{metric} is {imbalance.judged:.3g}, above the limit of {imbalance.limit:.3g}"
        )
    what, gap = quoted(design.names[imbalance.spans.argmax()]), imbalance.spans.max()
    if gap > MAX_GAP and (
        measure := design.wording.gaps.get(design.names[imbalance.spans.argmax()])
    ):
        return f"{measure} is {gap:.2f}, above the limit of {MAX_GAP}"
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
        remedies.append(settings.switch_to_mb)
    elif settings.slack:
        remedies.append(
            f"delta={DEFAULT_DELTA:g} for the closest balance, since the search has kept more "
            "effective rows and left the rest to its outcome model"
        )
    elif settings.min_ess and _raised(weighting):
        remedies.append("a smaller min_ess=")
    elif settings.max_gmim:
        remedies.append("a smaller max_gmim=")
    elif min(settings.deltas) > DEFAULT_DELTA:
        remedies.append("a smaller delta=")
    elif METHODS[settings.method].expand:
        remedies.append("method='mb', which balances these columns directly")
    if settings.max_weight and weighting.weights.max() >= settings.max_weight * (1 - 1e-9):
        remedies.append("a larger max_weight=")
    if weighting.root is not None:
        remedies.append("metric='diagonal'")
    if _augment_would_help(design, weighting, augment):
        remedies.append("augment=True, which models what is left")
    if design.plain_pair and weighting.plain.focal is None and design.sample.tilt is None:
        # The arm that lies farther from the whole sample is better left as the target.
        estimand = "ATT" if weighting.imbalance.gmim.argmax() == 1 else "ATC"
        remedies.append(f"estimand={estimand!r}, if that effect will do")
    fewer = f"fewer {design.wording.terms}" if len(design.names) > 1 else ""
    remedies += filter(None, [fewer, "dropping rows that have no counterpart"])
    return "; ".join(remedies[:-1]) + "; or " * (len(remedies) > 1) + remedies[-1]


def _augment_would_help(design: Design, weighting: Weighting, augment: bool) -> bool:
    # No model says what an arm's outcome would be at a level that the arm lacks.
    extrapolates = any(part.weighting.imbalance.extrapolates.any() for part in weighting.parts)
    if augment or extrapolates or weighting.settings.overlap:
        return False
    return "outcome" in design.roles


def _raised(weighting: Weighting) -> bool:
    """Tell whether some arm's δ is above the default."""
    parts = weighting.parts
    return any(arm.delta > DEFAULT_DELTA for part in parts for arm in part.weighting.solution)


def _rare_categories(fit: Fit) -> Caution | None:
    """Point out a row that is heavy because few others of its arm are in its category."""
    design, cases = fit.design, []
    for arm, (title, size) in enumerate(zip(arm_titles(design), fit.sizes, strict=True)):
        if size.largest**2 < 0.2 * size.squares or size.largest * size.rows < 5:
            continue
        counts, shares = fit.arm_total(arm, partial(_rows_like, fit.heaviest_row(arm)))
        basis = design.sample.basis[design.sample.arms[arm]]
        for j in np.flatnonzero((counts <= FEW_IN_A_CATEGORY) & (counts < size.rows / 10)):
            if is_binary(basis[:, j]):
                count = "one row" if counts[j] == 1 else f"{counts[j]:.0f} rows"
                verb, level = "carries" if counts[j] == 1 else "carry", quoted(design.names[j])
                cases.append(
                    f"in {title}, {count} with {shares[j]:.0%} of the weight {verb} {level}"
                )
    if not cases:
        return None
    return caution(
        "rare_category",
        f"Too few rows hold a level: {listing(cases, 3, False)}. The estimate depends on so "
        "few outcomes.",
        "Merge the level with another, or drop its rows from every arm.",
    )


def _rows_like(row: Array, basis: Matrix, weights: Array) -> Array:
    """Return the number and the weight of the rows that agree with ``row``, by column."""
    (numbers, places), sums = numeric_part(basis), []
    for each in np.ones(len(weights)), weights:
        sums.append(np.where(row == 1, each @ basis, each.sum()))
        sums[-1][places] = each @ (numbers == row[places])
    return np.array(sums)


def _few_rows(fit: Fit) -> Caution | None:
    design, cases = fit.design, []
    for title, arm in zip(arm_titles(design), fit.sizes, strict=True):
        size, count = arm.effective, arm.rows
        lone = arm.largest**2 * size > 0.8 and size < count / 10
        if lone or size < min(FEW_ROWS, count / 2):
            cases.append(f"{size:.1f} of {count:,} for {title}")
    if not cases:
        return None
    return caution(
        "few_effective_rows",
        f"Very few effective rows are left: {listing(cases, quote=False)}. The estimate rests "
        "on a handful of rows, and its interval is rough.",
        _more_rows(fit),
    )


def _more_rows(fit: Fit) -> str:
    """Return the remedy for few effective rows, with values that every arm can meet."""
    settings, arms = fit.options.settings, fit.weighting.plain.reweighted
    options = METHODS[settings.method].options
    if fit.design.wording.more_rows:
        return fit.design.wording.more_rows
    if "delta" not in options:
        return f"Try fewer terms, or {settings.switch_to_mb}, and min_ess=."
    if not fit.in_memory:
        return "Try a larger delta=."
    most = min(_starting_size(fit.weighting, arm) for arm in arms)
    now = min(fit.sizes[arm].effective for arm in arms)
    if (least := int(min(0.8 * most, 3 * max(FEW_ROWS, now)))) <= now:
        return "The weights are that uneven before any balancing, so even those out."
    place = " in place of delta=" * (settings.deltas != (DEFAULT_DELTA,))
    place += " in place of max_gmim=" * (settings.max_gmim is not None)
    # A cap of 1 / m leaves at least m effective rows.
    cap = f", or max_weight={0.995 / least:.3g}" * (settings.loss == "entropy")
    path = "; path() shows what that would trade" * fit.is_plain
    return f"Give up some balance with min_ess={least}{place}{cap}{path}."


def _starting_size(weighting: Weighting, arm: int) -> float:
    """Return an arm's effective rows before any balancing."""
    return 1 / sum(
        part.share**2 / effective_size(part.weighting.plain.start_weights(arm))
        for part in weighting.parts
    )


def few_clusters(design: Design, normal: bool) -> Caution | None:
    """Point out too few clusters: for any interval, or for ``normal`` ones."""
    sample, cluster = design.sample, design.sample.cluster
    if cluster is None or sample.survey is not None:
        return None
    if (count := cluster.max() + 1) == 1:
        return caution(
            "few_clusters",
            "These rows are a single cluster, so they have no standard errors of their own.",
            "Use the results of all strata together.",
        )
    if not normal:
        return None
    place = ""
    if count >= FEW_CLUSTERS:
        stratum = np.zeros(len(cluster), int) if sample.stratum is None else sample.stratum
        counts = np.array(
            [clusters_per_stratum(stratum, cluster, rows) for rows in sample.arms]
        )
        # A stratum within one cluster loses nothing: its error shows between the strata.
        if (count := counts[counts > 1].min(initial=FEW_IN_AN_ARM)) == FEW_IN_AN_ARM:
            return None
        place = (
            " in an arm" if sample.stratum is None else f" in {design.wording.arm_of_stratum}"
        )
    return caution(
        "few_clusters",
        f"With only {count} clusters{place}, these intervals are likely too narrow.",
        "Those of cov_type='auto' allow for it.",
    )
