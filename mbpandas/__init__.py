"""Mahalanobis balancing for pandas. Importing the package registers ``df.mbal``."""

from mbpandas import dask_accessor, datasets
from mbpandas.accessor import BalancingAccessor
from mbpandas.base.analysis import EffectResults, WeightedResults
from mbpandas.base.bootstrap import BootstrapResults
from mbpandas.errors import BalanceWarning, BalancingError, DataWarning, InfeasibleError
from mbpandas.fitting.cautions.record import Caution
from mbpandas.formats.document import Summary
from mbpandas.formats.table import Table
from mbpandas.imputation.results import PooledResults
from mbpandas.limits import Limits, get_limits, set_limits
from mbpandas.model import MahalanobisBalancing
from mbpandas.montecarlo import MonteCarloResults, monte_carlo
from mbpandas.results.balancing import BalancingResults
from mbpandas.results.pooling import pool
from mbpandas.studies.dose.results import DoseResults
from mbpandas.studies.panel.results import PanelEffects, PanelResults
from mbpandas.studies.regression.results import RegressionResults
from mbpandas.studies.sensitivity.results import SensitivityResults
from mbpandas.studies.survival.results.cox import CoxResults, LogRankResults
from mbpandas.studies.survival.results.curves import SurvivalResults
from mbpandas.studies.survival.results.pooled import PooledSurvivalResults
from mbpandas.subgroups.results import SubgroupResults

dask_accessor.register_when_imported()

__version__ = "0.4.0"

__all__ = [
    "BalanceWarning",
    "BalancingAccessor",
    "BalancingError",
    "BalancingResults",
    "BootstrapResults",
    "Caution",
    "CoxResults",
    "DataWarning",
    "DoseResults",
    "EffectResults",
    "InfeasibleError",
    "Limits",
    "LogRankResults",
    "MahalanobisBalancing",
    "MonteCarloResults",
    "PanelEffects",
    "PanelResults",
    "PooledResults",
    "PooledSurvivalResults",
    "RegressionResults",
    "SensitivityResults",
    "SubgroupResults",
    "Summary",
    "SurvivalResults",
    "Table",
    "WeightedResults",
    "datasets",
    "get_limits",
    "monte_carlo",
    "pool",
    "set_limits",
]
