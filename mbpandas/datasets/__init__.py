"""Example data: published studies, and the simulation scenarios of the paper."""

from mbpandas.datasets.scenarios import simulate
from mbpandas.datasets.studies import (
    load_counties,
    load_gbsg,
    load_lalonde,
    load_mgus,
    load_schools,
)

__all__ = [
    "load_counties",
    "load_gbsg",
    "load_lalonde",
    "load_mgus",
    "load_schools",
    "simulate",
]
