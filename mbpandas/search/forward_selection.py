"""Forward selection of products of basis functions, with backward elimination.

Each round screens all candidates by approximate scores, adds the best of the shortlist by their
exact t statistics, and drops the terms that have become redundant.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mbpandas.search.candidates import ARM, STRATUM, Candidates, Term
from mbpandas.search.screening import Scorer
from mbpandas.search.stepwise import COLLINEAR, Stepwise, first_best
from mbpandas.utils.sample import Array, is_binary

# A term enters if its t² passes a threshold, which grows with the log of the number of
# candidates that compete: T2 in variables that are already in the model, twice that in a new
# variable, and three times in a new product. KNOTLESS_T2 is added if there is no knot to
# choose.
T2, KNOTLESS_T2 = 7.0, -3.0
# This fraction of the threshold applies to the robust t², and to staying in the model.
LENIENCE = 2 / 3
# At most this many shortlisted terms are added before the candidates are screened again.
PER_ROUND = 8
# The regression starts with the formula's columns if their slopes number at most this fraction
# of the rows: BY_ARM for separate slopes in each arm, or else POOLED for common slopes.
BY_ARM, POOLED = 0.1, 0.4


@dataclass(frozen=True)
class Selection:
    terms: list[Term]
    capped: bool  # more terms might have passed
    noise: float  # the SD of the residuals, over that of the response within the arms


def select(
    candidates: Candidates,
    response: Array,
    most: int,
    by_arm: bool,
    tick: Callable[[], object] = lambda: None,
) -> Selection:
    """Select up to ``most`` terms. ``by_arm`` lets each arm have a function of its own."""
    start = _starting_columns(candidates, by_arm)
    most = max(min(most, (len(response) - start.shape[1]) // 4), 1)
    fit = Stepwise(
        start, response, candidates.sample_weight, candidates.cluster, most + PER_ROUND
    )
    scorer = Scorer(candidates, by_arm)
    selected: dict[Term, float] = {}  # the terms in the model, with the t² each needed
    for _ in range(most):
        if not is_binary(response):
            fit.clip()
        shortlist = scorer.shortlist(fit.residuals * fit.root_weight, list(selected))
        entry_thresholds = _thresholds(candidates, shortlist, selected)
        added = _add_best(fit, scorer, shortlist, entry_thresholds, most - len(selected))
        # An arm-specific term may be a proxy for one common to all arms, so pruning gets both.
        for term, threshold in list(added.items()):
            pooled = candidates.pooled(term)
            if pooled == term:
                continue
            column = candidates.column(pooled) * fit.root_weight.astype(np.float32)
            direction = fit.direction(column)
            if direction is not None:
                fit.add(column, direction)
                added[pooled] = min(threshold, T2) - 1
        scorer.tried |= added.keys()
        entries = [*selected.items(), *added.items()]
        kept = fit.prune(LENIENCE * np.array([threshold for _, threshold in entries]))
        selected = dict(entries[j] for j in kept)
        tick()
        if not added or len(selected) >= most:
            break
    arms = np.column_stack([candidates.arm == code for code in np.unique(candidates.arm)])
    null = Stepwise(1.0 * arms, response, candidates.sample_weight, None, 0)
    noise = min(math.sqrt(fit.variance / null.variance), 1)
    return Selection(list(selected), capped=bool(added), noise=noise)


def _starting_columns(candidates: Candidates, by_arm: bool) -> Array:
    """Return the columns that need no selecting: intercepts, and the formula's if they fit."""
    basis = candidates.basis
    arm = candidates.arm if by_arm else np.zeros_like(candidates.arm)
    arms = [arm == code for code in np.unique(arm)]
    strata = [
        j for j, function in enumerate(candidates.functions) if function.variable == STRATUM
    ]
    columns = [*arms, candidates.values[:, strata]]
    if basis.shape[1] * len(arms) <= BY_ARM * len(basis):
        columns += [basis * member[:, None] for member in arms]
    elif basis.shape[1] <= POOLED * len(basis):
        columns.append(basis)
    return np.column_stack(columns).astype(float, copy=False)


def _thresholds(
    candidates: Candidates, shortlist: list[Term], terms: dict[Term, float]
) -> Array:
    """Return the t² that each shortlisted term needs to join the ``terms`` in the model."""
    in_model = {candidates.covariates(term) for term in terms}
    in_model_by_arm = {
        candidates.covariates(t) for t in terms if ARM in candidates.variables(t)
    }

    def threshold(term: Term) -> float:
        covariates = candidates.covariates(term)
        by_arm = ARM in candidates.variables(term)
        if covariates and covariates in (in_model_by_arm if by_arm else in_model):
            needed = T2
        elif len(covariates) <= 1 or covariates in in_model:
            needed = 2 * T2
        else:
            needed = 3 * T2
        if all(candidates.function(factor).plain for factor in candidates.pooled(term)):
            needed += KNOTLESS_T2
        return needed

    return np.array([threshold(term) for term in shortlist])


def _add_best(
    fit: Stepwise, scorer: Scorer, shortlist: list[Term], thresholds: Array, room: int
) -> dict[Term, float]:
    """Add the best of a shortlist one by one. Return them, with their thresholds."""
    columns = np.empty((len(fit.root_weight), len(shortlist)), np.float32, order="F")
    root_weight = fit.root_weight.astype(np.float32)
    for j, term in enumerate(shortlist):
        np.multiply(scorer.candidates.column(term), root_weight, out=columns[:, j])
    net_squares, total_squares = fit.sums_of_squares(columns)
    scores = fit.residuals.astype(np.float32) @ columns
    eligible = total_squares > 0
    added: dict[Term, float] = {}
    least_margin = 0.0
    while len(added) < min(PER_ROUND, room) and eligible.any():
        eligible &= net_squares > COLLINEAR * total_squares
        margins = (
            eligible * scores**2 / np.maximum(net_squares, 1e-30) / fit.variance - thresholds
        )
        best = first_best(margins)
        if margins[best] <= least_margin:
            break
        eligible[best] = False
        direction = fit.direction(columns[:, best])
        t2, robust_t2 = (0.0, 0.0) if direction is None else fit.scores(direction)
        if (
            direction is None
            or t2 < thresholds[best]
            or robust_t2 < LENIENCE * thresholds[best]
        ):
            scorer.tried.add(shortlist[best])
            continue
        overlaps = direction.astype(np.float32) @ columns
        scores = scores - overlaps * (direction @ fit.residuals)
        net_squares = net_squares - overlaps**2
        fit.add(columns[:, best].copy(), direction)
        added[shortlist[best]] = thresholds[best]
        # A term much weaker than the first may be a proxy for one that the next round would
        # find.
        least_margin = least_margin or margins[best] / 5
    return added
