"""Bootstrap replicates of the arms' means.

The basis and the metric stay as fitted. All else that depends on the sample is redone:
the target's mean, the strata's shares, the choice of δ, columns or tolerance, the
weights, and the augmentation with its penalty. Batches have a size and a seed that
depend on the data alone, so the replicates do not depend on the number of workers.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, cast, runtime_checkable

import numpy as np

from mbpandas.errors import BalancingError
from mbpandas.inference.arm import InMemoryArm
from mbpandas.inference.augmentation.correction import fit_ridge
from mbpandas.inference.bootstrap.draws import Plan, draw
from mbpandas.inference.response import Response
from mbpandas.inference.variance.delta_method import Estimator, analysis_weights
from mbpandas.inference.variance.means import arm_biases
from mbpandas.utils.parallel import run_tasks
from mbpandas.utils.sample import Array
from mbpandas.weighting.methods import ipw
from mbpandas.weighting.methods.catalogue import METHODS
from mbpandas.weighting.problem import Problem, Solution
from mbpandas.weighting.solver import batch
from mbpandas.weighting.strata import Weighting

# A batch's largest array holds about this many numbers, whatever `reps` is.
BATCH_VALUES = 4_000_000
LARGEST_BATCH = 250
# Replicates solved one by one are slow, so small batches keep all workers busy.
SERIAL_BATCH = 20
# Below this imbalance, in SDs, a replicate reuses the full sample's outcome regression.
TINY_GAP = 1e-5


@runtime_checkable
class Refitted(Protocol):
    """Estimates that work out their own replicate, from the counts of the sample's rows."""

    def refitted(self, counts: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs."""

    weighting: Weighting
    response: Response | Estimator | Refitted
    plan: Plan

    def __sizeof__(self) -> int:
        # joblib's Dask backend ships an argument once only if it looks large.
        return 10_000 + self.weighting.plain.features.nbytes


def replicate_means(
    job: Job, reps: int, seed: np.random.SeedSequence, n_jobs: int | None, progress: bool | None
) -> Array:
    """Return (reps, arms) means. A replicate that failed is a row of NaN."""
    size = _batch_size(job.weighting)
    if not isinstance(job.response, Response):
        size = min(size, SERIAL_BATCH)
    sizes = [min(size, reps - start) for start in range(0, reps, size)]
    tasks = list(zip(seed.spawn(len(sizes)), sizes, strict=True))
    batches = run_tasks(_run_batch, job, tasks, sizes, n_jobs, progress, "Bootstrap")
    means = np.concatenate(batches)
    means[np.isnan(means).any(axis=1)] = np.nan
    return means


def _batch_size(weighting: Weighting) -> int:
    pooled = weighting.plain
    parts = weighting.parts
    columns = max(len(part.weighting.problem.scale) for part in parts)
    widest = max(len(pooled.sample_weight), len(pooled.target_weight))
    if not any(_batches_suit(p.weighting) or _scores_suit(p.weighting) for p in parts):
        return min(max(BATCH_VALUES // widest, 1), SERIAL_BATCH)
    return min(max(BATCH_VALUES // max(widest, columns**2), 1), LARGEST_BATCH)


def _batches_suit(weighting: Weighting) -> bool:
    """Tell whether the batch solver can find the replicates' balancing weights."""
    settings = weighting.settings
    problem = weighting.problem
    one_dual = len(settings.deltas) == 1 and settings.max_gmim is None and not settings.slack
    if not (METHODS[settings.method].plain_dual and one_dual and settings.loss == "entropy"):
        return False
    if settings.min_ess or settings.max_weight or problem.base_weight is not None:
        return False
    thetas = {arm: weighting.solution[arm].theta for arm in problem.reweighted}
    return all(
        theta is not None and batch.suits(problem.points(arm), theta)
        for arm, theta in thetas.items()
    )


def _scores_suit(weighting: Weighting) -> bool:
    """Tell whether the replicates' propensity scores can be fitted as one batch."""
    problem = weighting.problem
    small = len(problem.arms) == 2 and len(problem.scale) <= batch.MAX_COLUMNS
    return small and weighting.settings.method == "ipw"


def _scored_together(weighting: Weighting, outcome: Array, counts: Array) -> Array:
    """Solve the replicates' propensity scores as one batch. Those left unsolved hold NaN."""
    problem = weighting.problem
    sample_weights = counts * problem.sample_weight
    overlap = weighting.settings.overlap
    ipw_weights = sample_weights * ipw.batch_weights(problem, overlap, sample_weights)
    means = []
    for arm, rows in enumerate(problem.arms):
        weights = (sample_weights if arm == problem.focal else ipw_weights)[:, rows]
        means.append(weights @ outcome[rows] / weights.sum(axis=1))
    return np.array(means).T


def _run_batch(job: Job, task: tuple[np.random.SeedSequence, int]) -> Array:
    seed, size = task
    counts, target_counts = draw(np.random.default_rng(seed), size, job.plan, job.weighting)
    if isinstance(job.response, Refitted):
        return np.array([job.response.refitted(drawn) for drawn in counts])
    if isinstance(job.response, Response):
        return means_for_counts(job, counts, target_counts)
    return _estimates_for_counts(job, counts, target_counts)


def _estimates_for_counts(job: Job, counts: Array, target_counts: Array) -> Array:
    """Refit for each row of ``counts``, and evaluate any statistic of the weights."""
    estimator = cast(Estimator, job.response)
    weighting = job.weighting
    pooled = weighting.plain
    target_weight = pooled.target_weight
    width = len(estimator.values(weighting.weights, target_weight / target_weight.sum()))
    estimates = np.full((len(counts), width), np.nan)
    draws = zip(counts, target_counts * target_weight, strict=True)
    for b, (drawn, drawn_target) in enumerate(draws):
        weights = np.zeros(len(drawn))
        target_share = drawn_target / drawn_target.sum()
        with suppress(BalancingError):
            for part in weighting.parts:
                _, rows, solution = _refit(
                    part.weighting, drawn[part.rows], target_counts[b, part.target_rows]
                )
                stratum_weights = np.concatenate([arm.weights for arm in solution])
                stratum_share = target_share[part.target_rows].sum()
                weights[np.arange(len(drawn))[part.rows][rows]] = (
                    stratum_share * stratum_weights
                )
            weights = analysis_weights(weighting, weights, drawn * pooled.sample_weight)
            estimates[b] = estimator.values(weights, target_share)
    return estimates


def _refit(
    weighting: Weighting, counts: Array, target_counts: Array
) -> tuple[Problem, Array, Solution]:
    problem, rows = weighting.problem.resampled(counts, target_counts)
    settings = weighting.settings
    solution = METHODS[settings.method].weigh(problem, settings, weighting.solution)
    if not all(arm.converged for arm in solution):
        raise BalancingError("The solver did not converge.")
    return problem, rows, solution


def means_for_counts(job: Job, counts: Array, target_counts: Array) -> Array:
    """Refit for each row of ``counts``, and return the means as (B, arms)."""
    target_weight = job.weighting.plain.target_weight
    weighted_means, masses = [], []
    for part in job.weighting.parts:
        weighting = part.weighting
        response = cast(Response, job.response).take(part.rows, part.target_rows)
        drawn, drawn_target = counts[:, part.rows], target_counts[:, part.target_rows]
        means = np.full((len(counts), len(weighting.solution)), np.nan)
        # These outcome models need each replicate's weights, which a batch does not keep.
        needs_weights = response.augment and (response.risk or response.predictions)
        if _batches_suit(weighting) and not needs_weights:
            means = _balanced_together(
                weighting, response.values, drawn, drawn_target, response.augment
            )
        elif _scores_suit(weighting) and not response.augment:
            means = _scored_together(weighting, response.values, drawn)
        for b in np.flatnonzero(np.isnan(means).any(axis=1)):
            means[b] = refitted_means(weighting, [response], drawn[b], drawn_target[b])[0]
        masses.append((drawn_target @ target_weight[part.target_rows])[:, None])
        weighted_means.append(masses[-1] * means)
    return np.sum(weighted_means, axis=0) / np.sum(masses, axis=0)


def refitted_means(
    weighting: Weighting, responses: list[Response], counts: Array, target_counts: Array
) -> Array:
    """Refit one replicate, and return the means (responses, arms), or NaN if it fails."""
    all_means = np.full((len(responses), len(weighting.solution)), math.nan)
    try:
        problem, rows, solution = _refit(weighting, counts, target_counts)
    except BalancingError:
        return all_means
    for means, response in zip(all_means, responses, strict=True):
        outcome = response.values[rows]
        arms = zip(solution, problem.arms, strict=True)
        means[:] = [arm.weights @ outcome[arm_rows] for arm, arm_rows in arms]
        if not response.augment:
            continue
        model_problem = problem
        if response.searched and weighting.plain is not weighting.problem:
            model_problem = weighting.plain.resampled(counts, target_counts)[0]
        target_rows = rows if model_problem.external is None else slice(None)
        means -= arm_biases(model_problem, solution, response.take(rows, target_rows))
    return all_means


def _balanced_together(
    weighting: Weighting, outcome: Array, counts: Array, target_counts: Array, augment: bool
) -> Array:
    """Solve the replicates as one batch. Those left unsolved hold NaN."""
    problem = weighting.problem
    target = problem.target_points().dense() * problem.target_weight[:, None]
    shifts = target_counts @ target / (target_counts @ problem.target_weight)[:, None]
    rescale = len(problem.sample_weight) / (counts @ problem.sample_weight)
    means = np.empty((len(counts), len(problem.arms)))
    gaps = {}
    for arm, (rows, fitted) in enumerate(zip(problem.arms, weighting.solution, strict=True)):
        sample_weights = counts[:, rows] * problem.sample_weight[rows]
        if fitted.theta is None:
            means[:, arm] = sample_weights @ outcome[rows] / sample_weights.sum(axis=1)
            continue
        sample_weights *= rescale[:, None]
        radius = math.sqrt(fitted.delta)
        solutions = batch.solve_batch(
            problem.points(arm), outcome[rows], sample_weights, shifts, radius, fitted.theta
        )
        means[:, arm] = np.where(solutions.solved, solutions.means, np.nan)
        gaps[arm] = solutions.gaps
    if not augment:
        return means
    for arm, gap in gaps.items():
        tiny = np.linalg.norm(gap, axis=1) < TINY_GAP
        means[tiny, arm] -= gap[tiny] @ fit_ridge(InMemoryArm(problem, arm, outcome)).slope
        for b in np.flatnonzero(~tiny & ~np.isnan(means[:, arm])):
            replicate, kept = problem.resampled(counts[b], target_counts[b])
            slope = fit_ridge(InMemoryArm(replicate, arm, outcome[kept])).slope
            means[b, arm] -= gap[b] @ slope
    return means
