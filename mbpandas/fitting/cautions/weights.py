"""Cautions on the weights: balance, convergence, and too few rows or clusters."""

from __future__ import annotations

from functools import partial
from itertools import chain

import numpy as np

from mbpandas.design.design import Design, arm_titles
from mbpandas.design.sampling.groups import clusters_per_stratum
from mbpandas.errors import dropping, listing, quoted
from mbpandas.fitting.cautions.record import REPORT_AS_UNADJUSTED, Caution, caution, present
from mbpandas.fitting.fit import ArmSize, Fit
from mbpandas.fitting.options import NEARNESS
from mbpandas.utils.sample import Array, Matrix, is_binary
from mbpandas.utils.sparse_factors import numeric_part
from mbpandas.weighting.imbalance import MAX_GAP, Imbalance, effective_size
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import DEFAULT_DELTA
from mbpandas.weighting.strata import Weighting

# An arm with fewer effective rows than this has too few.
MIN_EFFECTIVE_ROWS = 10
# A category is rare in an arm if it has at most this many rows there.
RARE_CATEGORY_ROWS = 3
# Normal intervals need this many clusters in all, and this many in each arm.
MIN_CLUSTERS = 30
MIN_CLUSTERS_PER_ARM = 10


def weight_cautions(fit: Fit) -> list[Caution]:
    """Return the cautions that bear on any use of a fit's weights."""
    design, weighting = fit.design, fit.weighting
    return present(
        [
            _impossible_balance(design, weighting),
            _search_cap(design),
            _not_converged(fit),
            _unbalanced(fit),
            _rare_categories(fit) or _few_rows(fit),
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
        remedy = f"a larger delta={_in_place_of_rivals(fit, 'delta')}"
    return caution(
        "not_converged",
        f"The solver did not converge for {listing(arms, quote=False)}, so the weights are not "
        "the method's solution.",
        f"Try {remedy}.",
    )


def _in_place_of_rivals(fit: Fit, advised: str) -> str:
    """Name the fit's other argument for how closely to balance, since a call takes only one."""
    rivals = [name for name in NEARNESS if name != advised and name in fit.options.given]
    return dropping("in place of", rivals)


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


def _rare_categories(fit: Fit) -> Caution | None:
    """Point out a row that is heavy because few others of its arm are in its category."""
    design = fit.design
    cases = []
    for arm, (title, size) in enumerate(zip(arm_titles(design), fit.sizes, strict=True)):
        # A heavy row gives a fifth of the arm's variance, and has five times the mean weight.
        if size.largest**2 < 0.2 * size.squares or size.largest * size.rows < 5:
            continue
        counts, shares = fit.arm_total(arm, partial(_matching_rows, fit.heaviest_row(arm)))
        basis = design.sample.basis[design.sample.arms[arm]]
        is_rare = (counts <= RARE_CATEGORY_ROWS) & (counts < size.rows / 10)
        for j in np.flatnonzero(is_rare):
            if not is_binary(basis[:, j]):
                continue
            rows = "one row" if counts[j] == 1 else f"{counts[j]:.0f} rows"
            verb = "has" if counts[j] == 1 else "have"
            level = quoted(design.names[j])
            cases.append(
                f"in {title}, only {rows}, with {shares[j]:.0%} of the weight, {verb} {level}"
            )
    if not cases:
        return None
    return caution(
        "rare_category",
        f"Too few rows hold a level: {listing(cases, 3, quote=False)}. The estimate depends "
        "on those few outcomes.",
        "Merge the level with another, or drop its rows from every arm.",
    )


def _matching_rows(row: Array, basis: Matrix, weights: Array) -> Array:
    """Return the number and the weight of the rows that agree with ``row``, by column."""
    numbers, numeric_columns = numeric_part(basis)
    totals = []
    for row_weights in np.ones(len(weights)), weights:
        # A dummy column is counted only at 1, since 0 stands for all the other levels.
        total = np.where(row == 1, row_weights @ basis, row_weights.sum())
        total[numeric_columns] = row_weights @ (numbers == row[numeric_columns])
        totals.append(total)
    return np.array(totals)


def _few_rows(fit: Fit) -> Caution | None:
    """Point out arms whose weights leave very few effective rows."""
    cases = {}
    for arm, (title, size) in enumerate(zip(arm_titles(fit.design), fit.sizes, strict=True)):
        heaviest_share = size.largest**2 * size.effective  # of the arm's variance
        one_row_dominates = heaviest_share > 0.8 and size.effective < size.rows / 10
        if one_row_dominates or size.effective < _least_effective(size):
            cases[arm] = f"{size.effective:.1f} of {size.rows:,} for {title}"
    if not cases:
        return None
    return caution(
        "few_effective_rows",
        f"Very few effective rows are left: {listing(cases.values(), quote=False)}. The "
        "estimate rests on a handful of rows, and its interval is rough.",
        _few_rows_remedy(fit, list(cases)),
    )


def _least_effective(size: ArmSize) -> float:
    return min(MIN_EFFECTIVE_ROWS, size.rows / 2)


def _few_rows_remedy(fit: Fit, thin_arms: list[int]) -> str:
    """Return the remedy for few effective rows, with values that every arm can meet."""
    settings = fit.options.settings
    has_delta = "delta" in METHODS[settings.method].options
    if fit.design.wording.more_rows:
        return fit.design.wording.more_rows
    if not fit.in_memory:  # Dask has no min_ess=.
        return "Try a larger delta=." if has_delta else "Try method='mb' with a larger delta=."
    arms = {*fit.weighting.plain.reweighted, *thin_arms}
    starting_ess = min(_starting_ess(fit.weighting, arm) for arm in arms)
    current_ess = min(fit.sizes[arm].effective for arm in thin_arms)
    min_ess = int(min(0.8 * starting_ess, 3 * max(MIN_EFFECTIVE_ROWS, current_ess)))
    needed_ess = max(_least_effective(fit.sizes[arm]) for arm in thin_arms)
    if min_ess <= current_ess or min_ess < needed_ess:
        return _uneven_from_the_start(fit.design)
    if not has_delta:
        code = settings.switch_to_mb_with(f"min_ess={min_ess}")
        return f"Try fewer terms, or give up some balance with {code}."
    remedy = f"Give up some balance with min_ess={min_ess}{_in_place_of_rivals(fit, 'min_ess')}"
    # A cap of 1 / m leaves at least m effective rows, but may put a set balance out of reach.
    if settings.loss == "entropy" and settings.max_gmim is None and min(settings.deltas) > 0:
        remedy += f", or max_weight={0.995 / min_ess:.3g}"
    if fit.is_plain:
        remedy += "; path() shows the trade-off"
    return f"{remedy}."


def _uneven_from_the_start(design: Design) -> str:
    """Return the remedy for weights that giving up balance would not make even enough."""
    remedies = [
        f"cap the largest values of {name}="
        for name in ("sample_weight", "base_weight")
        if name in design.roles
    ]
    if design.strata:
        remedies.append("merge the strata in which an arm has few rows")
    if not remedies:
        return "Try fewer terms, or find more rows."
    return f"The weights are very uneven even before balancing, so {', or '.join(remedies)}."


def _starting_ess(weighting: Weighting, arm: int) -> float:
    """Return an arm's effective rows before any balancing."""
    return 1 / sum(
        part.share**2 / effective_size(part.weighting.plain.start_weights(arm))
        for part in weighting.parts
    )


def few_clusters(
    design: Design, plain_sandwich: bool, bootstrapped: bool = False
) -> Caution | None:
    """Point out too few clusters: for any interval, or for those that use normal quantiles."""
    sample, cluster = design.sample, design.sample.cluster
    if cluster is None or sample.survey is not None:
        return None
    count = cluster.max() + 1
    if count == 1:
        return caution(
            "few_clusters",
            "These rows are a single cluster, so they have no standard errors of their own.",
            "Use the results of all strata together.",
        )
    if not (bootstrapped or plain_sandwich):
        return None
    place = ""
    if count >= MIN_CLUSTERS:
        stratum = np.zeros(len(cluster), int) if sample.stratum is None else sample.stratum
        counts = np.array(
            [clusters_per_stratum(stratum, cluster, rows) for rows in sample.arms]
        )
        # A stratum within one cluster loses nothing: its error shows between the strata.
        count = counts[counts > 1].min(initial=MIN_CLUSTERS_PER_ARM)
        if count == MIN_CLUSTERS_PER_ARM:
            return None
        place = (
            " in an arm" if sample.stratum is None else f" in {design.wording.arm_of_stratum}"
        )
    remedy = "Use cov_type='auto', whose intervals allow for few clusters."
    if bootstrapped:
        refit = " of a fit with cov_type='auto'" if plain_sandwich else ""
        remedy = (
            f"Use the analytic intervals{refit}, which allow for few clusters, and not the "
            "bootstrap's."
        )
    return caution(
        "few_clusters",
        f"With only {count} clusters{place}, these intervals are likely too narrow.",
        remedy,
    )
