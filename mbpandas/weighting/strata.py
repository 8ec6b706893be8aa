"""Weight a whole sample: each stratum on its own, pooled by its share of the target."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.utils.sample import Array, Matrix, Rows, Sample
from mbpandas.weighting.imbalance import Imbalance, arm_gaps, effective_size, measure
from mbpandas.weighting.methods import mb
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.metric import full_root, metric_root, mixing
from mbpandas.weighting.points import Points
from mbpandas.weighting.problem import ArmWeights, Problem, Settings, Solution, build_problem


@dataclass(frozen=True, eq=False)
class Stratum:
    """Where one stratum lies in the sample, and its own weighting."""

    rows: Rows
    target_rows: Rows  # positions in the pooled problem's target_weight
    share: float
    weighting: Weighting


@dataclass(frozen=True, eq=False)
class Weighting:
    """A sample's weights, with everything that inference and reports need from the fit."""

    settings: Settings
    plain: Problem  # the user's columns under the diagonal metric
    problem: Problem  # the coordinates that the method worked in
    root: Array | None  # the metric's square root, or None for the diagonal metric
    solution: Solution
    weights: Array  # (n,) summing to 1 in each arm
    imbalance: Imbalance
    strata: tuple[Stratum, ...] = ()  # if any, `solution` is empty and each has its own

    @property
    def balanced(self) -> bool:
        """Whether the arms are balanced, overall and in every stratum."""
        return self.imbalance.balanced and all(s.weighting.balanced for s in self.strata)

    @property
    def extrapolates(self) -> bool:
        """Whether an arm, in any stratum, is off the target where no weights can move it."""
        return any(part.weighting.imbalance.extrapolates.any() for part in self.parts)

    @property
    def widest(self) -> float:
        """The largest standardised difference, overall or in any stratum."""
        return max([self.imbalance.widest, *(s.weighting.widest for s in self.strata)])

    @property
    def parts(self) -> tuple[Stratum, ...]:
        """The strata, or else the whole sample as one."""
        return self.strata or (Stratum(slice(None), slice(None), 1.0, self),)

    def solutions(self, arm: int) -> list[ArmWeights]:
        """Return an arm's solution in each stratum."""
        return [part.weighting.solution[arm] for part in self.parts]

    def dual_parameters(self, arm: int) -> Array | None:
        """Return (W^½)'θ, the slopes of an arm's score on the columns that it balanced."""
        theta = self.solution[arm].theta
        if theta is not None:
            return theta * self.problem.scale if self.root is None else theta @ self.root
        if arm != self.plain.focal:
            return None
        columns = len(self.problem.scale) if self.root is None else self.root.shape[1]
        return np.zeros(columns)


def fit_weights(sample: Sample, focal: int | None, settings: Settings) -> Weighting:
    """Weight every arm of ``sample`` but ``focal`` toward the target."""
    plain, constant = build_problem(sample, focal)
    root = metric_root(
        settings.metric,
        lambda: full_root(plain.features, plain.arms, plain.sample_weight, plain.scale),
    )
    solution: Solution = ()
    problem = plain
    strata = _fit_strata(sample, plain, settings)
    if strata:
        weights = np.empty(len(sample.sample_weight))
        for stratum in strata:
            weights[stratum.rows] = stratum.share * stratum.weighting.weights
    else:
        problem = _working_problem(plain, root, sample.emphasis, settings)
        solution = METHODS[settings.method].weigh(problem, settings, None)
        weights = np.concatenate([arm.weights for arm in solution])
    if settings.overlap:  # The overlap population is defined by the weights themselves.
        plain, _ = build_problem(replace(sample, tilt=weights / sample.sample_weight), focal)
        problem = plain
    gaps = _gaps(plain, problem, solution, weights)
    unit_free = isinstance(settings.metric, str)
    imbalance = measure(plain, gaps, constant, root, unit_free)
    return Weighting(settings, plain, problem, root, solution, weights, imbalance, strata)


def refit_weights(earlier: Weighting, settings: Settings, start: Solution) -> Weighting:
    """Refit an unstratified sample with another δ, starting from ``start``."""
    solution = METHODS[settings.method].weigh(earlier.problem, settings, start)
    weights = np.concatenate([arm.weights for arm in solution])
    gaps = _gaps(earlier.plain, earlier.problem, solution, weights)
    unit_free = isinstance(settings.metric, str)
    imbalance = measure(
        earlier.plain, gaps, earlier.imbalance.constant, earlier.root, unit_free
    )
    return replace(
        earlier, settings=settings, solution=solution, weights=weights, imbalance=imbalance
    )


def _gaps(plain: Problem, problem: Problem, solution: Solution, weights: Array) -> Array:
    if problem is plain and solution:
        return np.array(
            [plain.gap(arm, arm_weights) for arm, arm_weights in enumerate(solution)]
        )
    return arm_gaps(plain, weights)


def _fit_strata(sample: Sample, pooled: Problem, settings: Settings) -> tuple[Stratum, ...]:
    strata = []
    for code, name in enumerate(sample.stratum_names):
        rows, external_rows = sample.stratum_rows(code)
        target_rows = rows if sample.external is None else external_rows
        share = pooled.target_weight[target_rows].sum() / pooled.target_weight.sum()
        if share == 0:
            raise BalancingError(
                f"The target has no rows where {name}. Drop that stratum from the data."
            )
        stratum_settings = replace(settings, share=float(share), min_ess=None)
        weighting = fit_weights(sample.within(code), pooled.focal, stratum_settings)
        strata.append(Stratum(rows, target_rows, float(share), weighting))
    if settings.min_ess is None or not strata:
        return tuple(strata)
    floors = np.zeros((len(strata), len(pooled.arms)))
    for arm in pooled.reweighted:
        floors[:, arm] = _shared_floor(strata, arm, settings.min_ess[arm], pooled)
    return tuple(
        replace(stratum, weighting=_with_floors(stratum.weighting, tuple(min_ess)))
        for stratum, min_ess in zip(strata, floors.tolist(), strict=True)
    )


def _with_floors(weighting: Weighting, min_ess: tuple[float, ...]) -> Weighting:
    settings = replace(weighting.settings, min_ess=min_ess)
    return refit_weights(weighting, settings, weighting.solution)


def _shared_floor(strata: list[Stratum], arm: int, min_ess: float, pooled: Problem) -> Array:
    """Return the effective rows that each stratum must keep, for the arm to have ``min_ess``.

    They are the same fraction of the most that each can have. A stratum that already has more
    keeps them.
    """
    from scipy.optimize import brentq

    squared_shares = np.array([stratum.share**2 for stratum in strata])
    current_ess = np.empty(len(strata))
    max_ess = np.empty(len(strata))
    for place, stratum in enumerate(strata):
        weighting = stratum.weighting
        dual = mb.arm_dual(weighting.problem, arm, weighting.settings)
        current_ess[place] = effective_size(weighting.solution[arm].weights)
        max_ess[place] = mb.most_effective_rows(dual, weighting.problem.counts(arm))

    def surplus(fraction: float) -> float:
        return (
            1 / float(np.sum(squared_shares / np.maximum(current_ess, fraction * max_ess)))
            - min_ess
        )

    if surplus(0) >= 0:
        return 0 * max_ess
    if surplus(1) < -1e-9 * min_ess:
        rows = pooled.counts(arm).sum()
        raise mb.too_few_rows(min_ess, min_ess + surplus(1), rows, pooled.arm_names[arm])
    return max_ess * (brentq(surplus, 0, 1) if surplus(1) > 0 else 1)


def working_points(weighting: Weighting, rows: Matrix, emphasis: Array | None) -> Points:
    """Return other rows of the basis in the coordinates that an unstratified fit worked in."""
    plain = replace(weighting.plain, external=rows, target_weight=np.ones(len(rows)))
    values = _working_problem(plain, weighting.root, emphasis, weighting.settings).external
    return replace(weighting.problem.all_points(), values=values)


def _working_problem(
    plain: Problem, root: Array | None, emphasis: Array | None, settings: Settings
) -> Problem:
    if expand := METHODS[settings.method].expand:
        return expand(plain, settings)
    if root is None:
        return plain if emphasis is None else replace(plain, scale=plain.scale * emphasis)

    def whiten(rows: Array) -> Array:
        return Points(rows, plain.target, np.ones(root.shape[1])).project(root.T)

    external = None if plain.external is None else whiten(plain.external)
    whitened = plain.with_features(whiten(plain.features), external, np.ones(len(root)))
    return replace(whitened, mixing=mixing(root, plain.scale))
