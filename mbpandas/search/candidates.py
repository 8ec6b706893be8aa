"""The candidate basis functions of a search, evaluated on the rows that it uses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.design.design import Design
from mbpandas.search.basis_functions import (
    LEAST_ROWS,
    BasisFunction,
    level_functions,
    numeric_functions,
)
from mbpandas.search.stepwise import Stepwise, first_best
from mbpandas.search.subsample import searched_rows
from mbpandas.utils.sample import Array, take_rows
from mbpandas.weighting.points import Points

# These replace a variable's position for the arm, the stratum and the formula's own columns.
ARM, STRATUM, FORMULA = -1, -2, -3
# With more variables than this, only those with the strongest marginal association are
# searched.
MOST_VARIABLES = 150
# The memory budget never cuts the subsample below this many rows.
LEAST_SAMPLE = 8_000
# A jump needs this t² to become a candidate. Each response gives at most MOST_JUMPS.
JUMP_T2 = 14.0
MOST_JUMPS = 3

# A term is a product, stored as its sorted factors. The factor 2j is basis function j, and
# 2j + 1 is its complement, 1 minus that function.
Term = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Candidates:
    """The basis functions of the variables, arms and strata, and the formula's own columns."""

    rows: Array  # positions in the sample
    functions: list[BasisFunction]
    values: Array  # (rows, functions) in single precision, scaled to magnitude about 1
    basis: Array  # (rows, K) the formula's columns, standardised
    arm: Array  # (rows,) codes
    sample_weight: Array  # (rows,) with mean 1
    cluster: Array | None

    def function(self, factor: int) -> BasisFunction:
        return replace(self.functions[factor // 2], flipped=bool(factor % 2))

    def variables(self, term: Term) -> list[int]:
        return [self.functions[factor // 2].variable for factor in term]

    def covariates(self, term: Term) -> frozenset[int]:
        """Return the formula's variables that a term is a function of."""
        return frozenset(j for j in self.variables(term) if j >= 0)

    def pooled(self, term: Term) -> Term:
        """Return a term without its arm and its stratum."""
        pairs = zip(term, self.variables(term), strict=True)
        return tuple(factor for factor, j in pairs if j not in (ARM, STRATUM))

    def column(self, term: Term) -> Array:
        product = np.ones(len(self.rows), np.float32)
        for factor in term:
            values = self.values[:, factor // 2]
            product *= 1 - values if factor % 2 else values
        return product


def candidates_of(
    design: Design, outcome: Array | None, knots: int, budget: int, most_rows: int
) -> Candidates:
    """Evaluate the basis functions, on as many rows as give about ``budget`` values."""
    sample = design.sample
    width = 3 * knots * min(len(design.variables), MOST_VARIABLES) + 2 * len(design.names)
    count = min(max(budget // width, LEAST_SAMPLE), most_rows)
    rows = design.memo.once(("searched rows", count), lambda: searched_rows(design, count))
    arm = np.searchsorted([arm.stop for arm in sample.arms], rows, "right")
    basis = _standardised(take_rows(sample.basis, rows))
    columns = {j: variable.values(sample)[rows] for j, variable in enumerate(design.variables)}
    responses = _responses(
        arm, len(sample.arms), basis, None if outcome is None else outcome[rows]
    )
    if len(columns) > MOST_VARIABLES:
        columns = _screened_variables(design, columns, np.column_stack(responses))
    functions: list[BasisFunction] = []
    for j, x in columns.items():
        if design.variables[j].levels is None:
            functions += numeric_functions(j, x, knots, _jumps(x, responses))
        else:
            functions += level_functions(j, x)
    columns[ARM] = arm
    functions += level_functions(ARM, arm)
    if sample.stratum is not None:
        columns[STRATUM] = sample.stratum[rows]
        functions += level_functions(STRATUM, columns[STRATUM])
    values = np.empty((len(rows), len(functions) + basis.shape[1]), np.float32, order="F")
    for j, function in enumerate(functions):
        column = function.of(columns[function.variable])
        values[:, j] = column if function.two_valued else column / np.abs(column).max()
    values[:, len(functions) :] = basis
    values[np.abs(values) < 1e-9] = 0  # Products of these would be subnormal, and slow.
    functions += [BasisFunction(FORMULA, "column", (j,)) for j in range(basis.shape[1])]
    sample_weight = sample.sample_weight[rows] / sample.sample_weight[rows].mean()
    cluster = None
    if sample.cluster is not None:
        cluster = np.unique(sample.cluster[rows], return_inverse=True)[1]
    return Candidates(rows, functions, values, basis, arm, sample_weight, cluster)


def _responses(arm: Array, arm_count: int, basis: Array, outcome: Array | None) -> list[Array]:
    """Return what a term may predict: the arms' indicators, and the outcome's residuals."""
    first_arm = 1 if arm_count == 2 else 0  # Of two arms, either indicator gives the other.
    responses = [1.0 * (arm == code) for code in range(first_arm, arm_count)]
    if outcome is not None:
        ones = np.ones(len(arm))
        regressors = [ones, *responses]
        if basis.shape[1] < len(arm) / 5:
            regressors.append(basis)
        fit = Stepwise(np.column_stack(regressors), outcome, ones, None, 0)
        responses.append(fit.residuals)
    return responses


def _screened_variables(
    design: Design, columns: dict[int, Array], responses: Array
) -> dict[int, Array]:
    """Keep the variables that explain the most of any response, by a quadratic or by levels."""
    responses = _standardised(responses.astype(float))
    scores = {}
    for j, x in columns.items():
        if design.variables[j].levels is None:
            z = _standardised(x[:, None].astype(float))
            shapes = np.hstack([z, _standardised(np.minimum(z * z, 9))])
            scores[j] = np.max(np.sum((shapes.T @ responses) ** 2, axis=0)) / len(x) - 2
        else:
            sizes = np.bincount(x)
            explained = [
                np.sum(np.bincount(x, r) ** 2 / np.maximum(sizes, 1)) for r in responses.T
            ]
            scores[j] = max(explained) - np.count_nonzero(sizes)
    kept = sorted(columns, key=lambda j: -scores[j])[:MOST_VARIABLES]
    return {j: columns[j] for j in sorted(kept)}


def _jumps(x: Array, responses: list[Array]) -> list[float]:
    """Return the values of ``x`` after which a response jumps, net of a cubic trend.

    An age of eligibility is an example. Steps at fixed quantiles would miss the change point,
    and the search would make up for it with terms that extrapolate badly.
    """
    size = len(x)
    order = np.argsort(x)
    ranked = x[order]
    cuts = np.flatnonzero(ranked[1:] > ranked[:-1])
    cuts = cuts[(cuts >= LEAST_ROWS - 1) & (cuts < size - LEAST_ROWS)]
    if len(cuts) < 4:
        return []
    z = (ranked - ranked[size // 2]) / (ranked[-1] - ranked[0])
    powers = Points.of(np.column_stack([np.ones(size), z, z * z, z * z * z]))
    eigenvalues, eigenvectors = powers.spectrum(np.ones(size))
    trend_axes = powers.project(eigenvectors / np.sqrt(eigenvalues))
    # This is the sum of squares of the step at each cut, net of the trend.
    step_squares = cuts + 1 - np.sum(np.cumsum(trend_axes, axis=0)[cuts] ** 2, axis=1)
    change_points = []
    for response in responses:
        axes = trend_axes
        squares = step_squares
        residuals = response[order]
        rounding = 1e-12 * (response @ response)
        for _ in range(MOST_JUMPS):
            residuals = residuals - axes @ (residuals @ axes)
            gains = np.cumsum(residuals)[cuts] ** 2 / np.where(squares > 1e-3, squares, np.inf)
            best = first_best(gains, 1e-9)
            if not gains[best] > JUMP_T2 * (residuals @ residuals) / size + rounding:
                break
            change_points.append(float(ranked[cuts[best]]))
            step = (np.arange(size) <= cuts[best]) - axes @ axes[: cuts[best] + 1].sum(axis=0)
            step /= np.linalg.norm(step)
            axes = np.column_stack([axes, step])
            squares = squares - np.cumsum(step)[cuts] ** 2
    return change_points


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    spread = np.where(np.ptp(values, axis=0) > 0, centred.std(axis=0), np.inf)
    return np.divide(centred, spread, out=centred)
