"""A short search for terms that predict the outcome, and the bias that their gaps cause.

A term's bias is its slope times its gap after weighting, both net of the basis columns.
The search sees a subsample of large data. Slopes and gaps come from all rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.design import Design
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.inference.residuals import outcome_residuals
from mbpandas.search.candidates import ARM, candidates_of
from mbpandas.search.forward_selection import POOLED, select
from mbpandas.search.found_columns import new_products, written
from mbpandas.utils.sample import Array
from mbpandas.utils.sparse_factors import MANY_LEVELS, SparseBasis
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.strata import Weighting

# The check is a smaller search than that of search=True, so that every fit can afford it.
KNOTS = 5
MOST_TERMS = 20
BUDGET = 3_000_000
MOST_ROWS = 20_000
# A bias matters if it passes this many standard errors, and this many SDs of the bias that
# chance gaps in the same terms would cause. The interval allows for the latter.
LARGE, BEYOND_CHANCE = 1.0, 2.0


@dataclass(frozen=True, eq=False)
class FormulaCheck:
    """The omitted terms, and the bias that they cause in each of some contrasts."""

    names: list[str]
    gaps: Array  # (T,) the largest among the arms and the target, in the term's SDs
    biases: Array  # (T, contrasts)
    chance: Array  # (contrasts,)
    obstacle: str | None = None  # why no check could be made
    sampled: int = 0  # the rows that it saw, if those were a sample of a Dask frame

    def less(self, corrections: Array) -> FormulaCheck:
        """Return the share of each contrast's bias that a correction has left."""
        totals = self.biases.sum(axis=0)
        left = np.clip(1 - corrections / np.where(totals, totals, np.inf), 0, 1)
        return replace(self, biases=left * self.biases, chance=left * self.chance)

    def matters(self, errors: Array) -> Array:
        """Mark the contrasts whose total bias calls for a caution."""
        limits = np.maximum(LARGE * errors, BEYOND_CHANCE * self.chance)
        return np.abs(self.biases.sum(axis=0)) > limits


@dataclass(frozen=True, eq=False)
class _Cell:
    """An arm of a stratum."""

    arm: int
    share: float
    points: Points
    weights: Array
    terms: Array  # (rows, T) about the target's mean
    shares: Array
    moments: Array  # of the basis, the terms and the outcome, about their means
    # For a basis with coded factors, `moments` are already net of these slopes on it.
    basis_slopes: Array | None = None


def check_formula(
    design: Design, weighting: Weighting, outcome: Array, contrasts: Array
) -> FormulaCheck:
    """Check the basis against an outcome, for contrasts (C, arms) of the arms' means."""
    sample = design.sample
    count = len(contrasts)
    no_terms = list[str](), np.empty(0), np.empty((0, count)), np.zeros(count)
    response = outcome
    if isinstance(sample.basis, SparseBasis):  # The levels are regressed out instead.
        design = design.with_columns(sample.basis.places)
        response = outcome_residuals(weighting, outcome)
        few_levels = (v for v in design.variables if len(v.levels or ()) < MANY_LEVELS)
        design = replace(
            design, variables=tuple(few_levels), sample=replace(design.sample, outcome=response)
        )
        if not design.names:
            return FormulaCheck(*no_terms, "the formula has only factors of many levels")
    if len(design.names) > POOLED * min(len(outcome), MOST_ROWS / 4):
        return FormulaCheck(
            *no_terms, "there are too many columns, for the rows or for a quick check"
        )
    if len(sample.arms) == 1 and sample.external and sample.external.means_only:
        return FormulaCheck(*no_terms, "the target has no means for other terms")
    candidates = candidates_of(design, response, KNOTS, BUDGET, MOST_ROWS)
    selected = select(candidates, response[candidates.rows], MOST_TERMS, True).terms
    products, places = new_products(candidates, selected)
    if not products:
        return FormulaCheck(*no_terms)
    by_arm = np.zeros(len(products), bool)
    for term, place in zip(selected, places, strict=True):
        if place is not None and place >= len(design.names):
            by_arm[place - len(design.names)] |= ARM in candidates.variables(term)
    names, columns = zip(*(written(design, product) for product in products), strict=True)
    terms = np.array(columns).T
    for term in terms.T:  # One at a time, to need less memory.
        term /= term[: len(outcome)].std()
    return _biases(list(names), _cells(weighting, terms, outcome), by_arm, contrasts)


def _cells(weighting: Weighting, terms: Array, outcome: Array) -> list[_Cell]:
    cells = []
    size = len(outcome)
    for part in weighting.parts:
        plain = part.weighting.plain
        stratum_terms = terms[:size][part.rows]
        y = outcome[part.rows]
        if plain.external is not None and len(terms) == size:
            # A target of means has none for the terms, so the arms' average stands in for it.
            target_means = part.weighting.weights @ stratum_terms / len(plain.arms)
        else:
            target_terms = (
                stratum_terms if plain.external is None else terms[size:][part.target_rows]
            )
            target_means = plain.target_weight @ target_terms / plain.target_weight.sum()
        for arm, rows in enumerate(plain.arms):
            points = plain.points(arm)
            shares = plain.shares(arm)
            sample_weight = weighting.plain.sample_weight[part.rows][rows]
            weights = part.weighting.weights[rows]
            moments, basis_slopes = _moments(
                points, shares, sample_weight, np.vstack([stratum_terms[rows].T, y[rows]])
            )
            centred = stratum_terms[rows] - target_means
            cells.append(
                _Cell(arm, part.share, points, weights, centred, shares, moments, basis_slopes)
            )
    return cells


def _moments(
    points: Points, shares: Array, sample_weight: Array, responses: Array
) -> tuple[Array, Array | None]:
    """Return a cell's `moments` and `basis_slopes`. Each row of ``responses`` is a variable."""
    if points.coded:
        fits = [regress(points, shares, column) for column in responses]
        residuals = np.array([fitted.residuals(0.0) for fitted in fits])
        slopes = np.array([fitted.slope(0.0) for fitted in fits]).T
        return residuals * sample_weight @ residuals.T, slopes
    centred = points.centred(shares)
    responses = responses - (responses @ shares)[:, None]
    weighted = responses * sample_weight
    # Each row of `weighted` sums to 0, so the basis need not be centred here.
    cross = weighted @ points.values * points.scale
    moments = np.block(
        [[centred.gram(sample_weight), cross.T], [cross, weighted @ responses.T]]
    )
    return moments, None


def _solved(gram: Array, moments: Array) -> Array:
    eigenvalues, axes = positive_spectrum(gram)
    return axes / eigenvalues @ (axes.T @ moments)


def _biases(
    names: list[str], cells: list[_Cell], by_arm: Array, contrasts: Array
) -> FormulaCheck:
    width = cells[0].points.shape[1]
    count = len(names)
    arms = contrasts.shape[1]
    # Each cell has its own slopes on the basis, if the rows allow.
    separate_slopes = all(width <= POOLED * len(cell.weights) for cell in cells)
    pooled_moments = np.sum([cell.moments for cell in cells], axis=0)
    # Each term has a coefficient common to all arms. Those marked `by_arm` have one more for
    # each arm. These matrices turn the coefficients into each arm's slopes on the terms.
    to_slopes = [
        np.hstack([np.eye(count), np.kron(np.eye(arms)[arm], np.eye(count)[:, by_arm])])
        for arm in range(arms)
    ]
    gram = 0.0
    cross = 0.0
    basis_slopes = []
    for cell in cells:
        net_moments = cell.moments
        mapping = to_slopes[cell.arm]
        if cell.basis_slopes is None:
            moments = cell.moments if separate_slopes else pooled_moments
            basis_slopes.append(_solved(moments[:width, :width], moments[:width, width:]))
            residualiser = np.vstack([-basis_slopes[-1], np.eye(count + 1)])
            net_moments = residualiser.T @ net_moments @ residualiser
        else:
            basis_slopes.append(cell.basis_slopes)
        gram = gram + mapping.T @ net_moments[:-1, :-1] @ mapping
        cross = cross + mapping.T @ net_moments[:-1, -1]
    coefficients = _solved(np.asarray(gram), np.asarray(cross))
    gaps = np.zeros((arms, count))
    biases = np.zeros((arms, count))
    variances = np.zeros(arms)
    for cell, on_basis in zip(cells, basis_slopes, strict=True):
        terms_on_basis = on_basis[:, :-1]
        slopes = to_slopes[cell.arm] @ coefficients
        gap = cell.weights @ cell.terms
        net_gap = gap - cell.points.total(cell.weights) @ terms_on_basis
        gaps[cell.arm] += cell.share * gap
        biases[cell.arm] += cell.share * slopes * net_gap
        omitted = cell.terms @ slopes - cell.points.scores(terms_on_basis @ slopes)
        variances[cell.arm] += np.sum(
            (cell.share * cell.weights * (omitted - cell.shares @ omitted)) ** 2
        )
    spans = np.ptp(np.vstack([gaps, np.zeros(count)]), axis=0)
    return FormulaCheck(names, spans, (contrasts @ biases).T, np.sqrt(contrasts**2 @ variances))
