"""Screen the candidate terms by approximate scores, with one matrix product per round.

As in MARS, a candidate is a basis function times a parent. A parent is the constant 1, an arm,
a stratum, a variable, or any part of a term that is already selected.
"""

from __future__ import annotations

from collections import Counter
from itertools import combinations

import numpy as np

from mbpandas.search.candidates import ARM, FORMULA, STRATUM, Candidates, Term
from mbpandas.search.stepwise import COLLINEAR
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
        # Each variable's first function is a parent from the start. So are the arms, the strata
        # and their complements.
        firsts = (np.diff(self.variable, prepend=-1) != 0) & (self.variable >= 0)
        groups = np.isin(self.variable, (ARM, STRATUM)) & ~self.barred
        factors = np.append(2 * np.flatnonzero(firsts | groups), 2 * np.flatnonzero(groups) + 1)
        self.roots: list[Term] = [(), *((factor,) for factor in factors.tolist())]
        self.moments: dict[Term, tuple[Array, Array, Array]] = {}
        self.tried: set[Term] = set()

    def shortlist(self, residuals: Array, terms: list[Term]) -> list[Term]:
        """Return the most promising terms, simplest first. ``residuals`` are weighted."""
        parents = self._parents(terms)
        in_model = {self.candidates.covariates(term) for term in terms}
        scores = self._scores(residuals, parents, in_model)
        flat = scores.ravel()
        count = min(BEST_PAIRS, scores.size)
        cutoff = np.partition(flat, -count)[-count]
        best = np.flatnonzero((flat >= cutoff) & (flat > 0))
        ranked = best[np.argsort(-flat[best], kind="stable")]
        rows, columns = np.divmod(ranked, scores.shape[1])
        picked = set(parents[len(self.roots) :]) - self.tried
        counts: Counter[tuple[int, int]] = Counter()
        room = len(picked) + SHORTLIST
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            parent = parents[row]
            function = self.candidates.functions[column]
            counts[row, function.variable] += 1
            if counts[row, function.variable] <= PER_VARIABLE or function.variable < 0:
                factors = [2 * column]
                if function.two_valued and parent:  # Its complement gives another product.
                    factors.append(2 * column + 1)
                picked |= {tuple(sorted((*parent, f))) for f in factors} - self.tried
            if len(picked) >= room:
                break
        return sorted(picked, key=lambda term: (len(term), sum(f % 2 for f in term), term))

    def _parents(self, terms: list[Term]) -> list[Term]:
        parents = list(self.roots)
        for term in terms:
            if FORMULA not in self.candidates.variables(term):
                for size in range(1, len(term) + 1):
                    parents += combinations(term, size)
        return list(dict.fromkeys(parents))

    def _scores(
        self, residuals: Array, parents: list[Term], in_model: set[frozenset[int]]
    ) -> Array:
        """Return what each product would explain beyond its parent, as (parents, functions)."""
        self._prepare([parent for parent in parents if parent not in self.moments])
        columns = np.array([self.moments[parent][0] for parent in parents])
        means = np.array([self.moments[parent][1] for parent in parents])
        spreads = np.array([self.moments[parent][2] for parent in parents])
        columns *= residuals.astype(np.float32)
        scores = columns @ self.candidates.values - columns.sum(axis=1)[:, None] * means
        scores *= scores
        scores /= spreads
        for row, parent in zip(scores, parents, strict=True):
            covariates = self.candidates.covariates(parent)
            if not covariates:
                row *= BOOST
                continue
            for selected in in_model:
                rest = selected - covariates
                if covariates < selected and len(rest) == 1:
                    row[self.variable == min(rest)] *= BOOST
        return scores

    def _prepare(self, parents: list[Term]) -> None:
        """Cache each function's mean and sum of squares, weighted by each parent squared."""
        if not parents:
            return
        columns = np.array([self.candidates.column(parent) for parent in parents])
        masses = columns**2 * self.candidates.sample_weight.astype(np.float32)
        values = self.candidates.values
        if self.squares is None:
            blocks = row_blocks(values.shape[1], len(values), values=0)
            squares = np.hstack([masses @ values[:, block] ** 2 for block in blocks])
        else:
            squares = masses @ self.squares
        sums = masses @ values
        means = sums / np.maximum(masses.sum(axis=1, keepdims=True), 1e-30)
        spread = squares - sums * means
        for j, parent in enumerate(parents):
            usable = self._allowed_with(parent) & (spread[j] > COLLINEAR * squares[j] + 1e-20)
            self.moments[parent] = columns[j], means[j], np.where(usable, spread[j], np.inf)

    def _allowed_with(self, parent: Term) -> Array:
        """Mark the basis functions that a parent may be multiplied by."""
        allowed = ~self.barred
        count = len(self.candidates.covariates(parent))
        for j in self.candidates.variables(parent):
            allowed &= self.variable != j
        if count:  # The formula's own columns cannot be written as part of a product.
            allowed &= self.variable != FORMULA
        if count == MOST_FACTORS:
            allowed &= self.variable < 0
        return allowed
