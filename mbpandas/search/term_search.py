"""``search=True``: a design with the terms that predict the outcome or the treatment."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.design import Design, FoundTerms
from mbpandas.errors import BalancingError
from mbpandas.limits import check_size
from mbpandas.search.candidates import Candidates, Term, candidates_of
from mbpandas.search.forward_selection import T2, Selection, select
from mbpandas.search.found_columns import Product, new_products, written
from mbpandas.utils.parallel import progress_bar
from mbpandas.utils.sample import Array, Sample, is_binary
from mbpandas.weighting.imbalance import effective_size
from mbpandas.weighting.strata import Weighting, fit_weights

KNOTS = 15
BUDGET, MOST_ROWS = 30_000_000, 50_000
MOST_FOR_OUTCOME, MOST_FOR_TREATMENT = 150, 30
# How much more a column that matters counts, where not all can be balanced.
EMPHASIS = 5.0

# √δ is this times the arm's size, the root of the limit on GMIM, and the share of the outcome's
# SD that is noise: the noisier the outcome, the more the rows are worth against balance.
SLACK, LEAST_SLACK = 0.5, 0.005
# Balanced weights are kept if they have this share of the eased ones' effective rows.
AFFORDABLE = 0.1


@dataclass(frozen=True, eq=False)
class _Result:
    balanced: list[Product]
    unbalanced: list[Product]  # These are left to the outcome model.
    picked: Array  # marks the formula's columns, and then the balanced products
    for_outcome: Selection
    capped: bool


def searched(design: Design) -> Design:
    """Return the design with the found terms after the formula's own columns."""
    sample = design.sample
    if sample.external is not None and sample.external.means_only:
        raise BalancingError(
            "search=True needs the target's rows: a mapping has no means for the terms that "
            "would be found. Give target= as a DataFrame."
        )
    # Methods that are compared on one design share its search.
    return _widened(design, design.memo.once("search", lambda: _search(design)))


def _search(design: Design) -> _Result:
    outcome, width = design.sample.outcome, len(design.names)
    candidates = candidates_of(design, outcome, KNOTS, BUDGET, MOST_ROWS)
    codes = list(dict.fromkeys(candidates.arm.tolist()))
    with progress_bar("Searching for terms", unit=" rounds") as bar:
        found = Selection([], False, 1.0)
        if outcome is not None:
            found = select(
                candidates, outcome[candidates.rows], MOST_FOR_OUTCOME, True, bar.update
            )
        for_arms = [
            select(
                candidates,
                1.0 * (candidates.arm == code),
                MOST_FOR_TREATMENT,
                False,
                bar.update,
            )
            for code in (codes if len(codes) > 2 else codes[1:])
        ]
    terms = found.terms + _squares(candidates, found.terms)
    products, places = new_products(candidates, terms + [t for s in for_arms for t in s.terms])
    picked = np.zeros(width + len(products), bool)
    # A variable that matters in some shape is likely to matter as it stands.
    used = {design.variables[j].name for term in terms for j in candidates.subject(term)}
    sources = [j for j, name in enumerate(design.names) if name in used]
    picked[[j for j in [*places[: len(terms)], *sources] if j is not None]] = True
    # Only the linear outcome model takes terms that the weights do not balance.
    count = len(products) if outcome is None or is_binary(outcome) else picked[width:].sum()
    capped = any(s.capped for s in for_arms) if outcome is None else found.capped
    return _Result(products[:count], products[count:], picked[: width + count], found, capped)


def _squares(candidates: Candidates, terms: list[Term]) -> list[Term]:
    """Return the squares of the variables in which the outcome is curved.

    A step or a hinge can fit where most rows are, and miss the bend in a tail that the
    target has more of.
    """
    factors = [candidates.bare(term) for term in terms]
    shapes = [candidates.function(term[0]) for term in factors if len(term) == 1]
    curved = {shape.variable for shape in shapes if not shape.plain}
    return [
        (2 * j,)
        for j, function in enumerate(candidates.functions)
        if function.variable in curved and function.kind == "power" and function.knots[1] == 2
    ]


def _widened(design: Design, result: _Result) -> Design:
    sample, width, picked = design.sample, len(design.names), result.picked
    size, external = len(sample.sample_weight), sample.external
    total = size + (len(external.sample_weight) if external else 0)
    check_size("The basis, with the terms that search=True found,", len(picked), total)
    values, names = np.empty((total, len(picked)), order="F"), []
    values[:size, :width] = sample.basis
    if external:
        values[size:, :width] = external.basis
    for place, product in enumerate(result.balanced, width):
        name, values[:, place] = written(design, product)
        names.append(name)
    unbalanced = np.empty((total, len(result.unbalanced)), order="F")
    others = []
    for place, product in enumerate(result.unbalanced):
        name, unbalanced[:, place] = written(design, product)
        others.append(name)
    sample = replace(
        sample,
        basis=values[:size],
        external=external and replace(external, basis=values[size:]),
        emphasis=np.where(picked, EMPHASIS, 1.0),
    )
    # Each term was chosen for taking at least T2 error variances off the sum of squares.
    optimism = 1 + T2 * len(result.for_outcome.terms) / size
    noise = result.for_outcome.noise
    return replace(
        design,
        sample=sample,
        names=(*design.names, *names),
        origin=np.append(design.origin, np.zeros(len(names))),
        found=FoundTerms(
            tuple(names), picked, unbalanced, tuple(others), result.capped, noise, optimism
        ),
    )


def relax_delta(close: Weighting, sample: Sample, found: FoundTerms, joint: bool) -> Weighting:
    """Return the weights to use, given the closest balance that the default δ reaches.

    Only the ``joint`` ridge regression has the propensity score. Other outcome models would
    leave a bias along it, so they get the least slack.
    """
    if close.balanced and not found.terms:  # These are the weights of the plain fit.
        return close
    slack = max(joint * SLACK * found.noise * math.sqrt(close.imbalance.limit), LEAST_SLACK)
    loose = fit_weights(sample, close.plain.focal, replace(close.settings, slack=slack))
    if loose.balanced and not all(part.weighting.imbalance.exact for part in close.parts):
        return loose
    affordable = all(
        effective_size(close.weights[rows]) >= AFFORDABLE * effective_size(loose.weights[rows])
        for rows in sample.arms
    )
    return close if close.balanced and affordable else loose
