"""``search=True``: the terms that predict the outcome or the treatment, and a δ for them."""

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
BUDGET = 30_000_000
MOST_ROWS = 50_000
MOST_FOR_OUTCOME, MOST_FOR_TREATMENT = 150, 30
# Where not all columns can be balanced, those that predict the outcome count this much more.
EMPHASIS = 5.0

# A relaxed √δ is the product of SLACK, the arm's size, the root of the limit on GMIM, and the
# share of the outcome's SD that is noise. The noisier the outcome, the more the rows are worth
# against balance.
SLACK, LEAST_SLACK = 0.5, 0.005
# Closely balanced weights are kept if they have this share of the relaxed ones' effective rows.
AFFORDABLE = 0.1


@dataclass(frozen=True, eq=False)
class _Result:
    balanced: list[Product]
    unbalanced: list[Product]  # These are left to the outcome model.
    picked: Array  # marks the formula's columns, and then the balanced products
    for_outcome: Selection
    capped: bool


def searched(design: Design) -> Design:
    """Return the design with the selected terms after the formula's own columns."""
    sample = design.sample
    if sample.external is not None and sample.external.means_only:
        raise BalancingError(
            "search=True needs the target's rows: a mapping has no means for the terms that "
            "would be found. Give target= as a DataFrame."
        )
    # Methods that are compared on one design share its search.
    return _widened(design, design.memo.once("search", lambda: _search(design)))


def relax_delta(
    close: Weighting, sample: Sample, found_terms: FoundTerms, joint: bool
) -> Weighting:
    """Return the weights to use after a search, given the closest balance of the default δ.

    Under poor overlap the last of the imbalance costs most of the effective sample size, and
    the outcome model can correct for it instead. So δ is raised where close balance would cost
    too many rows.

    Only the ``joint`` ridge regression has the propensity score. Other outcome models would
    leave a bias along it, so they get the least slack.
    """
    if close.balanced and not found_terms.terms:
        # These are the weights of the plain fit.
        return close
    slack = LEAST_SLACK
    if joint:
        slack = max(SLACK * found_terms.noise * math.sqrt(close.imbalance.limit), LEAST_SLACK)
    relaxed = fit_weights(sample, close.plain.focal, replace(close.settings, slack=slack))
    if relaxed.balanced and not all(part.weighting.imbalance.exact for part in close.parts):
        return relaxed
    affordable = all(
        effective_size(close.weights[rows])
        >= AFFORDABLE * effective_size(relaxed.weights[rows])
        for rows in sample.arms
    )
    return close if close.balanced and affordable else relaxed


def _search(design: Design) -> _Result:
    outcome = design.sample.outcome
    width = len(design.names)
    candidates = candidates_of(design, outcome, KNOTS, BUDGET, MOST_ROWS)
    codes = list(dict.fromkeys(candidates.arm.tolist()))
    with progress_bar("Searching for terms", unit=" rounds") as bar:
        for_outcome = Selection([], False, 1.0)
        if outcome is not None:
            for_outcome = select(
                candidates, outcome[candidates.rows], MOST_FOR_OUTCOME, True, bar.update
            )
        for_arms = []
        modelled_arms = codes if len(codes) > 2 else codes[1:]
        for code in modelled_arms:
            in_arm = 1.0 * (candidates.arm == code)
            for_arms.append(select(candidates, in_arm, MOST_FOR_TREATMENT, False, bar.update))
    outcome_terms = for_outcome.terms + _squares(candidates, for_outcome.terms)
    treatment_terms = [term for selection in for_arms for term in selection.terms]
    products, places = new_products(candidates, outcome_terms + treatment_terms)
    picked = np.zeros(width + len(products), bool)
    # A variable that matters in some shape is likely to matter as it stands.
    used = {
        design.variables[j].name for term in outcome_terms for j in candidates.covariates(term)
    }
    sources = [j for j, name in enumerate(design.names) if name in used]
    picked[[j for j in [*places[: len(outcome_terms)], *sources] if j is not None]] = True
    # Only the linear outcome model takes terms that the weights do not balance.
    count = len(products) if outcome is None or is_binary(outcome) else picked[width:].sum()
    capped = any(s.capped for s in for_arms) if outcome is None else for_outcome.capped
    return _Result(
        products[:count], products[count:], picked[: width + count], for_outcome, capped
    )


def _squares(candidates: Candidates, terms: list[Term]) -> list[Term]:
    """Return the squares of the variables in which the outcome is curved.

    A step or a hinge can fit where most rows are, and miss the bend in a tail that the
    target has more of.
    """
    pooled_terms = [candidates.pooled(term) for term in terms]
    shapes = [candidates.function(term[0]) for term in pooled_terms if len(term) == 1]
    curved = {shape.variable for shape in shapes if not shape.plain}
    return [
        (2 * j,)
        for j, function in enumerate(candidates.functions)
        if function.variable in curved and function.kind == "power" and function.knots[1] == 2
    ]


def _widened(design: Design, result: _Result) -> Design:
    sample = design.sample
    width = len(design.names)
    picked = result.picked
    size = len(sample.sample_weight)
    external = sample.external
    total = size + (len(external.sample_weight) if external else 0)
    check_size("The basis, with the terms that search=True found,", len(picked), total)
    values = np.empty((total, len(picked)), order="F")
    names = []
    values[:size, :width] = sample.basis
    if external:
        values[size:, :width] = external.basis
    for place, product in enumerate(result.balanced, width):
        name, values[:, place] = written(design, product)
        names.append(name)
    unbalanced = np.empty((total, len(result.unbalanced)), order="F")
    unbalanced_names = []
    for place, product in enumerate(result.unbalanced):
        name, unbalanced[:, place] = written(design, product)
        unbalanced_names.append(name)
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
            tuple(names),
            picked,
            unbalanced,
            tuple(unbalanced_names),
            result.capped,
            noise,
            optimism,
        ),
    )
