"""A seeded, parallel Monte Carlo runner for any data generator."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.datasets import simulate
from mbpandas.errors import (
    BalanceWarning,
    BalancingError,
    DataWarning,
    check_alpha,
    check_count,
    check_keywords,
)
from mbpandas.fitting.comparison import plan
from mbpandas.model import DATA_ARGUMENTS, FIT_ARGUMENTS, MahalanobisBalancing
from mbpandas.parallel import run_tasks, seed_sequence
from mbpandas.report.formats.table import Table
from mbpandas.report.overview import simulation_table
from mbpandas.results.balancing import BalancingResults

RUNS_PER_TASK = 10
FIGURES = ("estimate", "se", "lower", "upper", "gmim", "ess")


@dataclass(frozen=True, eq=False)
class MonteCarloResults:
    """What `monte_carlo` returns.

    Attributes
    ----------
    runs : DataFrame
        One row for each run and method: ``run``, ``method``, ``truth``, ``estimate``,
        ``se``, ``lower``, ``upper``, ``gmim``, ``ess`` (of the smallest arm), and the
        ``error`` message of a fit that failed.
    """

    runs: pd.DataFrame

    def summary(self) -> Table:
        """Return one row a method: bias, SD, RMSE and coverage, with Monte Carlo errors."""
        groups = self.runs.groupby("method", sort=False)
        return simulation_table({str(name): _performance(runs) for name, runs in groups})


def _performance(runs: pd.DataFrame) -> dict[str, float]:
    solved = runs[runs["error"].isna()]
    counts = {"runs": len(solved), "failed": len(runs) - len(solved)}
    if solved.empty:
        return dict(counts)
    errors, root = solved["estimate"] - solved["truth"], math.sqrt(len(solved))
    rmse, spread = math.sqrt((errors**2).mean()), errors.std()
    coverage = solved["truth"].between(solved["lower"], solved["upper"]).mean()
    return counts | {
        "bias": errors.mean(),
        "bias_mcse": spread / root,
        "sd": spread,
        "rmse": rmse,
        "rmse_mcse": (errors**2).std() / (2 * rmse * root) if rmse else 0.0,
        "coverage": coverage,
        "coverage_mcse": math.sqrt(coverage * (1 - coverage)) / root,
        "se_over_sd": solved["se"].mean() / spread if spread else math.nan,
    }


@dataclass(frozen=True, eq=False)
class _Study:
    generate: Callable[[np.random.Generator], pd.DataFrame]
    formula: str | None
    truth: float | None
    data_options: dict[str, Any]
    methods: dict[str, dict[str, Any]]
    alpha: float
    record: Callable[[BalancingResults], Mapping[str, Any]] | None


def monte_carlo(
    generate: str | Callable[[np.random.Generator], pd.DataFrame],
    runs: int = 1000,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("mb",),
    formula: str | None = None,
    outcome: str = "y",
    truth: float | None = None,
    alpha: float = 0.05,
    record: Callable[[BalancingResults], Mapping[str, Any]] | None = None,
    seed: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> MonteCarloResults:
    """Fit methods to many simulated data sets.

    Parameters
    ----------
    generate : str or callable
        A scenario of `datasets.simulate`, or a function from a NumPy Generator to a frame.
    runs : int, default 1000
    methods : list of str, or mapping, default ("mb",)
        As in `BalancingAccessor.compare`. All are fitted to the same frames.
    formula : str, optional
        By default, each frame's ``attrs["formula"]``. It sees the columns and the supplied
        functions only, since it may run in another process.
    outcome : str, default "y"
    truth : float, optional
        The true value of the first parameter. By default, each frame's ``attrs["ate"]``,
        or ``attrs["att"]`` or ``attrs["atc"]`` for those estimands.
    alpha : float, default 0.05
    record : callable, optional
        Takes each fit's results, and returns a mapping of more columns for ``runs``.
    seed, n_jobs, progress : optional
        As in `BalancingResults.bootstrap`. A run's data depend on the seed and its number.
    **options
        As in `BalancingAccessor.fit`.

    Returns
    -------
    MonteCarloResults
        A fit that is infeasible, does not converge or gets unusable data counts as failed.
    """
    check_keywords(options, DATA_ARGUMENTS + FIT_ARGUMENTS)
    if "method" in options:
        raise BalancingError("Name the methods to run in methods=[...], not in method=.")
    if isinstance(generate, str):
        generate = partial(simulate, generate, None, None)
    data = {name: options[name] for name in options if name in DATA_ARGUMENTS}
    fits = plan(methods, {name: options[name] for name in options if name not in data})
    study = _Study(
        generate, formula, truth, data | {"outcome": outcome}, fits, check_alpha(alpha), record
    )
    seeds = list(enumerate(seed_sequence(seed).spawn(check_count("runs", runs))))
    tasks = [seeds[start : start + RUNS_PER_TASK] for start in range(0, runs, RUNS_PER_TASK)]
    sizes = [len(task) for task in tasks]
    done = run_tasks(_run_task, study, tasks, sizes, n_jobs, progress, "Monte Carlo")
    frame = pd.DataFrame([row for rows in done for row in rows])
    if frame["error"].notna().all():
        raise BalancingError(f"Every fit failed. The first said: {frame['error'].iloc[0]}")
    return MonteCarloResults(frame)


def _run_task(
    study: _Study, task: list[tuple[int, np.random.SeedSequence]]
) -> list[dict[str, Any]]:
    with warnings.catch_warnings():  # A thousand of each would bury the output.
        warnings.simplefilter("ignore", BalanceWarning)
        warnings.simplefilter("ignore", DataWarning)
        return [{"run": run} | row for run, seed in task for row in _run(study, seed)]


def _run(study: _Study, seed: np.random.SeedSequence) -> list[dict[str, Any]]:
    frame = study.generate(np.random.default_rng(seed))
    if not isinstance(frame, pd.DataFrame):
        raise BalancingError(f"generate must return a DataFrame, not {type(frame).__name__}.")
    formula = study.formula
    if formula is None and "covariates" not in study.data_options:
        formula = _attribute(frame, "formula", "formula")
    model, rows = None, []
    for label, arguments in study.methods.items():
        key = str(arguments.get("estimand", "ATE")).lower()
        truth = _attribute(frame, key, "truth") if study.truth is None else study.truth
        row = {
            "method": label,
            "truth": truth,
            **dict.fromkeys(FIGURES, math.nan),
            "error": None,
        }
        try:
            model = model or MahalanobisBalancing.from_formula(
                formula, frame, eval_env={}, **study.data_options
            )
            row |= _figures(model._fit_quietly(**arguments), study)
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


def _figures(results: BalancingResults, study: _Study) -> dict[str, Any]:
    if not results.converged:
        raise BalancingError("The solver did not converge.")
    first = list(results._headline(study.alpha).values())[:4]
    figures = dict(zip(FIGURES, [*first, results.gmim, results.arms["ess"].min()], strict=True))
    return figures | dict(study.record(results) if study.record else {})
