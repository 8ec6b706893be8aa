"""What users hold. These classes label what a `Fit` gives, and compute nothing."""

from mbpandas.results.balancing import BalancingResults
from mbpandas.results.bootstrap import BootstrapResults

__all__ = ["BalancingResults", "BootstrapResults"]
