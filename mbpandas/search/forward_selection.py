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
from mbpandas.search.stepwise import NOVEL, Stepwise, first_best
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
    fit = Stepwise(start, response, candidates.weights, candidates.cluster, most + PER_ROUND)
    scorer, needs = Scorer(candidates, by_arm), dict[Term, float]()
    for _ in range(most):
        if not is_binary(response):
            fit.clip()
        shortlist = scorer.shortlist(fit.residuals * fit.root, list(needs))
        added = _add_best(
            fit, scorer, shortlist, _thresholds(candidates, shortlist, needs), most - len(needs)
        )
        # An arm-specific term may be a proxy for one common to all arms, so pruning gets both.
        for term, need in list(added.items()):
            bare = candidates.bare(term)
            column = candidates.column(bare) * fit.root.astype(np.float32)
            if bare != term and (direction := fit.direction(column)) is not None:
                fit.add(column, direction)
                added[bare] = min(need, T2) - 1
        scorer.spent |= added.keys()
        entries = [*needs.items(), *added.items()]
        needs = dict(
            entries[j] for j in fit.prune(LENIENCE * np.array([n for _, n in entries]))
        )
        tick()
        if not added or len(needs) >= most:
            break
    arms = np.column_stack([candidates.arm == code for code in np.unique(candidates.arm)])
    null = Stepwise(1.0 * arms, response, candidates.weights, None, 0)
    return Selection(list(needs), bool(added), min(math.sqrt(fit.variance / null.variance), 1))


def _starting_columns(candidates: Candidates, by_arm: bool) -> Array:
    """Return the columns that need no selecting: intercepts, and the formula's if they fit."""
    own, arm = candidates.own, candidates.arm * by_arm
    arms = [arm == code for code in np.unique(arm)]
    strata = [
        j for j, function in enumerate(candidates.functions) if function.variable == STRATUM
    ]
    columns = [*arms, candidates.values[:, strata]]
    if own.shape[1] * len(arms) <= BY_ARM * len(own):
        columns += [own * member[:, None] for member in arms]
    elif own.shape[1] <= POOLED * len(own):
        columns.append(own)
    return np.column_stack(columns).astype(float, copy=False)


def _thresholds(
    candidates: Candidates, shortlist: list[Term], terms: dict[Term, float]
) -> Array:
    known = {candidates.subject(term) for term in terms}
    varying = {candidates.subject(t) for t in terms if ARM in candidates.variables(t)}

    def threshold(term: Term) -> float:
        subject, by_arm = candidates.subject(term), ARM in candidates.variables(term)
        needed = T2 * (2 if len(subject) <= 1 or subject in known else 3)
        if subject and subject in (varying if by_arm else known):
            needed = T2
        return needed + KNOTLESS_T2 * all(
            candidates.functions[f // 2].plain for f in candidates.bare(term)
        )

    return np.array([threshold(term) for term in shortlist])


def _add_best(
    fit: Stepwise, scorer: Scorer, shortlist: list[Term], needed: Array, room: int
) -> dict[Term, float]:
    """Add the best of a shortlist one by one. Return them, with their thresholds."""
    columns = np.empty((len(fit.root), len(shortlist)), np.float32, order="F")
    root = fit.root.astype(np.float32)
    for j, term in enumerate(shortlist):
        np.multiply(scorer.candidates.column(term), root, out=columns[:, j])
    lengths, whole = fit.novelty(columns)
    scores, eligible = fit.residuals.astype(np.float32) @ columns, whole > 0
    added, bar = dict[Term, float](), 0.0
    while len(added) < min(PER_ROUND, room) and eligible.any():
        eligible &= lengths > NOVEL * whole
        margins = eligible * scores**2 / np.maximum(lengths, 1e-30) / fit.variance - needed
        if margins[best := first_best(margins)] <= bar:
            break
        eligible[best], direction = False, fit.direction(columns[:, best])
        gain, robust = (0.0, 0.0) if direction is None else fit.scores(direction)
        if direction is None or gain < needed[best] or robust < LENIENCE * needed[best]:
            scorer.spent.add(shortlist[best])
            continue
        overlaps = direction.astype(np.float32) @ columns
        scores, lengths = scores - overlaps * (direction @ fit.residuals), lengths - overlaps**2
        fit.add(columns[:, best].copy(), direction)
        added[shortlist[best]] = needed[best]
        # A term much weaker than the first may be a proxy for one that the next round would
        # find.
        bar = bar or margins[best] / 5
    return added
