"""Monte Carlo studies: fit many simulated data sets, and summarise the performance."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.design.build import build
from mbpandas.errors import BalancingError, check_count, silenced
from mbpandas.fitting.diagnostics import arm_figures
from mbpandas.fitting.effects import effect_cells
from mbpandas.fitting.fit import Fit, fit_design
from mbpandas.limits import check_repeats
from mbpandas.utils.parallel import run_tasks, seed_sequence

# Runs are sent to workers in batches of this size, to spread the cost of a task.
RUNS_PER_TASK = 10
# What is recorded for each fit. "ess" is the smallest arm-level effective sample size.
FIGURES = ("estimate", "se", "lower", "upper", "gmim", "ess")


@dataclass(frozen=True, eq=False)
class Simulation:
    """The settings of a Monte Carlo study, which are sent to each worker."""

    generate: Callable[[np.random.Generator], pd.DataFrame]
    formula: str | None
    truth: float | None
    data_options: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    alpha: float
    record: Callable[[Fit], Mapping[str, Any]] | None


def run_study(
    study: Simulation, runs: Any, seed: Any, n_jobs: Any, progress: Any
) -> pd.DataFrame:
    """Return one row for each run and method."""
    check_repeats("runs", check_count("runs", runs), 2_000 * len(study.methods))
    seeds = list(enumerate(seed_sequence(seed).spawn(runs)))
    tasks = [seeds[start : start + RUNS_PER_TASK] for start in range(0, runs, RUNS_PER_TASK)]
    sizes = [len(task) for task in tasks]
    by_task = run_tasks(_run_task, study, tasks, sizes, n_jobs, progress, "Monte Carlo")
    frame = pd.DataFrame(list(chain.from_iterable(by_task)))
    if frame["error"].notna().all():
        raise BalancingError(f"Every fit failed. The first error was: {frame['error'].iloc[0]}")
    return frame


def _run_task(
    study: Simulation, task: list[tuple[int, np.random.SeedSequence]]
) -> list[dict[str, Any]]:
    rows = []
    with silenced():  # A thousand of each warning would bury the output.
        for run, seed in task:
            rows += [{"run": run} | row for row in _fit_methods(study, seed)]
    return rows


def _fit_methods(study: Simulation, seed: np.random.SeedSequence) -> list[dict[str, Any]]:
    """Generate one data set, and return a row of figures for each method."""
    frame = study.generate(np.random.default_rng(seed))
    if not isinstance(frame, pd.DataFrame):
        raise BalancingError(f"generate must return a DataFrame, not {type(frame).__name__}.")
    formula = study.formula
    if formula is None and "covariates" not in study.data_options:
        formula = _attribute(frame, "formula", "formula")
    design = None  # It is built once, for all the methods.
    rows = []
    for label, arguments in study.methods.items():
        estimand = str(arguments.get("estimand", "ATE")).lower()
        truth = _attribute(frame, estimand, "truth") if study.truth is None else study.truth
        row = {
            "method": label,
            "truth": truth,
            **dict.fromkeys(FIGURES, math.nan),
            "error": None,
        }
        try:
            design = design or build(frame, {}, formula=formula, **study.data_options)
            row |= _run_statistics(fit_design(design, **arguments), study)
        except BalancingError as error:
            row["error"] = str(error)
        rows.append(row)
    return rows


def _attribute(frame: pd.DataFrame, key: str, argument: str) -> Any:
    if key not in frame.attrs:
        raise BalancingError(
            f"Give {argument}=, or set attrs[{key!r}] on each generated frame."
        )
    return frame.attrs[key]


def _run_statistics(fit: Fit, study: Simulation) -> dict[str, Any]:
    if not fit.converged:
        raise BalancingError("The solver did not converge.")
    estimate, se, lower, upper, *_ = effect_cells(fit, study.alpha).values()
    ess = arm_figures(fit)["ess"].min()
    figures = dict(zip(FIGURES, [estimate, se, lower, upper, fit.gmim, ess], strict=True))
    return figures | dict(study.record(fit) if study.record else {})


def performance(runs: pd.DataFrame) -> dict[str, float]:
    """Return one method's bias, SD, RMSE and coverage, with Monte Carlo standard errors."""
    solved = runs[runs["error"].isna()]
    counts = {"runs": len(solved), "failed": len(runs) - len(solved)}
    if solved.empty:
        return dict(counts)
    errors = solved["estimate"] - solved["truth"]
    root_n = math.sqrt(len(solved))
    rmse = math.sqrt((errors**2).mean())
    sd = errors.std()
    coverage = solved["truth"].between(solved["lower"], solved["upper"]).mean()
    return counts | {
        "bias": errors.mean(),
        "bias_mcse": sd / root_n,
        "sd": sd,
        "rmse": rmse,
        "rmse_mcse": (errors**2).std() / (2 * rmse * root_n) if rmse else 0.0,
        "coverage": coverage,
        "coverage_mcse": math.sqrt(coverage * (1 - coverage)) / root_n,
        "se_over_sd": solved["se"].mean() / sd if sd else math.nan,
    }
