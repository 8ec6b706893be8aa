"""A seeded, parallel Monte Carlo runner for any data generator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mbpandas.datasets import simulate
from mbpandas.design.arguments import DATA_ARGUMENTS
from mbpandas.errors import BalancingError, check_alpha, check_keywords
from mbpandas.fitting.comparison import plan
from mbpandas.fitting.fit import Fit
from mbpandas.fitting.options import FIT_ARGUMENTS
from mbpandas.results.balancing import BalancingResults
from mbpandas.studies.simulation.fit import FIGURES, RUNS_PER_TASK, Simulation, run_study
from mbpandas.studies.simulation.results import MonteCarloResults
from mbpandas.utils.steps import traced

__all__ = ["FIGURES", "RUNS_PER_TASK", "MonteCarloResults", "monte_carlo"]


@traced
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
        The number of data sets.
    methods : list of str, or mapping, default ("mb",)
        As in `BalancingAccessor.compare`. All are fitted to the same frames.
    formula : str, optional
        By default, each frame's ``attrs["formula"]``. It can use only the columns and the
        built-in formula functions, since it may run in another process.
    outcome : str, default "y"
        The outcome's column.
    truth : float, optional
        The true value of the first parameter. By default, each frame's ``attrs["ate"]``,
        or ``attrs["att"]`` or ``attrs["atc"]`` for those estimands.
    alpha : float, default 0.05
        Intervals have confidence level ``1 - alpha``.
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

    Examples
    --------
    >>> from mbpandas import monte_carlo
    >>> study = monte_carlo("A", runs=3, methods=["unadjusted", "mb"], seed=0)
    >>> len(study.runs), list(study.summary().index)
    (6, ['unadjusted', 'mb'])
    """
    check_keywords(options, DATA_ARGUMENTS + FIT_ARGUMENTS)
    if "method" in options:
        raise BalancingError("Name the methods to run in methods=[...], not in method=.")
    if isinstance(generate, str):
        generate = partial(simulate, generate, None, None)
    data_options = {name: options[name] for name in options if name in DATA_ARGUMENTS}
    fit_options = {name: options[name] for name in options if name not in DATA_ARGUMENTS}
    study = Simulation(
        generate=generate,
        formula=formula,
        truth=truth,
        data_options=data_options | {"outcome": outcome},
        methods=plan(methods, fit_options),
        alpha=check_alpha(alpha),
        record=None if record is None else partial(_recorded, record),
    )
    return MonteCarloResults(run_study(study, runs, seed, n_jobs, progress))


def _recorded(
    record: Callable[[BalancingResults], Mapping[str, Any]], fit: Fit
) -> Mapping[str, Any]:
    return record(BalancingResults(fit))
