"""Example data: the LaLonde sample, and the simulation scenarios of the paper."""

from mbpandas.datasets.lalonde import load_lalonde
from mbpandas.datasets.scenarios import simulate

__all__ = ["load_lalonde", "simulate"]
