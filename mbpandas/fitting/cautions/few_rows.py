"""Cautions on an estimate that rests on too few rows or clusters."""

from __future__ import annotations

from functools import partial

import numpy as np

from mbpandas.design.design import Design, arm_titles
from mbpandas.design.sampling.groups import clusters_per_stratum
from mbpandas.errors import dropping, listing, quoted
from mbpandas.fitting.cautions.record import Caution, caution
from mbpandas.fitting.fit import ArmSize, Fit
from mbpandas.utils.sample import Array, Matrix, is_binary
from mbpandas.utils.sparse_factors import numeric_part
from mbpandas.weighting.imbalance import effective_size
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.strata import Weighting

# An arm with fewer effective rows than this has too few.
MIN_EFFECTIVE_ROWS = 10
# A category is rare in an arm if it has at most this many rows there.
RARE_CATEGORY_ROWS = 3
# Normal intervals need this many clusters in all, and this many in each arm.
MIN_CLUSTERS = 30
MIN_CLUSTERS_PER_ARM = 10
# The level of the test that an arm's clusters differ no more than pooling assumes.
POOLING_ALPHA = 0.01


def too_few_rows(fit: Fit) -> Caution | None:
    """Point out a few rows that have most of the weight, or the rare category they are in."""
    return _rare_categories(fit) or _few_rows(fit)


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
    rivals = dropping("in place of", fit.options.rivals_of("min_ess"))
    remedy = f"Give up some balance with min_ess={min_ess}{rivals}"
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


def unlike_clusters(fit: Fit) -> Caution | None:
    """Point out an arm of few clusters that differ far more than the other arms' imply."""
    if fit.design.sample.cluster is None:
        return None
    pooled = min(fit.estimates.pooled_arms, key=lambda arm: arm.pvalue, default=None)
    if pooled is None or pooled.pvalue >= POOLING_ALPHA:
        return None
    return caution(
        "few_clusters",
        f"In {quoted(fit.design.roles['outcome'])}, the {pooled.clusters} clusters of "
        f"{fit.design.sample.arm_names[pooled.arm]} have {pooled.excess:.1f} times the "
        "variance that the other clusters imply. The intervals allow for that, but so few "
        "clusters measure it poorly.",
        "Look for what sets these clusters apart, such as a covariate or a varying effect.",
    )
