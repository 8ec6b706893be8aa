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
    own, ones = candidates.own, np.ones(len(candidates.rows))
    span = np.column_stack([ones, own]) if own.shape[1] < len(own) / 2 else ones[:, None]
    fit, products = Stepwise(span, ones, ones, None, len(terms)), list[Product]()
    places: dict[Term, int | None] = {(): None}
    for bare in filter(None, dict.fromkeys(map(candidates.bare, terms))):
        column = candidates.column(bare)
        places[bare] = _same_column(own, column)
        direction = (
            fit.direction(column - column.mean())
            if places[bare] is None and candidates.subject(bare)
            else None
        )
        if direction is not None:
            fit.add(column, direction)
            places[bare] = own.shape[1] + len(products)
            products.append(tuple(map(candidates.function, bare)))
    return products, [places[candidates.bare(term)] for term in terms]


def _same_column(own: Array, column: Array) -> int | None:
    """Return the index of the formula's column that equals this one up to origin and scale."""
    centred = column - column.mean(dtype=float)
    shares = (centred @ own) ** 2 / max(len(own) * (centred @ centred), 1e-300)
    return int(shares.argmax()) if shares.max() > 1 - 1e-6 else None


def written(design: Design, product: Product) -> tuple[str, Array]:
    """Return a product's text, and its values on the sample's rows and a target frame's."""
    texts, values = [], None
    for function in product:
        variable = design.variables[function.variable]
        x = variable.values(design.sample, with_target=True)
        function = function.shortened(x)
        text = function.text(variable)
        texts.append(f"I(1 - {text})" if variable.flag and function.flipped else text)
        values = function.of(x).astype(float) if values is None else values * function.of(x)
    return ":".join(texts), np.asarray(values)
