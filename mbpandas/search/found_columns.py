"""Selected terms as columns on all rows, under the names that a formula would give them."""

from __future__ import annotations

import numpy as np

from mbpandas.design.design import Design
from mbpandas.search.basis_functions import BasisFunction
from mbpandas.search.candidates import Candidates, Term
from mbpandas.search.stepwise import Stepwise
from mbpandas.utils.sample import Array

Product = tuple[BasisFunction, ...]


def new_products(
    candidates: Candidates, terms: list[Term]
) -> tuple[list[Product], list[int | None]]:
    """Return the terms, without their arm and stratum, that the basis does not already span.

    The second list gives each term's column index, or None. New columns follow the basis.
    """
    basis = candidates.basis
    ones = np.ones(len(candidates.rows))
    span = np.column_stack([ones, basis]) if basis.shape[1] < len(basis) / 2 else ones[:, None]
    fit = Stepwise(span, ones, ones, None, len(terms))
    products: list[Product] = []
    places: dict[Term, int | None] = {(): None}
    pooled_terms = [candidates.pooled(term) for term in terms]
    for term in pooled_terms:
        if term in places:
            continue
        column = candidates.column(term)
        places[term] = _same_column(basis, column)
        if places[term] is not None or not candidates.covariates(term):
            continue
        direction = fit.direction(column - column.mean())
        if direction is not None:
            fit.add(column, direction)
            places[term] = basis.shape[1] + len(products)
            products.append(tuple(map(candidates.function, term)))
    return products, [places[term] for term in pooled_terms]


def _same_column(basis: Array, column: Array) -> int | None:
    """Return the index of the formula's column that equals this one up to origin and scale."""
    centred = column - column.mean(dtype=float)
    r_squared = (centred @ basis) ** 2 / max(len(basis) * (centred @ centred), 1e-300)
    return int(r_squared.argmax()) if r_squared.max() > 1 - 1e-6 else None


def written(design: Design, product: Product) -> tuple[str, Array]:
    """Return a product's text, and its values on the sample's rows and a target frame's."""
    texts = []
    values = None
    for function in product:
        variable = design.variables[function.variable]
        x = variable.values(design.sample, with_target=True)
        function = function.shortened(x)
        text = function.text(variable)
        texts.append(f"I(1 - {text})" if variable.flag and function.flipped else text)
        values = function.of(x).astype(float) if values is None else values * function.of(x)
    return ":".join(texts), np.asarray(values)
