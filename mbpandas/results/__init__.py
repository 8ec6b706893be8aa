"""The results classes. They label what a `Fit` computes, and compute nothing themselves."""

from mbpandas.base.bootstrap import BootstrapResults
from mbpandas.results.balancing import BalancingResults

__all__ = ["BalancingResults", "BootstrapResults"]
