"""The sandwich for weights from a propensity score, in which every row bears on every arm."""

from __future__ import annotations

import numpy as np

from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.held_out import Clusters
from mbpandas.inference.variance import constants
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods.propensity import information
from mbpandas.weighting.points import positive_spectrum, row_blocks
from mbpandas.weighting.problem import Propensity


def propensity_influence(
    model: Propensity, arm: InMemoryArm, clusters: Clusters | None = None
) -> tuple[Array, Array, Array]:
    """Return the influence of all arms' rows on one arm's mean, and two leverages.

    The first is that of the score's model. The second also counts how far a row's weight
    absorbs its own outcome, which is nearly 1 for the only control in some category.
    """
    rows = arm.span
    weights = arm.rows.weights
    centred = arm.rows.y - arm.summary.mean
    inverse_roots, lengths = model.memo.once("inverse", lambda: _inverse(model))
    arm_curvatures = np.einsum("jjn->jn", model.curvature)
    gradient = (weights * centred * model.log_slopes[:, rows]) @ model.design[rows]
    direction = inverse_roots @ np.einsum("jr,jrq->q", gradient, inverse_roots)
    terms = (model.score * (direction @ model.design.T)).sum(axis=0)
    terms[rows] += weights * centred
    leverage = np.einsum("jkn,jkn->n", model.curvature, lengths)
    absorbed = np.zeros(len(terms))
    absorbed[rows] = np.abs(
        np.einsum("jn,jkn,kn->n", model.score, lengths, model.log_slopes)[rows]
    )
    if clusters is not None:  # A cluster acts as one row at its mean.
        for curvature, root in zip(arm_curvatures, inverse_roots, strict=True):
            sums = (clusters.totals(curvature * (model.design @ axis)) for axis in root.T)
            mass = np.maximum(clusters.totals(curvature), 1e-300)
            leverage = np.maximum(leverage, sum(total**2 for total in sums) / mass)
    # A row whose arm is certain has leverage on a direction that moves no weight.
    certain = arm_curvatures.sum(axis=0) < constants.CERTAIN * arm_curvatures.sum(axis=0).mean()
    leverage[certain] = absorbed[certain] = 0.0
    leverage[rows] = np.maximum(leverage[rows], weights)
    return terms, leverage, np.maximum(leverage, absorbed)


def _inverse(model: Propensity) -> tuple[Array, Array]:
    """Return V (J, r, q) with VV' the inverse Hessian, and x'VV'x (J, J, n) for each row."""
    eigenvalues, axes = positive_spectrum(information(model.design, model.curvature))
    inverse_roots = (axes / np.sqrt(eigenvalues)).reshape(
        len(model.score), model.design.shape[1], -1
    )
    lengths = np.empty(model.curvature.shape)
    for block in row_blocks(len(model.design), axes.shape[0], 100_000):
        projected = inverse_roots.transpose(0, 2, 1) @ model.design[block].T
        lengths[..., block] = np.einsum("jqn,kqn->jkn", projected, projected)
    return inverse_roots, lengths
