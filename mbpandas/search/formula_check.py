"""A short search for terms that predict the outcome, and the bias that their gaps cause.

A term's bias is its slope times its gap after weighting, both net of the basis columns.
The search sees a subsample of large data. Slopes and gaps come from all rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.design import Design
from mbpandas.inference.augmentation.correction import outcome_residuals
from mbpandas.inference.augmentation.ridge import regress
from mbpandas.search.candidates import ARM, candidates_of
from mbpandas.search.forward_selection import POOLED, select
from mbpandas.search.found_columns import new_products, written
from mbpandas.utils.sample import Array
from mbpandas.utils.sparse_factors import MANY_LEVELS, SparseBasis
from mbpandas.weighting.points import Points, positive_spectrum
from mbpandas.weighting.strata import Weighting

KNOTS, MOST_TERMS = 5, 20
BUDGET, MOST_ROWS = 3_000_000, 20_000
# A bias matters if it passes this many standard errors, and this many SDs of the bias that
# chance gaps in the same terms would cause. The interval allows for the latter.
LARGE, BEYOND_CHANCE = 1.0, 2.0


@dataclass(frozen=True, eq=False)
class FormulaCheck:
    """What the check found, for each of some contrasts."""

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
    net: Array | None = None  # if the basis is coded, its slopes, which `moments` are net of


def check_formula(
    design: Design, weighting: Weighting, outcome: Array, contrasts: Array
) -> FormulaCheck:
    """Check the basis against an outcome, for contrasts (C, arms) of the arms' means."""
    sample, count = design.sample, len(contrasts)
    nothing = list[str](), np.empty(0), np.empty((0, count)), np.zeros(count)
    searched = outcome
    if isinstance(sample.basis, SparseBasis):  # The levels are regressed out instead.
        design, searched = (
            design.with_columns(sample.basis.places),
            outcome_residuals(weighting, outcome),
        )
        few = (v for v in design.variables if len(v.levels or ()) < MANY_LEVELS)
        design = replace(
            design, variables=tuple(few), sample=replace(design.sample, outcome=searched)
        )
        if not design.names:
            return FormulaCheck(*nothing, "the formula has only factors of many levels")
    if len(design.names) > POOLED * min(len(outcome), MOST_ROWS / 4):
        return FormulaCheck(
            *nothing, "there are too many columns, for the rows or for a quick check"
        )
    if len(sample.arms) == 1 and sample.external and sample.external.means_only:
        return FormulaCheck(*nothing, "the target has no means for other terms")
    candidates = candidates_of(design, searched, KNOTS, BUDGET, MOST_ROWS)
    selected = select(candidates, searched[candidates.rows], MOST_TERMS, True).terms
    products, places = new_products(candidates, selected)
    if not products:
        return FormulaCheck(*nothing)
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
    cells, size = [], len(outcome)
    for part in weighting.parts:
        plain, own, y = part.weighting.plain, terms[:size][part.rows], outcome[part.rows]
        if (
            plain.external is not None and len(terms) == size
        ):  # Given means: the arms' own mean.
            goal = part.weighting.weights @ own / len(plain.arms)
        else:
            theirs = own if plain.external is None else terms[size:][part.target_rows]
            goal = plain.target_weight @ theirs / plain.target_weight.sum()
        for arm, rows in enumerate(plain.arms):
            points, shares = plain.points(arm), plain.shares(arm)
            base, weights = (
                weighting.plain.sample_weight[part.rows][rows],
                part.weighting.weights[rows],
            )
            moments, net = _moments(points, shares, base, np.vstack([own[rows].T, y[rows]]))
            cells.append(
                _Cell(arm, part.share, points, weights, own[rows] - goal, shares, moments, net)
            )
    return cells


def _moments(
    points: Points, shares: Array, base: Array, more: Array
) -> tuple[Array, Array | None]:
    if points.coded:
        fits = [regress(points, shares, column) for column in more]
        residuals = np.array([fitted.residuals(0.0) for fitted in fits])
        return residuals * base @ residuals.T, np.array([f.slope(0.0) for f in fits]).T
    centred, more = points.centred(shares), more - (more @ shares)[:, None]
    weighted = more * base  # Its rows sum to 0, so the basis need not be centred for it.
    cross = weighted @ points.values * points.scale
    return np.block([[centred.gram(base), cross.T], [cross, weighted @ more.T]]), None


def _solved(gram: Array, moments: Array) -> Array:
    eigenvalues, axes = positive_spectrum(gram)
    return axes / eigenvalues @ (axes.T @ moments)


def _biases(
    names: list[str], cells: list[_Cell], by_arm: Array, contrasts: Array
) -> FormulaCheck:
    width, count, arms = cells[0].points.shape[1], len(names), contrasts.shape[1]
    # Each cell has its own slopes on the basis, if the rows allow.
    apart = all(width <= POOLED * len(cell.weights) for cell in cells)
    together = np.sum([cell.moments for cell in cells], axis=0)
    # A coefficient for each term in all arms, and for some one more in each arm.
    uses = [
        np.hstack([np.eye(count), np.kron(np.eye(arms)[arm], np.eye(count)[:, by_arm])])
        for arm in range(arms)
    ]
    gram, pull, nets = 0.0, 0.0, []
    for cell in cells:
        net, use = cell.moments, uses[cell.arm]
        if cell.net is None:
            moments = cell.moments if apart else together
            nets.append(_solved(moments[:width, :width], moments[:width, width:]))
            through = np.vstack([-nets[-1], np.eye(count + 1)])
            net = through.T @ net @ through
        else:
            nets.append(cell.net)
        gram, pull = gram + use.T @ net[:-1, :-1] @ use, pull + use.T @ net[:-1, -1]
    coefficients = _solved(np.asarray(gram), np.asarray(pull))
    gaps, biases, variances = np.zeros((arms, count)), np.zeros((arms, count)), np.zeros(arms)
    for cell, net in zip(cells, nets, strict=True):
        slopes, gap = uses[cell.arm] @ coefficients, cell.weights @ cell.terms
        gaps[cell.arm] += cell.share * gap
        biases[cell.arm] += (
            cell.share * slopes * (gap - cell.points.total(cell.weights) @ net[:, :-1])
        )
        omitted = cell.terms @ slopes - cell.points.scores(net[:, :-1] @ slopes)
        variances[cell.arm] += np.sum(
            (cell.share * cell.weights * (omitted - cell.shares @ omitted)) ** 2
        )
    spans = np.ptp(np.vstack([gaps, np.zeros(count)]), axis=0)
    return FormulaCheck(names, spans, (contrasts @ biases).T, np.sqrt(contrasts**2 @ variances))
