"""Forward selection of products of atoms, with pruning.

Each round takes a shortlist from rough scores, and adds the best of it by exact ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mbpandas.fitting.search.candidates import ARM, STRATUM, Candidates, Term
from mbpandas.fitting.search.screening import Scorer
from mbpandas.fitting.search.stepwise import NOVEL, Stepwise, first_best
from mbpandas.sample import Array, is_binary

# The squared t statistic that a term needs. Products are many, and so need more. Few terms
# refine a set of variables that is known to matter, and few have no knot, so those need less.
MAIN, PRODUCT, REFINEMENT, KNOTLESS = 14.0, 20.0, 11.0, -3.0
# The shares of that which its robust statistic needs, and which it needs to stay.
ROBUST, STAYING = 0.6, 0.7
PER_ROUND = 8
# The formula's columns are in the regression from the start up to these shares of the rows:
# with a slope for each arm, or with one for all.
BY_ARM, POOLED = 0.1, 0.4


@dataclass(frozen=True)
class Selection:
    terms: list[Term]
    capped: bool  # more terms might have passed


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
        # A term of one arm may stand in for the same term in all. Pruning then decides.
        for term, need in list(added.items()):
            bare = candidates.bare(term)
            column = candidates.column(bare) * fit.root.astype(np.float32)
            if bare != term and (direction := fit.direction(column)) is not None:
                fit.add(column, direction)
                added[bare] = min(need, REFINEMENT) - 1
        scorer.spent |= added.keys()
        entries = [*needs.items(), *added.items()]
        needs = dict(entries[j] for j in fit.prune(STAYING * np.array([n for _, n in entries])))
        tick()
        if not added or len(needs) >= most:
            break
    return Selection(list(needs), bool(added))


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
        needed = MAIN if len(subject) <= 1 or subject in known else PRODUCT
        if subject and subject in (varying if by_arm else known):
            needed = REFINEMENT
        return needed + KNOTLESS * all(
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
    pulls, open_ = fit.residuals.astype(np.float32) @ columns, whole > 0
    added, bar = dict[Term, float](), 0.0
    while len(added) < min(PER_ROUND, room) and open_.any():
        open_ &= lengths > NOVEL * whole
        margins = open_ * pulls**2 / np.maximum(lengths, 1e-30) / fit.variance - needed
        if margins[best := first_best(margins)] <= bar:
            break
        open_[best], direction = False, fit.direction(columns[:, best])
        gain, robust = (0.0, 0.0) if direction is None else fit.scores(direction)
        if direction is None or gain < needed[best] or robust < ROBUST * needed[best]:
            scorer.spent.add(shortlist[best])
            continue
        overlaps = direction.astype(np.float32) @ columns
        pulls, lengths = pulls - overlaps * (direction @ fit.residuals), lengths - overlaps**2
        fit.add(columns[:, best].copy(), direction)
        added[shortlist[best]] = needed[best]
        # A much weaker term may stand in for one that the next round would find.
        bar = bar or margins[best] / 5
    return added
