"""``search=True``: a design with the terms that predict the outcome or the treatment."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.design import Design, FoundTerms
from mbpandas.errors import BalancingError
from mbpandas.fitting.search.candidates import Term, candidates_of
from mbpandas.fitting.search.forward_selection import select
from mbpandas.fitting.search.found_columns import Product, new_products, written
from mbpandas.limits import check_size
from mbpandas.parallel import progress_bar
from mbpandas.sample import Array

KNOTS = 15
BUDGET, MOST_ROWS = 30_000_000, 50_000
MOST_FOR_OUTCOME, MOST_FOR_TREATMENT = 150, 30
# How much more a column that matters counts, where not all can be balanced.
EMPHASIS = 5.0


@dataclass(frozen=True, eq=False)
class _Result:
    products: list[Product]
    predictive: Array  # marks the formula's columns, and then the products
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
    sample = design.sample
    candidates = candidates_of(design, sample.outcome, KNOTS, BUDGET, MOST_ROWS)
    rows, arm = candidates.rows, candidates.arm
    for_outcome, for_arms, capped = list[Term](), list[Term](), False
    with progress_bar("Searching for terms", unit=" rounds") as bar:
        if sample.outcome is not None:
            found = select(candidates, sample.outcome[rows], MOST_FOR_OUTCOME, True, bar.update)
            for_outcome, capped = found.terms, found.capped
        codes = list(dict.fromkeys(arm.tolist()))
        for code in codes if len(codes) > 2 else codes[1:]:
            found = select(
                candidates, 1.0 * (arm == code), MOST_FOR_TREATMENT, False, bar.update
            )
            for_arms += found.terms
            capped |= found.capped and sample.outcome is None
    products, places = new_products(candidates, [*for_outcome, *for_arms])
    predictive = np.zeros(len(design.names) + len(products), bool)
    # A variable that matters in some shape is likely to matter as it stands.
    used = {design.variables[j].name for t in for_outcome for j in candidates.subject(t)}
    sources = [j for j, name in enumerate(design.names) if name in used]
    predictive[[j for j in [*places[: len(for_outcome)], *sources] if j is not None]] = True
    return _Result(products, predictive, capped)


def _widened(design: Design, result: _Result) -> Design:
    sample, width, predictive = design.sample, len(design.names), result.predictive
    size, external = len(sample.base), sample.external
    total = size + (len(external.base) if external else 0)
    check_size("The basis, with the terms that search=True found,", len(predictive), total)
    values, names = np.empty((total, len(predictive)), order="F"), []
    values[:size, :width] = sample.basis
    if external:
        values[size:, :width] = external.basis
    for place, product in enumerate(result.products, width):
        name, values[:, place] = written(design, product)
        names.append(name)
    sample = replace(
        sample,
        basis=values[:size],
        external=external and replace(external, basis=values[size:]),
        emphasis=np.where(predictive, EMPHASIS, 1.0),
    )
    return replace(
        design,
        sample=sample,
        names=(*design.names, *names),
        origin=np.append(design.origin, np.zeros(len(names))),
        found=FoundTerms(tuple(names), predictive, result.capped),
    )
