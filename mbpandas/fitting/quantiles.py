"""Turn the upper bounds that published quantiles set into a target of means.

A median or a quartile that some rows have exactly only bounds the shares above and below it.
The most even weights on the whole sample show which bounds bind. The shares that they give the
others become the target.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from mbpandas.design.design import Design
from mbpandas.utils.sample import Array
from mbpandas.weighting.problem import Settings
from mbpandas.weighting.strata import fit_weights


def with_bounds_settled(design: Design) -> Design:
    """Return the design with an attainable mean for each bounded column."""
    sample = design.sample
    bounded = np.isin(design.names, design.bounded)
    if sample.external is None or not bounded.any():
        return design
    whole = replace(
        sample, arms=(slice(0, len(sample.sample_weight)),), arm_names=("the sample",)
    )
    bounds = sample.external.basis[0]
    free = bounded
    for _ in range(2 ** bounded.sum() + 1):  # The least-index rule never repeats an active set.
        weighting = fit_weights(replace(whole, emphasis=1.0 * ~free), None, Settings())
        shares = weighting.weights @ sample.basis
        theta = np.asarray(weighting.solution[0].theta)
        violated = bounded & np.where(free, shares > bounds + 1e-9, theta > 0)
        if not violated.any():
            break
        free = free ^ (np.arange(len(free)) == violated.argmax())
    external = replace(sample.external, basis=np.where(free, shares, bounds)[None])
    # A free share is not known, so it must not count as a constraint in the standard errors.
    # Several arms are balanced on it all the same, to make them alike.
    emphasis = 1.0 * ~free if len(sample.arms) == 1 and free.any() else None
    sample = replace(sample, external=external, emphasis=emphasis)
    # An arm that does not vary in such a column cannot be made alike, and need not be.
    dropped = free & np.any(
        [np.ptp(sample.basis[rows], axis=0) == 0 for rows in sample.arms], 0
    )
    unbound = tuple(compress(design.names, free & ~dropped))
    design = replace(design, sample=sample, bounded=(), unbound=unbound)
    if 0 < dropped.sum() < len(dropped):
        return _with_columns(design, np.flatnonzero(~dropped))
    return design


def _with_columns(design: Design, kept: Array) -> Design:
    """Keep some columns, for new rows too. A target of means has no products among them."""
    recipe = design.recipe
    places = kept.tolist()
    if recipe is not None:
        columns = {
            k: places.index(v) if isinstance(v, int) else v for k, v in recipe.columns.items()
        }
        recipe = replace(
            recipe, columns=columns, kept=(tuple(recipe.kept[0][j] for j in places),)
        )
    return replace(design.with_columns(kept), recipe=recipe)
