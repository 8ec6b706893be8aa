"""Mahalanobis balancing for pandas. Importing the package registers ``df.mbal``."""

from mbpandas import datasets
from mbpandas.accessor import BalancingAccessor
from mbpandas.bootstrap_results import BootstrapResults
from mbpandas.errors import BalanceWarning, BalancingError, DataWarning, InfeasibleError
from mbpandas.limits import Limits, get_limits, set_limits
from mbpandas.model import MahalanobisBalancing
from mbpandas.montecarlo import MonteCarloResults, monte_carlo
from mbpandas.report.document import Summary
from mbpandas.report.table import Table
from mbpandas.results import BalancingResults

__version__ = "0.1.0"

__all__ = [
    "BalanceWarning",
    "BalancingAccessor",
    "BalancingError",
    "BalancingResults",
    "BootstrapResults",
    "DataWarning",
    "InfeasibleError",
    "Limits",
    "MahalanobisBalancing",
    "MonteCarloResults",
    "Summary",
    "Table",
    "datasets",
    "get_limits",
    "monte_carlo",
    "set_limits",
]
