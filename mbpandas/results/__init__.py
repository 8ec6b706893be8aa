"""The results classes. They label what a `Fit` computes, and compute nothing themselves."""

from mbpandas.results.balancing import BalancingResults
from mbpandas.results.bootstrap import BootstrapResults

__all__ = ["BalancingResults", "BootstrapResults"]
