"""Screen the candidate terms by approximate scores, with one matrix product per round.

As in MARS, a candidate is a basis function times a parent. A parent is the constant 1, an arm,
a stratum, a variable, or any part of a term that is already selected.
"""

from __future__ import annotations

from collections import Counter
from itertools import combinations

import numpy as np

from mbpandas.search.candidates import ARM, OWN, STRATUM, Candidates, Term
from mbpandas.search.stepwise import NOVEL
from mbpandas.utils.sample import Array
from mbpandas.weighting.points import row_blocks

# A term involves at most this many variables, besides an arm and a stratum.
MOST_FACTORS = 3
# About SHORTLIST terms are taken from the BEST_PAIRS top (parent, function) pairs, with at most
# PER_VARIABLE functions for one parent and variable.
SHORTLIST, BEST_PAIRS, PER_VARIABLE = 200, 4000, 4
# Approximate scores understate a term that is correlated with those in the regression, so main
# effects and terms in variables that are already selected are multiplied by this.
BOOST = 4.0
# The squares of the candidates' values are cached if there are at most this many.
MAX_CACHED_SQUARES = 12_000_000


class Scorer:
    """Scores candidates, caching each parent's moments and the terms already tried."""

    def __init__(self, candidates: Candidates, by_arm: bool) -> None:
        self.candidates = candidates
        self.squares = (
            candidates.values**2 if candidates.values.size <= MAX_CACHED_SQUARES else None
        )
        self.variable = np.array([function.variable for function in candidates.functions])
        self.barred = (self.variable == ARM) & (not by_arm)
        firsts = (np.diff(self.variable, prepend=-1) != 0) & (self.variable >= 0)
        groups = np.isin(self.variable, (ARM, STRATUM)) & ~self.barred
        factors = np.append(2 * np.flatnonzero(firsts | groups), 2 * np.flatnonzero(groups) + 1)
        self.roots: list[Term] = [(), *((factor,) for factor in factors.tolist())]
        self.moments: dict[Term, tuple[Array, Array, Array]] = {}
        self.spent: set[Term] = set()

    def shortlist(self, residuals: Array, terms: list[Term]) -> list[Term]:
        """Return the most promising terms, simplest first. ``residuals`` are weighted."""
        parents = self._parents(terms)
        scores = self._scores(residuals, parents, {self.candidates.subject(t) for t in terms})
        flat, count = scores.ravel(), min(BEST_PAIRS, scores.size)
        ranked = np.flatnonzero((flat >= np.partition(flat, -count)[-count]) & (flat > 0))
        rows, functions = np.divmod(
            ranked[np.argsort(-flat[ranked], kind="stable")], scores.shape[1]
        )
        picked, counts = (
            set(parents[len(self.roots) :]) - self.spent,
            Counter[tuple[int, int]](),
        )
        room = len(picked) + SHORTLIST
        for row, function in zip(rows.tolist(), functions.tolist(), strict=True):
            found = self.candidates.functions[function]
            counts[row, found.variable] += 1
            if counts[row, found.variable] <= PER_VARIABLE or found.variable < 0:
                factors = (2 * function, 2 * function + 1)[
                    : 1 + bool(found.two_valued and parents[row])
                ]
                picked |= {tuple(sorted((*parents[row], f))) for f in factors} - self.spent
            if len(picked) >= room:
                break
        return sorted(picked, key=lambda term: (len(term), sum(f % 2 for f in term), term))

    def _parents(self, terms: list[Term]) -> list[Term]:
        parts = (
            part
            for term in terms
            if OWN not in self.candidates.variables(term)
            for size in range(1, len(term) + 1)
            for part in combinations(term, size)
        )
        return list(dict.fromkeys([*self.roots, *parts]))

    def _scores(
        self, residuals: Array, parents: list[Term], known: set[frozenset[int]]
    ) -> Array:
        """Return what each product would explain beyond its parent, as (parents, functions)."""
        self._prepare([parent for parent in parents if parent not in self.moments])
        columns, means, spreads = map(
            np.array, zip(*map(self.moments.__getitem__, parents), strict=True)
        )
        columns *= residuals.astype(np.float32)
        scores = columns @ self.candidates.values - columns.sum(axis=1)[:, None] * means
        scores *= scores
        scores /= spreads
        for row, parent in zip(scores, parents, strict=True):
            if not (subject := self.candidates.subject(parent)):
                row *= BOOST
            for others in known if subject else ():
                if subject < others and len(rest := others - subject) == 1:
                    row[self.variable == min(rest)] *= BOOST
        return scores

    def _prepare(self, parents: list[Term]) -> None:
        """Cache each function's mean and sum of squares, weighted by each parent squared."""
        if not parents:
            return
        columns = np.array([self.candidates.column(parent) for parent in parents])
        masses = columns**2 * self.candidates.weights.astype(np.float32)
        values = self.candidates.values
        blocks = (values[:, b] ** 2 for b in row_blocks(values.shape[1], len(values), values=0))
        squares = np.hstack(
            [masses @ b for b in (blocks if self.squares is None else [self.squares])]
        )
        sums = masses @ values
        means = sums / np.maximum(masses.sum(axis=1, keepdims=True), 1e-30)
        spread = squares - sums * means
        for j, parent in enumerate(parents):
            usable = self._allowed_with(parent) & (spread[j] > NOVEL * squares[j] + 1e-20)
            self.moments[parent] = columns[j], means[j], np.where(usable, spread[j], np.inf)

    def _allowed_with(self, parent: Term) -> Array:
        """Mark the basis functions that a parent may be multiplied by."""
        allowed, count = ~self.barred, len(self.candidates.subject(parent))
        for j in self.candidates.variables(parent):
            allowed &= self.variable != j
        if count:  # The formula's own columns cannot be written as part of a product.
            allowed &= self.variable != OWN
        return allowed & (self.variable < 0) if count == MOST_FACTORS else allowed
